"""Whether a reading that stands out is a faulty sensor, or a small source beside a sound one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.static.estimate import ModalEstimate
from fxpod.reduced.statistics.chance import MEDIAN_TO_SIGMA, chi_square_limit
from fxpod.reduced.statistics.diagnostics import Diagnosis, diagnose
from fxpod.reduced.statistics.findings import Finding, Reading
from fxpod.reduced.statistics.outliers import LEVERAGE_MATTERS

# In −2 log of the evidence: by how much a fault must beat the best-placed source to be named,
# and by how much that source must beat a fault to clear the sensor.
_FAULT, _SOURCE = 4.0, -4.0
# The trial sources are Gaussians of these widths, in units of the distance to the next sensors,
# around some nodes within that distance. The first is a single node.
_WIDTHS = (1e-3, 0.2, 0.4, 0.8)
_CENTRES = 40
# Their reach, in the same units.
_REACH = 3
# No story is credited for fitting the readings more closely than this share of them.
_EXACT = 1e-3
# A mesh blunts a source's peak by up to these shares of it, times the cell's size in those units.
_BLUNTING = (0.0, 0.1, 0.3)
# A disturbance of the neighbours, as a share of the suspect's, that a lone fault would not cause.
_SPREAD = 0.05
_MOST_REFITS = 20


def sorted_out(
    fit: ModalEstimate, diagnosis: Diagnosis, without: Callable[[list[int]], ModalEstimate]
) -> tuple[list[Finding], dict[str, Any]]:
    """The findings on readings that stand out, and the estimate's parts. Sources are no fault."""
    odds = _odds_of_faults(fit, diagnosis.outliers, without)
    kinds = {
        "outliers": [row for row in odds if odds[row] > _FAULT],
        "fault or source": [row for row in odds if _SOURCE <= odds[row] <= _FAULT],
        "source at a sensor": [row for row in odds if odds[row] < _SOURCE],
    }
    *findings, notes = (
        [Finding(kind, readings=[*map(Reading, rows)])] * bool(rows) for kind, rows in kinds.items()
    )
    if not any(findings):
        diagnosis = diagnosis._replace(outliers=())
    parts = {"diagnosis": diagnosis, "outliers": kinds["outliers"], "notes": notes}
    return findings[0] + findings[1], parts


def _odds_of_faults(
    first: ModalEstimate,
    standing_out: tuple[int, ...],
    without: Callable[[list[int]], ModalEstimate],
) -> dict[int, float]:
    """For each row that stands out, worst first, the odds that its sensor is at fault.

    Args:
        without: Fits the readings again, without some rows.
    """
    operator, is_small = first.operator, first.operator.count <= LEVERAGE_MATTERS
    rows: list[int] = []
    # Among few readings an outlier drags others along, so drop the worst and fit again.
    while len(standing_out) > 1 and is_small and len(rows) < _MOST_REFITS:
        rows.append(operator.sampling.row(standing_out[0]))
        fit = without(rows)
        operator = fit.operator
        standing_out = diagnose(operator.sampling, fit.to_judge()).outliers
    rows += [operator.sampling.row(index) for index in standing_out]

    if not first.kind.nodal_fields:
        fit = without(rows) if is_small else first
        residuals = first.operator.whiten(first.signal + first.operator.data.offset - fit.predicted)
        return {row: np.inf if _is_lone(first, residuals, row) else 0.0 for row in rows}

    odds = {}
    for row in rows[:_MOST_REFITS]:
        others = [other for other in rows if other != row]
        fit = without(others) if others and is_small else first
        odds[row] = _odds_of_fault(fit, fit.operator.sampling.index(row))
    # Around a sharp source the mesh errs too, so no sensor there is surely at fault.
    sensors = first.layout.sensors
    for source in [row for row in odds if odds[row] < _SOURCE]:
        gaps = np.linalg.norm(sensors - sensors[source], axis=1)
        odds |= {row: min(odds[row], 0) for row in odds if gaps[row] < _REACH * _spacing(gaps)}
    # The lesser ones go the way of most.
    return odds | dict.fromkeys(rows[_MOST_REFITS:], float(np.median(list(odds.values()))))


