"""Whether a model explains its readings, judged from the residuals."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, Mask
from fxpod.errors import listing
from fxpod.reduced.design import Design
from fxpod.reduced.spectrum import Spectrum

# A misfit below this share of the signal may be the mesh's own error, and raises no alarm.
MESH_TOLERANCE = 0.01
# Standard deviations by which a statistic must exceed what pure noise gives.
_SIGNIFICANCE = 3.3
# Degrees of freedom that the residuals need to show structure, or to be held against σ.
_FEWEST_FOR_STRUCTURE = 12
_FEWEST_FOR_SIZE = 2
_OUTLIER_SIGMAS = 5.5
# With more readings than this, a single one cannot pull the fit toward itself.
_LEVERAGE_MATTERS = 2000

_ADVICE = {
    "pod": "The source may be outside the training family: try basis 'hybrid' or 'adjoint'",
    "sources": "A source may be missing from the list: look for it with basis 'hybrid'",
}


class Verdicts(NamedTuple):
    """For each set of readings: the findings, and whether there was enough to go on."""

    structured: Mask
    too_large: Mask
    outliers: dict[int, Indices]
    decidable: Mask

    def adequate(self, index: int) -> bool | None:
        if self.structured[index] or self.too_large[index] or index in self.outliers:
            return False
        return True if self.decidable[index] else None


def judge(
    design: Design,
    spectrum: Spectrum,
    dampings: Array,
    residuals: Array,
    signal_squares: Array,
    noise: float | None,
) -> Verdicts:
    """Judge weighted residuals, (sets, readings), given each set's damping and ‖m − offset‖²."""
    count = design.count
    leftovers = spectrum.leftovers(dampings[:, None])
    freedom = count - leftovers.shape[1] + leftovers.sum(axis=1)
    variance = _dots(residuals, residuals) / count
    tolerance = max(design.data.reduction.tolerance, MESH_TOLERANCE)
    allowed = tolerance**2 / count * signal_squares

    decidable = freedom >= _FEWEST_FOR_STRUCTURE
    structured = too_large = np.zeros(len(residuals), dtype=bool)
    for group, pairs in zip(design.neighbours.groups, design.neighbours.pairs, strict=True):
        # The mean product of neighbours is the variance of the residuals' smooth part.
        smooth = sum(_dots(residuals, residuals.take(near, axis=1)) for near in group) / group.size
        chance = _SIGNIFICANCE / pairs**0.5 * variance
        structured = structured | (smooth > np.maximum(chance, allowed + chance / 3))
    structured = structured & decidable
    if noise is not None:
        enough = freedom >= _FEWEST_FOR_SIZE
        too_large = enough & (variance > noise**2 * _chi_square_limit(freedom) / count + allowed)
        decidable = enough

    if count <= _LEVERAGE_MATTERS:
        residuals = residuals / _spreads(design, spectrum, leftovers)
    sizes = np.abs(residuals)
    largest = sizes.max(axis=1)
    suspects = (largest > 6 / count * sizes.sum(axis=1)) & (largest**2 > 6 * allowed) & decidable
    outliers = {}
    for index in suspects.nonzero()[0]:
        floor = (6 * allowed[index]) ** 0.5
        found = _outliers(design, residuals[index], freedom[index], noise, floor)
        if len(found):
            outliers[int(index)] = found
    return Verdicts(structured, too_large, outliers, decidable)


def explain(design: Design, verdicts: Verdicts, misfit: float, noise: float | None) -> list[str]:
    """The warnings for a single set of readings."""
    messages, reasons = [], []
    if verdicts.structured[0]:
        reasons.append("neighbouring residuals are alike, which noise would not be")
    if verdicts.too_large[0]:
        reasons.append(f"the misfit, {misfit:.3g}, is too large for a noise of {noise:.3g}")
    if reasons:
        advice = _ADVICE.get(
            design.data.reduction.basis, "Try a smaller λ, more modes or a finer mesh"
        )
        messages.append(
            f"the model does not explain the readings: {', and '.join(reasons)}. {advice}, "
            "and check the coefficients and the boundary conditions"
        )
    if 0 in verdicts.outliers:
        named = [design.data.layout.describe(design.row(index)) for index in verdicts.outliers[0]]
        messages.append(
            f"gross outliers among the readings: {listing(named, 8)}. "
            "Check those sensors, or mark their readings as missing"
        )
    return messages


def _dots(first: Array, second: Array) -> Array:
    return (first[:, None] @ second[:, :, None])[:, 0, 0]


def _chi_square_limit(freedom: Array) -> Array:
    """Wilson and Hilferty's quantile."""
    spread = 2 / (9 * np.maximum(freedom, 1))
    return freedom * (1 - spread + _SIGNIFICANCE * np.sqrt(spread)) ** 3


def _spreads(design: Design, spectrum: Spectrum, leftovers: Array) -> Array:
    """The standard deviation of each residual, in units of σ."""
    shares = design.shares(spectrum)
    return np.sqrt(np.maximum(1 - shares.sum(axis=0), 0) + leftovers @ shares + 1e-14)


def _outliers(
    design: Design, residuals: Array, freedom: float, noise: float | None, floor: float
) -> Indices:
    """Readings far beyond the noise that also stand out from their neighbours, worst first."""
    sizes = np.abs(residuals)
    limit = 1.4826 * np.median(sizes) * (_OUTLIER_SIGMAS + 30 / freedom)
    rows = np.flatnonzero(sizes > max(limit, _OUTLIER_SIGMAS * (noise or 0), floor))
    around = np.vstack([residuals[group[:, rows]] for group in design.neighbours.groups])
    alike = np.median(around / residuals[rows], axis=0)
    # An outlier drags the fit along, and so gives its neighbours residuals of the other sign.
    dragged = (around / residuals[rows] < -1).any(axis=0)
    rows = rows[(alike < 0.4) & ~dragged]
    return rows[np.argsort(-sizes[rows])]
