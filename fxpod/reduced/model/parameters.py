"""What is known of the parameters."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.draws import truncated_normal
from fxpod.reduced.model.equation import ReducedEquation


@dataclass(frozen=True, eq=False)
class ParameterPosterior:
    """The posterior of the parameters. All is in shares s of their ranges, uniform a priori.

    Attributes:
        shares: The central values.
        draws: Values about them. The variance of any answer q is the mean of (q(draw) − q(s))².
        root, target: Earlier experiments, summed up as χ² = ‖root s − target‖².
        experiments: Those for which no such sum holds, as on a curved ridge. They are kept whole.
        scatter: By what share the model missed each sensor's whole series, beyond the noise.
        warnings: Those of the last calibration.
        noise: The σ that it found in a weighted reading.
        offsets, offset_std: What it found of each sensor's constant offset, given a `bias`.
        discrepancy, correlation_time: The slow misfit that it left in each sensor's log, as the
            standard deviation and the time constant of an Ornstein–Uhlenbeck process.
        digests: Of each experiment's readings, so that none counts twice.
    """

    SHAPES: ClassVar = {
        "shares": "p",
        "draws": "Kp",
        "root": "pp",
        "target": "p",
        "offsets": "S",
        "offset_std": "S",
        "discrepancy": "S",
    }

    shares: Array
    draws: Array
    root: Array
    target: Array
    experiments: list[dict[str, Any]]
    warnings: list[str]
    scatter: float = 0.0
    noise: float | None = None
    offsets: Array | None = None
    offset_std: Array | None = None
    discrepancy: Array | None = None
    correlation_time: float | None = None
    digests: list[str] = field(default_factory=list)

    @classmethod
    def prior(cls, count: int) -> "ParameterPosterior":
        middle, nothing = np.full(count, 0.5), np.zeros((count, count))
        draws = truncated_normal(middle, nothing) if count else nothing
        return cls(middle, draws, nothing, np.zeros(count), [], [])


def parameters(
    equation: ReducedEquation | None, posterior: ParameterPosterior | None
) -> dict[str, dict[str, float]]:
    """Each parameter's value and standard deviation."""
    if equation is None or posterior is None or not len(posterior.shares):
        return {}
    values = equation.values(posterior.shares)
    spreads = np.sqrt(((equation.values(posterior.draws) - values) ** 2).mean(axis=0))
    return {
        name: {"value": float(value), "std": float(spread)}
        for name, value, spread in zip(equation.parameters, values, spreads, strict=True)
    }


def correlations(posterior: ParameterPosterior | None) -> Array:
    """Between the parameters; between their logarithms, where the ranges are positive."""
    if posterior is None:
        return np.empty((0, 0))
    offsets = posterior.draws - posterior.shares
    offsets = offsets / np.maximum(np.linalg.norm(offsets, axis=0), 1e-300)
    return offsets.T @ offsets
