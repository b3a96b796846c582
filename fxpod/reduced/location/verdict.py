"""Whether point sources explain the readings, or something else does so better."""

import math

import numpy as np

from fxpod.arrays import Array, format_point
from fxpod.errors import listing
from fxpod.reduced.location.fit import Fit
from fxpod.reduced.location.scatter import CHARGE, mesh_errors, scatter_of
from fxpod.reduced.location.search import Search
from fxpod.reduced.location.spread import Blobs, field_score
from fxpod.reduced.static.rules import MESH_TOLERANCE

# The degrees of freedom that a residual needs to be judged, with and without the user's noise.
_FEWEST_WITH_NOISE, _FEWEST = 2, 8
_SUSPECTS = 3
# With fewer left over, an estimate of the noise is too vague to prove any source.
_SPARE = 3
# A source that is not proven is named if it would give this share of the readings.
_LARGE = 0.15
# A source is doubted below this share of another's readings, as few coefficients are known better.
_FAINT = 0.07
# A source whose readings are this many times those of all together is cancelled by another.
_CANCELLING = 4
# The share of the readings from which the mesh's error is worth a warning.
_COARSE = 0.15
# A blob that comes this close to the points, in charges for a source, cannot be ruled out.
_TIE = 0.25


def verdict(search: Search, fit: Fit, is_counted: bool) -> tuple[bool | None, list[str]]:
    """`adequate`, and the warnings. `is_counted` says that the number of sources was sought."""
    task, count = search.task, len(fit.sites)
    faults = _cancelling(fit) or _faulty_sensor(search, fit) or _blob(search, fit)
    if not faults and (reason := _misfit(search, fit)):
        advice = "Try `invert`" if is_counted and not task.sign else "Leave out `count` and `sign`"
        faults.append(
            f"{count} point source(s) do not explain the readings: {reason}. {advice}, as there "
            "may be more sources or a spread-out one, and check the coefficients and the boundary "
            "conditions"
        )
    further = _further(search, fit) or _uncounted(search, fit) if is_counted else []
    doubts = faults or _weak(search, fit) + further
    # Sources that the support holds back, or that cancel, would make any other finding misleading.
    doubts = _held_back(fit) or _cancelling(fit) or _coarse(search, fit) + doubts
    freedom = len(task.outside) - count * (task.region.dim + 1)
    is_judged = freedom >= (_FEWEST_WITH_NOISE if search.noise else _FEWEST)
    return False if faults else is_judged or None, doubts


def _coarse(search: Search, fit: Fit) -> list[str]:
    errors, size = mesh_errors(fit), np.linalg.norm(fit.task.data)
    if np.linalg.norm(errors) <= max(_COARSE * size, 3 * (search.noise or 0)):
        return []
    operator, share = fit.task.operator, np.linalg.norm(errors) / size
    return [
        f"the mesh is too coarse: it may put the readings off by {share:.0%}, "
        "which the error bars include. Make the cells smaller near the sources, above all "
        f"towards the sensor of {operator.data.layout.describe(operator.row(int(errors.argmax())))}"
    ]


def _cancelling(fit: Fit) -> list[str]:
    sizes = np.linalg.norm(fit.strengths[:, None] * fit.responses, axis=1)
    large = fit.positions[sizes > _CANCELLING * np.linalg.norm(fit.task.data)]
    return [
        f"the sources at {listing(format_point(place, 4) for place in large)} nearly cancel, so "
        "they probably stand for something else. Give `sign`, and check the boundary conditions "
        "and any support"
    ] * bool(len(large))


def _held_back(fit: Fit) -> list[str]:
    nodal = fit.task.operator.data.layout.nodal
    if nodal.support is None or fit.task.region.cells.shape[1] < nodal.cells.shape[1]:
        return []
    beyond = nodal.cells[~nodal.support[nodal.cells].all(axis=1)]
    places = [
        format_point(site.position, 4) for site in fit.sites if np.isin(site.corners, beyond).any()
    ]
    return [
        f"the source at {listing(places)} lies at the edge of the model's support, so the true "
        "one may be outside it. Build the model with a larger support"
    ] * bool(places)


def _weak(search: Search, fit: Fit) -> list[str]:
    charge, found = search.scatter(fit).charge(fit.task.region.dim), []
    sizes = np.linalg.norm(fit.strengths[:, None] * fit.responses, axis=1)
    for index, site in enumerate(fit.sites):
        name = f"the source at {format_point(site.position, 4)}"
        if fit.without(index).energy - fit.energy <= charge:
            advice = "Add" if search.noise else "Give `noise`, or add"
            found.append(f"{name} may be mere noise. {advice} sensors near it")
        elif sizes[index] < _FAINT * sizes.max():
            found.append(
                f"{name} gives only {sizes[index] / sizes.max():.1%} of the largest one's "
                "readings, so a small error in the coefficients could mimic it"
            )
    return found


