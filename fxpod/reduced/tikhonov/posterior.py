"""The Gaussian posterior behind a Tikhonov answer.

The noise is N(0, σ²), and the prior has the density exp(−nλ · penalty(f) / 2σ²).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model_data import Nodal
from fxpod.reduced.operator import WeightedOperator
from fxpod.reduced.tikhonov.spectrum import Spectrum

# Up to this many nodes the prior's variance is exact; beyond, it comes from seeded draws.
_EXACT_NODES = 5000
_DRAWS = 384
# Nodes, by dimension, up to which one process factors the prior within a minute or so.
_QUICK_NODES = {1: math.inf, 2: 500_000, 3: 40_000}
_AT_ONCE = 64


class Posterior:
    """f − mean = Φ factor ξ + scale · (the prior's part that lies outside the modes)."""

    def __init__(self, operator: WeightedOperator, factor: Array, outside_scale: float) -> None:
        self._nodal, self._totals = operator.data.layout.nodal, operator.data.reduction.totals
        self._general_modes = operator.general_modes
        self._factor, self._outside_scale = factor, outside_scale

    @classmethod
    def of(
        cls,
        operator: WeightedOperator,
        spectrum: Spectrum,
        damping: float,
        noise: float,
        further: Array,
    ) -> "Posterior | None":
        """None where the posterior has no finite variance. `further` has errors of w as rows."""
        is_general = operator.data.reduction.kind.nodal_fields
        if math.isnan(noise) or (damping == 0 and (is_general or spectrum.unseen.size)):
            return None
        prior_scale = noise / math.sqrt(damping) if damping else 0.0
        seen = spectrum.right * (noise / np.sqrt(spectrum.squares + damping))
        factor = np.hstack([seen, prior_scale * spectrum.unseen, further.T])
        return cls(operator, factor, prior_scale if is_general else 0.0)

    @property
    def is_quick(self) -> bool:
        """Whether `std` is cheap enough to compute without being asked for."""
        nodes, dim = self._nodal.points.shape
        return not self._outside_scale or nodes <= _QUICK_NODES[dim]

    @cached_property
    def std(self) -> Array:
        parts = [((rows @ self._factor) ** 2).sum(axis=1) for rows in self._nodal.mode_rows()]
        variance = np.concatenate(parts)
        if self._outside_scale:
            variance += self._outside_scale**2 * self._outside.variance
        return np.sqrt(variance)

    @cached_property
    def total_std(self) -> float:
        variance = ((self._totals @ self._factor) ** 2).sum()
        if self._outside_scale:
            # R maps the constant 1 to the nodes' volumes, so ∫f has the prior variance |Ω|.
            inside = (self._totals[: self._general_modes] ** 2).sum()
            variance += self._outside_scale**2 * max(self._nodal.penalty.sum() - inside, 0)
        return math.sqrt(variance)

    def deviations(self, count: int, random: np.random.Generator) -> Array:
        """Draws of f − mean, (count, nodes)."""
        draws = self._nodal.combine(
            self._factor @ random.normal(size=(self._factor.shape[1], count))
        )
        if self._outside_scale:
            draws += self._outside_scale * self._outside.draw(count, random)
        return draws.T

    @property
    def _outside(self) -> "_Outside":
        return self._nodal.derived(_Outside, self._general_modes)


class _Outside:
    """N(0, R⁻¹ − ΦΦᵀ): what the sensors cannot see, so that it keeps its prior spread."""

    def __init__(self, nodal: Nodal, modes: int) -> None:
        self._nodal, self._modes = nodal, modes
        self._factors = factorise(nodal.penalty)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        factors = self._factors
        white = random.normal(size=(factors.shape[0], count))
        # Without pivoting the factors are L D Lᵀ, so these loads have the covariance R.
        loads = (factors.L @ (np.sqrt(factors.U.diagonal())[:, None] * white))[factors.perm_r]
        weights, start = 0, 0
        for rows in self._rows():
            weights += rows.T @ loads[start : start + len(rows)]
            start += len(rows)
        return factors.solve(loads) - np.concatenate([rows @ weights for rows in self._rows()])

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
        return np.maximum(np.concatenate(diagonal) - inside, 0)

    def _rows(self) -> Any:
        return (rows[:, : self._modes] for rows in self._nodal.mode_rows())


def factorise(matrix: Any) -> Any:
    """SuperLU's factors of a sparse positive definite matrix, without pivoting."""
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
