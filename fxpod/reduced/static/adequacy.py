"""Whether a model explains its readings, judged from the residuals."""

from typing import NamedTuple

from fxpod.arrays import Array
from fxpod.errors import listing
from fxpod.reduced.static.estimate import Estimate, ModalEstimate
from fxpod.reduced.static.rules import MESH_TOLERANCE
from fxpod.reduced.statistics.chance import SIGNIFICANCE, chi_square_limit
from fxpod.reduced.statistics.outliers import find_outliers

# Degrees of freedom that the residuals need to show structure, or to be held against σ.
_FEWEST_FOR_STRUCTURE = 12
_FEWEST_FOR_SIZE = 2


class Verdict(NamedTuple):
    """The findings, and whether there was enough to go on."""

    structured: bool
    too_large: bool
    outliers: list[int]
    decidable: bool

    @property
    def adequate(self) -> bool | None:
        if self.structured or self.too_large or self.outliers:
            return False
        return True if self.decidable else None


def judge(fit: ModalEstimate, weighted: Array, other: Array | None = None) -> Verdict:
    """Judge the residuals of a fit to the weighted signal, or those of an `other` answer."""
    operator, freedom, noise = fit.operator, fit.freedom, fit.known_noise
    residuals, count = fit.residuals if other is None else other, operator.count
    variance = fit.misfit**2 if other is None else float(other.dot(other)) / count
    tolerance = max(operator.data.reduction.tolerance, MESH_TOLERANCE)
    allowed = tolerance**2 / count * float(weighted.dot(weighted))

    decidable, structured, too_large = freedom >= _FEWEST_FOR_STRUCTURE, False, False
    if decidable:
        neighbours = operator.neighbours
        for group, pairs in zip(neighbours.groups, neighbours.pairs, strict=True):
            # The mean product of neighbours is the variance of the residuals' smooth part.
            smooth = sum(residuals.take(group, mode="wrap").dot(residuals).tolist()) / group.size
            chance = SIGNIFICANCE / pairs**0.5 * variance
            structured |= smooth > max(chance, allowed + chance / 3)
    if noise is not None:
        decidable = freedom >= _FEWEST_FOR_SIZE
        too_large = decidable and variance > noise**2 * chi_square_limit(freedom) / count + allowed

    # A gross fault can make a free field fit every reading, which leaves no freedom to judge by.
    bends = other is None and fit.kind.nodal_fields
    is_sought = decidable or (bends and count >= 2 * _FEWEST_FOR_STRUCTURE)
    outliers = find_outliers(fit, residuals, allowed, bends) if is_sought else []
    return Verdict(structured, too_large, outliers, decidable)


def explain(verdict: Verdict, estimate: Estimate, noise: float | None) -> list[str]:
    """The warnings about an answer that is not adequate."""
    messages, reasons = [], []
    if verdict.structured:
        reasons.append("neighbouring residuals are alike, which independent noise would not be")
    if verdict.too_large:
        reasons.append(
            f"the misfit, {estimate.misfit:.3g}, is too large for a noise of {noise:.3g}"
        )
    if reasons:
        advice = estimate.kind.advice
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
