"""Functions of an unsymmetric Z = (C + γA)⁻¹C, as Newton's polynomials at Leja points.

The points lie on the edge of a region of complex rates μ, with z = 1/(1 + γμ). They come in
conjugate pairs, which keeps the arithmetic real.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array

# Gives functions of the rates, as (functions, rates).
Profiles = Callable[[Array], Array]

# On the region, a basis reaches this share of the error allowed, and has so many points more.
_SPARE_ACCURACY, _SPARE_POINTS = 1e-3, 6
_ROUNDING = 1e-13
# Points on the edge to choose from, for each term.
_CANDIDATES = 4
_SHIFT_FACTOR, _WORTH_MOVING = 4, 0.7


class Newton(NamedTuple):
    """The three-term recurrence p₀ = 1 and p_{j+1} = (α Z + β) p_j + δ p_{j−1}.

    Attributes:
        steps: One row of α, β and δ for each j.
        rates: Those at the points of interpolation.
        matrix: The basis at those points, as `_real` arranges it.
    """

    steps: Array
    rates: Array
    matrix: Array
    shift: float

    def coefficients(self, profiles: Profiles) -> Array:
        """Those of profile(μ)/z, one row for each profile."""
        values = profiles(self.rates) * (1 + self.shift * self.rates)
        return np.linalg.solve(self.matrix, _real(values, self.rates).T).T

    def first(self, count: int) -> "Newton":
        """The first terms: so many, or one more to complete a pair."""
        ends = np.cumsum(1 + (self.rates.imag != 0))
        points = int(np.searchsorted(ends[:-1], count)) + 1
        count = ends[points - 1]
        matrix = self.matrix[:count, :count]
        return Newton(self.steps[: count - 1], self.rates[:points], matrix, self.shift)


def recurrence(steps: Array, first: Array, apply: Callable[[Array, int], Array]) -> Iterator[Array]:
    """p_j(Z) first, for j = 0, 1, …, where apply(block, j) is Z block."""
    previous = current = first
    yield current
    for j, (alpha, beta, delta) in enumerate(steps, 1):
        following = apply(current, j)
        following *= alpha
        following += beta * current
        if delta:
            following += delta * previous
        previous, current = current, following
        yield current


def region(rates: Array, span: float, width: float) -> Array:
    """The upper corners of the convex hull of some rates and +∞, a little widened."""
    from scipy.spatial import ConvexHull

    # What does not change within the span counts as at rest, and nothing grows.
    rest = 1e-3 / span
    real = np.maximum(np.abs(rates.real) / width, rest)
    height = width * np.abs(rates.imag) + rest
    least, far = 0.7 * real.min(), 1e4 * max(real.max(), height.max())
    points = np.column_stack([[least, far, far, *real], [0, 0, height.max(), *height]])
    hull = points[ConvexHull(points / [(far * least) ** 0.5, height.max()]).vertices]
    return np.sort(hull[(hull[:, 1] > 0) | (hull[:, 0] == least)] @ np.array([1, 1j]))


def better_shift(
    corners: Array, shift: float, profiles: Profiles, accuracy: float, terms: int
) -> float | None:
    """One that needs far fewer than so many terms, if there is one."""
    for factor in (1 / _SHIFT_FACTOR, _SHIFT_FACTOR, _SHIFT_FACTOR**-2):
        if leja(corners, factor * shift, profiles, accuracy, int(_WORTH_MOVING * terms)):
            return factor * shift
    return None


def leja(
    corners: Array, shift: float, profiles: Profiles, accuracy: float, most: int
) -> Newton | None:
    """A basis that holds the profiles on a region, with terms to spare; None beyond `most`."""
    for limit in sorted({min(most, each) for each in (200, 700, most)}):
        rates = _edge(corners, shift, _CANDIDATES * limit)
        if found := _interpolated(rates, shift, profiles(rates), accuracy, limit):
            return found
    return None


def _edge(corners: Array, shift: float, count: int) -> Array:
    """Rates along the region's edge, whose z crowd toward 0 as Chebyshev's points do."""
    fine = np.concatenate([np.geomspace(*ends, 200) for ends in pairwise(corners.real)])
    fine = fine + 1j * np.interp(fine, corners.real, corners.imag)
    roots = np.sqrt(1 / (1 + shift * fine))
    lengths = np.cumsum(np.abs(np.diff(roots, prepend=roots[0])))
    shares = 1 - np.cos(np.linspace(0, np.pi / 2, count))
    return np.interp(lengths[-1] * shares, lengths, fine)


def _interpolated(
    rates: Array, shift: float, values: Array, accuracy: float, most: int
) -> Newton | None:
    """Newton interpolation at Leja points: each is where the last polynomial is largest."""
    z = 1 / (1 + shift * rates)
    rest = values / z
    rest /= np.maximum(np.abs(rest).max(axis=1, keepdims=True), 1e-300)
    previous = current = np.ones_like(z)
    nodes: list[int] = []
    steps: list[list[float]] = []
    spare = 0

    def advance(centre: float, delta: float) -> float:
        nonlocal previous, current
        following = (z - centre) * current + delta * previous
        scale = np.abs(following).max()
        steps.append([1 / scale, -centre / scale, delta / scale])
        previous, current = current, following / scale
        return scale

    while len(steps) < most and spare <= _SPARE_POINTS:
        nodes.append(int(np.abs(current).argmax()))
        point, shares = z[nodes[-1]], rest[:, nodes[-1]] / current[nodes[-1]]
        rest -= np.outer(shares.real, current)
        scale = advance(point.real, 0)
        if point.imag:
            rest -= np.outer(scale * shares.imag / point.imag, current)
            advance(point.real, point.imag**2 / scale)
        spare += np.abs(rest).max() <= max(_SPARE_ACCURACY * accuracy, _ROUNDING)
    if spare <= _SPARE_POINTS:
        return None
    table, at = np.array(steps[:-1]), z[nodes]
    basis = np.array([*recurrence(table, np.ones_like(at), lambda each, _: at * each)])
    return Newton(table, rates[nodes], _real(basis, rates[nodes]).T, shift)


def _real(values: Array, rates: Array) -> Array:
    """Each real part, followed by the imaginary one where the rate is not real."""
    angles = np.angle(rates)
    parts = np.stack([values.real, values.imag / np.where(angles, angles, 1)], axis=2)
    return parts[:, np.column_stack([np.ones(len(rates), dtype=bool), angles != 0])]
