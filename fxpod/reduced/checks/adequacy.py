"""Whether a model explains its readings, judged from the residuals."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask, squared_norms
from fxpod.errors import listing
from fxpod.reduced.checks.outliers import find_outliers
from fxpod.reduced.estimate import Estimate
from fxpod.reduced.operator import WeightedOperator
from fxpod.reduced.tikhonov.rules import MESH_TOLERANCE
from fxpod.reduced.tikhonov.spectrum import Spectrum

# Standard deviations by which a statistic must exceed what pure noise gives.
_SIGNIFICANCE = 3.3
# Degrees of freedom that the residuals need to show structure, or to be held against σ.
_FEWEST_FOR_STRUCTURE = 12
_FEWEST_FOR_SIZE = 2


class Verdicts(NamedTuple):
    """For each set of readings: the findings, and whether there was enough to go on."""

    structured: Mask
    too_large: Mask
    outliers: dict[int, list[int]]
    decidable: Mask

    def adequate(self, index: int) -> bool | None:
        if self.structured[index] or self.too_large[index] or index in self.outliers:
            return False
        return True if self.decidable[index] else None


def judge(
    operator: WeightedOperator,
    spectrum: Spectrum,
    dampings: Array,
    residuals: Array,
    signal_squares: Array,
    noise: float | None,
) -> Verdicts:
    """Judge weighted residuals, (sets, readings), given each set's damping and ‖m − offset‖²."""
    count = operator.count
    leftovers = spectrum.leftovers(dampings[:, None])
    freedom = count - leftovers.shape[1] + leftovers.sum(axis=1)
    variance = squared_norms(residuals) / count
    tolerance = max(operator.data.reduction.tolerance, MESH_TOLERANCE)
    allowed = tolerance**2 / count * signal_squares

    decidable = freedom >= _FEWEST_FOR_STRUCTURE
    structured = too_large = np.zeros(len(residuals), dtype=bool)
    for group, pairs in zip(operator.neighbours.groups, operator.neighbours.pairs, strict=True):
        # The mean product of neighbours is the variance of the residuals' smooth part.
        smooth = (
            np.array([row.take(group, mode="wrap").dot(row).sum() for row in residuals])
            / group.size
        )
        chance = _SIGNIFICANCE / pairs**0.5 * variance
        structured = structured | (smooth > np.maximum(chance, allowed + chance / 3))
    structured = structured & decidable
    if noise is not None:
        enough = freedom >= _FEWEST_FOR_SIZE
        too_large = enough & (variance > noise**2 * _chi_square_limit(freedom) / count + allowed)
        decidable = enough

    outliers = find_outliers(operator, spectrum, leftovers, residuals, freedom, noise, allowed)
    outliers = {index: rows for index, rows in outliers.items() if decidable[index]}
    return Verdicts(structured, too_large, outliers, decidable)


def explain(
    operator: WeightedOperator, verdicts: Verdicts, estimate: Estimate, noise: float | None
) -> list[str]:
    """The warnings for a single set of readings."""
    messages, reasons = [], []
    if verdicts.structured[0]:
        reasons.append("neighbouring residuals are alike, which noise would not be")
    if verdicts.too_large[0]:
        reasons.append(
            f"the misfit, {estimate.misfit:.3g}, is too large for a noise of {noise:.3g}"
        )
    if reasons:
        advice = operator.data.reduction.kind.advice
        messages.append(
            f"the model does not explain the readings: {', and '.join(reasons)}. {advice}, "
            "and check the coefficients and the boundary conditions"
        )
    if estimate.outliers:
        named = [estimate.layout.describe(row) for row in estimate.outliers]
        messages.append(
            f"gross outliers among the readings: {listing(named, 8)}. "
            "Check those sensors, or mark their readings as missing"
        )
    return messages


def _chi_square_limit(freedom: Array) -> Array:
    """Wilson and Hilferty's quantile."""
    spread = 2 / (9 * np.maximum(freedom, 1))
    return freedom * (1 - spread + _SIGNIFICANCE * np.sqrt(spread)) ** 3
