"""The prior's part outside the adjoint modes, which no reading changes."""

from functools import cached_property
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.data import Nodal

# Up to this many nodes the prior's variance is exact; beyond, it comes from seeded draws.
_EXACT_NODES = 5000
_DRAWS = 384
_AT_ONCE = 64


class Unseen:
    """N(0, R⁻¹ − ΦΦᵀ): what the sensors cannot see, so that it keeps its prior spread."""

    def __init__(self, nodal: Nodal, modes: int) -> None:
        self._nodal, self._modes = nodal, modes
        self._factors = factorise(nodal.penalty)
        self._sought = np.ones(len(nodal.points)) if nodal.support is None else 1.0 * nodal.support

    def prior_variance(self, weights: Array) -> float:
        """Of weights · f under N(0, R⁻¹)."""
        return float((weights * self._sought) @ self._factors.solve(weights * self._sought))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        factors = self._factors
        white = random.normal(size=(factors.shape[0], count))
        # Without pivoting the factors are L D Lᵀ, so these loads have the covariance R.
        loads = (factors.L @ (np.sqrt(factors.U.diagonal())[:, None] * white))[factors.perm_r]
        loads *= self._sought[:, None]
        weights, start = 0, 0
        for rows in self._rows():
            weights += rows.T @ loads[start : start + len(rows)]
            start += len(rows)
        seen = np.concatenate([rows @ weights for rows in self._rows()])
        return (factors.solve(loads) - seen) * self._sought[:, None]

    @cached_property
    def variance(self) -> Array:
        nodes = self._factors.shape[0]
        if nodes > _EXACT_NODES:
            random = np.random.default_rng(0)
            batches = (self.draw(_AT_ONCE, random) for _ in range(_DRAWS // _AT_ONCE))
            return np.mean([(draws**2).mean(axis=1) for draws in batches], axis=0)
        diagonal = [
            np.diag(self._factors.solve(np.eye(nodes, _AT_ONCE, -start)), -start)
            for start in range(0, nodes, _AT_ONCE)
        ]
        inside = np.concatenate([(rows**2).sum(axis=1) for rows in self._rows()])
        return np.maximum(np.concatenate(diagonal) * self._sought - inside, 0)

    def _rows(self) -> Any:
        return (rows[:, : self._modes] for rows in self._nodal.mode_rows())


def factorise(matrix: Any) -> Any:
    """SuperLU's factors of a sparse positive definite matrix, without pivoting."""
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