def _odds_of_fault(fit: ModalEstimate, index: int) -> float:
    """How much better a fault explains one used reading than any compact source would.

    Either is one more unknown of any size, on top of a smooth source and noise of any size.
    """
    operator, spectrum = fit.operator, fit.spectrum
    patterns, signal = spectrum.left @ operator.patterns, fit.weighted
    along = patterns @ signal
    outside, complements = signal - along @ patterns, spectrum.smoother.complements
    unexplained = along**2 @ complements + outside @ outside

    least_variance = max((fit.known_noise or 0) ** 2, _EXACT**2 * np.mean(signal**2))
    own = patterns[:, index]
    own_outside = max(1 - float(own @ own), 0.0)

    def score(shapes: Array, spikes: Array) -> float:
        """The best of these spectral readings, each plus a spike at the sensor."""
        shapes, spikes = shapes + spikes[:, None] * own, spikes[:, None]
        products = shapes * along @ complements + spikes * outside[index]
        squares = shapes**2 @ complements + spikes**2 * own_outside + 1e-300
        left = unexplained - products**2 / squares
        variance = np.maximum(left / operator.count, least_variance)
        scores = left / variance + operator.count * np.log(variance)
        return float((scores + spectrum.smoother.log_determinants).min())

    weights, coarseness = _trial_sources(fit, index)
    sources = weights @ (spectrum.left @ operator.coupling[:, : operator.general_modes]).T
    # Peaks are alike at all times, so a spike in one reading of a series is no blunted peak.
    if (operator.sampling.sensor_of == operator.sampling.sensor_of[index]).sum() > 1:
        coarseness = 0.0
    best = min(
        score(part, share * coarseness * (part @ own))
        for part in np.split(sources, len(_WIDTHS))
        for share in _BLUNTING
    )
    return best - score(0 * own[None], np.ones(1))


def _spacing(gaps: Array) -> float:
    """The distance to the third next sensor, given that to each."""
    return float(np.unique(gaps)[:4][-1])


def _trial_sources(fit: ModalEstimate, index: int) -> tuple[Array, float]:
    """The weights of compact sources near a sensor, and a cell's size over the spacing."""
    operator, nodal = fit.operator, fit.layout.nodal
    sensor = fit.layout.sensors[operator.sampling.row(index)]
    gaps = np.linalg.norm(fit.layout.sensors - sensor, axis=1)
    distances = np.linalg.norm(nodal.points - sensor, axis=1)
    if nodal.support is not None:
        distances[~nodal.support] = np.inf
    order = np.argsort(distances)[: np.isfinite(distances).sum()]
    cell = distances[order[: nodal.cells.shape[1] + 1][-1]]
    spacing = max(_spacing(gaps), distances[order[:8][-1]])
    near = order[distances[order] <= _REACH * spacing]
    ranks = np.geomspace(1, (distances <= spacing).sum(), _CENTRES).round().astype(int) - 1
    centres, penalty = nodal.points[near[np.unique(ranks)]], nodal.penalty[near]
    weights, start = np.zeros((len(_WIDTHS), len(centres), operator.general_modes)), 0
    for rows in nodal.mode_rows():
        block = penalty[:, start : start + len(rows)]
        touched = np.flatnonzero(np.diff(block.indptr))
        squares = ((centres[:, None] - nodal.points[near[touched]]) ** 2).sum(axis=2)
        loads = (block[touched] @ rows)[:, : operator.general_modes]
        for found, width in zip(weights, _WIDTHS, strict=True):
            found += np.exp(-squares / (width * spacing) ** 2) @ loads
        start += len(rows)
    return weights.reshape(-1, operator.general_modes), cell / spacing


def _is_lone(fit: ModalEstimate, residuals: Array, row: int) -> bool:
    """A source that the model lacks, or a poor mesh, would disturb the sensors around it too."""
    groups, index = fit.operator.sampling.neighbours.groups, fit.operator.sampling.index(row)
    around = residuals[np.unique(np.concatenate([near[:, index] for near in groups]))]
    sigma = MEDIAN_TO_SIGMA * np.median(np.abs(residuals))
    by_chance = sigma**2 * chi_square_limit(len(around))
    return bool(around @ around <= by_chance + len(around) * (_SPREAD * residuals[index]) ** 2)
