"""The Gaussian posterior behind a Tikhonov answer.

The noise is N(0, σ²), and the prior has the density exp(−nλ · penalty(f) / 2σ²).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.data import Nodal
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.static.spectrum import Spectrum
from fxpod.reduced.statistics.budget import Doubt

# Up to this many nodes the prior's variance is exact; beyond, it comes from seeded draws.
_EXACT_NODES = 5000
_DRAWS = 384
# Nodes, by dimension, up to which one process factors the prior within a minute or so.
_QUICK_NODES = {1: math.inf, 2: 500_000, 3: 40_000}
_AT_ONCE = 64


class Posterior:
    """f − mean = (Φ factor + F training) ξ + scale · (the prior's part outside the modes).

    F holds the training sources of a POD model, at the nodes.
    """

    def __init__(
        self, operator: WeightedOperator, factor: Array, training: Array | None, scale: float
    ) -> None:
        self._data, self._nodal = operator.data, operator.data.layout.nodal
        self._general_modes = operator.general_modes
        self._factor, self._training, self._outside_scale = factor, training, scale

    @classmethod
    def of(
        cls,
        operator: WeightedOperator,
        spectrum: Spectrum,
        damping: float,
        noise: float,
        doubts: list[Doubt],
    ) -> "Posterior | None":
        """None where the posterior has no finite variance. Each doubt has `weights`."""
        is_general = operator.data.reduction.kind.nodal_fields
        if math.isnan(noise) or (damping == 0 and (is_general or spectrum.unseen.size)):
            return None
        prior_scale = noise / math.sqrt(damping) if damping else 0.0
        seen = spectrum.right * (noise / np.sqrt(spectrum.squares + damping))
        own = Doubt("", np.hstack([seen, prior_scale * spectrum.unseen]).T)
        parts = [(np.asarray(doubt.weights), doubt.training) for doubt in (own, *doubts)]
        sources = max(0 if rows is None else rows.shape[1] for _, rows in parts)
        training = [np.zeros((len(w), sources)) if rows is None else rows for w, rows in parts]
        return cls(
            operator,
            np.vstack([weights for weights, _ in parts]).T,
            np.vstack(training).T if sources else None,
            prior_scale if is_general else 0.0,
        )

    @property
    def is_quick(self) -> bool:
        """Whether `std` is cheap enough to compute without being asked for."""
        nodes, dim = len(self._nodal.points), self._nodal.cells.shape[1] - 1
        return not self._outside_scale or nodes <= _QUICK_NODES[dim]

    @cached_property
    def std(self) -> Array:
        parts, start = [], 0
        for rows in self._nodal.mode_rows():
            errors = rows @ self._factor
            if self._training is not None:
                errors += self._nodal.arrays["training"][start : start + len(rows)] @ self._training
            parts.append((errors**2).sum(axis=1))
            start += len(rows)
        variance = np.concatenate(parts)
        if self._outside_scale:
            variance += self._outside_scale**2 * self._outside.variance
        return np.sqrt(variance)

    @cached_property
    def total_std(self) -> float:
        totals, errors = self._data.reduction.totals, self._data.errors
        # R maps the constant 1 to the nodes' volumes, so ∫f has the prior variance |Ω|.
        prior = self._nodal.penalty.sum() if self._outside_scale else 0.0
        return self._std_of(totals, errors and errors.training_totals, prior)

    def std_of(self, weights: Array) -> float:
        """The standard deviation of weights · f."""
        nodal = self._nodal
        pieces, start = [], 0
        for rows in nodal.mode_rows():
            pieces.append(weights[start : start + len(rows)] @ rows)
            start += len(rows)
        training = None if self._training is None else weights @ nodal.arrays["training"]
        prior = self._outside.prior_variance(weights) if self._outside_scale else 0.0
        return self._std_of(np.sum(pieces, axis=0), training, prior)

    def _std_of(self, of_modes: Array, of_training: Any, prior: float) -> float:
        """Of a linear functional, given its values and its variance under the unit prior."""
        errors = of_modes @ self._factor
        if self._training is not None:
            errors += of_training @ self._training
        unseen = max(prior - (of_modes[: self._general_modes] ** 2).sum(), 0)
        return math.sqrt(errors @ errors + self._outside_scale**2 * unseen)

    def deviations(self, count: int, random: np.random.Generator) -> Array:
        """Draws of f − mean, (count, nodes)."""
        white = random.normal(size=(self._factor.shape[1], count))
        draws = self._nodal.combine(self._factor @ white)
        if self._training is not None:
            draws += self._nodal.arrays["training"] @ (self._training @ white)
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
