"""The singular value decomposition that makes Tikhonov's problem diagonal.

Throughout, `damping` is nλ: the problem is ‖B w − m‖² + damping · penalty(w).
"""

from functools import cached_property

import numpy as np

from fxpod.arrays import Array

_NEGLIGIBLE = 1e-13
_GRID_STEP = 0.125  # decades


class Spectrum:
    """The SVD of coupling · prior, where w = prior · z turns the penalty into ‖z‖².

    Attributes:
        left: Takes coordinates along the patterns to coordinates along the singular vectors.
        right: Takes spectral weights to w. `unseen` holds the directions that no sensor sees.
    """

    def __init__(self, coupling: Array, prior: Array) -> None:
        left, values, right = np.linalg.svd(coupling @ prior)
        rank = max(1, int((values > _NEGLIGIBLE * values[0]).sum()))
        self.left = np.ascontiguousarray(left[:, :rank].T)
        self.values = np.maximum(values[:rank], 1e-150)
        self.squares = self.values**2
        self.right, self.unseen = np.hsplit(prior @ right.T, [rank])

    def gains(self, damping: float | Array) -> Array:
        """Takes spectral data to spectral weights. `damping` is a number or a column."""
        return self.values / (self.squares + damping)

    def leftovers(self, damping: float | Array) -> Array:
        """The share of each spectral datum that stays in the residual."""
        return damping / (self.squares + damping)

    @cached_property
    def grid(self) -> "Grid":
        return Grid(self)


class Grid:
    """Trial dampings, with tables that turn each rule for λ into one matrix product.

    The grid hangs from the largest singular value, so a change of units moves it along.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        squares = spectrum.squares
        decades = np.log10(squares[0] / squares[-1])
        exponents = np.arange(3, -min(decades + 6, 24), -_GRID_STEP)[::-1]
        self.dampings = squares[0] * 10**exponents
        self.leftovers = spectrum.leftovers(self.dampings[:, None]).T.copy()
        self.squared_leftovers = self.leftovers**2
        self.leftover_sums = self.leftovers.sum(axis=0)
        self.log_determinants = -np.log(self.leftovers).sum(axis=0)

    def minimum(self, scores: Array) -> Array:
        """The damping at the lowest point of each row of `scores`, refined by a parabola."""
        middle = scores[:, 1:-1].argmin(axis=1) + 1
        rows = np.arange(len(scores))
        below, at, above = scores[rows, middle - 1], scores[rows, middle], scores[rows, middle + 1]
        bend = np.maximum(below + above - 2 * at, np.abs(below - above) + 1e-300)
        return self.dampings[middle] * 10 ** (0.5 * _GRID_STEP * (below - above) / bend)


def prior_factor(gram: Array) -> Array:
    """P with Pᵀ gram P = I, without the directions in which `gram` is singular."""
    scales = 1 / np.sqrt(np.diag(gram))
    if np.count_nonzero(gram) == len(gram):
        return np.diag(scales)
    values, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    real = values > 1e-12 * values[-1]
    return scales[:, None] * vectors[:, real] / np.sqrt(values[real])