def _further(search: Search, fit: Fit) -> list[str]:
    """With few readings, a source may fall short of proof and yet change the others greatly."""
    task, count = search.task, len(fit.sites)
    if not 0 < count < len(search.fits) - 1:
        return []
    more = search.fits[count + 1]
    scatter, signals = search.scatter(more), more.strengths[:, None] * more.responses
    is_large = np.linalg.norm(signals, axis=1).min() > _LARGE * np.linalg.norm(task.data)
    if not is_large or search.gain(fit, more.residual) <= CHARGE * scatter.variance:
        return []
    places = listing(format_point(place, 4) for place in more.positions)
    return [
        f"there may be {count + 1} sources, at {places}, but the readings are too few to prove "
        "it. Give `noise` or `count`"
    ]


def _uncounted(search: Search, fit: Fit) -> list[str]:
    count, readings = len(fit.sites), len(search.task.outside)
    needed = (count + 1) * (search.task.region.dim + 1) + (0 if search.noise else _SPARE)
    if not count or readings >= needed:
        return []
    return [
        f"{readings} readings are too few to tell {count} source(s) from more, and the error bars "
        f"hold only for {count}. Give `count` if you know it, or else add sensors"
        + " or give `noise`"
        * (not search.noise)
    ]


def _misfit(search: Search, fit: Fit) -> str | None:
    task, scatter, modelled = search.task, search.scatter(fit), search.task.data - fit.residual
    doubts, span = search.doubts(fit), fit.span() @ task.vectors
    allowed = MESH_TOLERANCE**2 * modelled @ modelled
    allowed += 4 * ((doubts - doubts @ span.T @ span) ** 2).sum()
    allowed += 2 * (_truncation(fit) ** 2).sum()
    energy, readings = float(fit.misfits @ fit.misfits), len(task.outside)
    # A sensor beside a source has a large error, which must not excuse the others.
    if (np.maximum(np.abs(fit.misfits) - 2 * mesh_errors(fit), 0) ** 2).sum() <= allowed:
        return None
    allowed += (mesh_errors(fit) ** 2).sum()
    if scatter.structured and scatter.variance * scatter.freedom > allowed:
        return "the residuals have a pattern, which noise would not"
    if scatter.too_large and energy - readings * (search.noise or 0) ** 2 > allowed:
        return f"the misfit is too large for a noise of {search.noise:.3g}"
    score, unexplained = field_score(task)
    if score + CHARGE < readings * math.log(energy) + CHARGE * len(fit.sites) and (
        unexplained < energy / 2
    ):
        return "a smooth field fits them much better"
    return None


def _blob(search: Search, fit: Fit) -> list[str]:
    """A shape costs as much as a source, so a blob has to match the points that it replaces."""
    task, count, dim = search.task, len(fit.sites), search.task.region.dim
    if not (count and dim):
        return []
    blobs, charge = Blobs(task), search.scatter(fit).charge(dim)
    for fewer in search.fits[1 : count + 1]:
        blob, saved = blobs.best(fewer), count - len(fewer.sites) - 1
        cost = min(charge, scatter_of(task, blob.residual, blob.span, search.noise).charge(dim))
        if math.isfinite(cost) and search.gain(fit, blob.residual) + (saved + _TIE) * cost > 0:
            return [
                f"the source near {format_point(blob.centre, 3)} may not be a point: one "
                f"that is spread out, with a standard deviation of about {blob.width:.2g}, "
                "explains the readings as well or better. Use `invert` for its shape, and check "
                "the coefficients"
            ]
    return []


def _faulty_sensor(search: Search, fit: Fit) -> list[str]:
    """A faulty sensor looks like a weak source beside it, and costs as much as one."""
    task, sensor_of, scatter = search.task, search.sensor_of, search.scatter(fit)
    if sensor_of.max() < _FEWEST or scatter.structured:
        return []
    energy, charge = fit.misfits @ fit.misfits, scatter.charge(task.region.dim)
    for fewer in [*search.fits[: len(fit.sites)], fit]:
        misfits, span = fewer.misfits, fewer.span() @ task.vectors
        beyond = np.maximum(np.abs(misfits) - 3 * (mesh_errors(fewer) + _truncation(fewer)), 0)
        excesses = np.bincount(sensor_of, beyond**2)
        for sensor in np.argsort(-excesses)[:_SUSPECTS]:
            kept = sensor_of != sensor
            rest = (
                misfits[kept]
                - np.linalg.lstsq(span.T[kept], misfits[kept], None)[0] @ span[:, kept]
            )
            rest = rest @ rest * len(kept) / kept.sum()
            saved = len(fit.sites) - len(fewer.sites)
            level = min(charge, CHARGE * rest / max(kept.sum() - len(span), 1))
            is_better = (
                rest < energy + (saved - 0.5) * level if saved else rest < energy - 2 * charge
            )
            if is_better and excesses[sensor] > level:
                name = task.operator.data.layout.describe(task.operator.row(int(kept.argmin())))
                return [
                    f"without the sensor of {name}, {len(fewer.sites)} source(s) explain the "
                    "other readings. Check that sensor, or mark its readings as missing"
                ]
    return []


def _truncation(fit: Fit) -> Array:
    """What truncation took from each reading of a point is about what the last modes give it."""
    task, half = fit.task, len(fit.residual) // 2
    last = (task.data - fit.residual)[half:] @ task.vectors[half:]
    return np.abs(last) * bool(task.operator.data.reduction.tail)
