"""Whether a model explains its readings, judged from the residuals."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask, squared_norms
from fxpod.errors import listing
from fxpod.reduced.checks.chance import SIGNIFICANCE, chi_square_limit
from fxpod.reduced.checks.outliers import find_outliers
from fxpod.reduced.estimate import Estimate, ModalEstimate
from fxpod.reduced.operator import WeightedOperator
from fxpod.reduced.tikhonov.rules import MESH_TOLERANCE
from fxpod.reduced.tikhonov.spectrum import Spectrum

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
        chance = SIGNIFICANCE / pairs**0.5 * variance
        structured = structured | (smooth > np.maximum(chance, allowed + chance / 3))
    structured = structured & decidable
    if noise is not None:
        enough = freedom >= _FEWEST_FOR_SIZE
        too_large = enough & (variance > noise**2 * chi_square_limit(freedom) / count + allowed)
        decidable = enough

    outliers = find_outliers(operator, spectrum, leftovers, residuals, freedom, noise, allowed)
    # A gross fault can make a free field fit every reading, which leaves no freedom to judge by.
    if not operator.data.reduction.kind.nodal_fields or count < 2 * _FEWEST_FOR_STRUCTURE:
        outliers = {index: rows for index, rows in outliers.items() if decidable[index]}
    return Verdicts(structured, too_large, outliers, decidable)


def judge_one(fit: ModalEstimate, residuals: Array, weighted: Array) -> Verdicts:
    dampings, squares = np.array([fit.damping]), np.array([weighted.dot(weighted)])
    return judge(fit.operator, fit.spectrum, dampings, residuals[None], squares, fit.known_noise)


def explain(
    operator: WeightedOperator, verdicts: Verdicts, estimate: Estimate, noise: float | None
) -> list[str]:
    """The warnings for a single set of readings."""
    messages, reasons = [], []
    if verdicts.structured[0]:
        reasons.append("neighbouring residuals are alike, which independent noise would not be")
    if verdicts.too_large[0]:
        reasons.append(
            f"the misfit, {estimate.misfit:.3g}, is too large for a noise of {noise:.3g}"
        )
    if reasons:
        advice = operator.data.reduction.kind.advice
        messages.append(
            f"the model does not explain the readings: {', and '.join(reasons)}. {advice}, "
            "and check the coefficients and the boundary conditions. The error bars allow for "
            "correlated or larger noise, as far as the residuals show it"
        )
    if estimate.outliers:
        named = [estimate.layout.describe(row) for row in estimate.outliers]
        messages.append(
            f"gross outliers among the readings: {listing(named, 8)}. "
            "Check those sensors, or mark their readings as missing"
        )
    return messages


def either(estimate: Estimate, rows: list[int]) -> str:
    return (
        f"these readings stand out: {listing(map(estimate.layout.describe, rows), 8)}. Each may be "
        "either a faulty sensor, or a small source close to it that this model does not resolve. "
        "Check the sensor before you leave its reading out, as that would erase such a source"
    )


def too_few(freedom: float, noise: float | None) -> str:
    """Why there is no verdict."""
    needed = f"{_FEWEST_FOR_SIZE}"
    if noise is None:
        needed = f"{_FEWEST_FOR_STRUCTURE}, or {needed} if the noise is given"
    left = int(10 * freedom) / 10
    return f"the fit leaves {left:g} degrees of freedom, and the check needs {needed}"
