"""Point sources from readings: how many, where, how strong, and how sure.

They minimise ‖W (Σ_k strength_k · response(position_k) − signal)‖². `fit` solves that for a given
number of sources, `search` chooses the number, `verdict` judges it, and `certainty` gives the bars.
"""

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fxpod import arrays
from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.reduced.location.certainty import certainty
from fxpod.reduced.location.fit import Fit, Task, refined
from fxpod.reduced.location.scatter import mesh_errors
from fxpod.reduced.location.search import Search
from fxpod.reduced.location.verdict import verdict
from fxpod.reduced.model.data import Layout, ModelData
from fxpod.reduced.model.point_responses import point_weights
from fxpod.reduced.model.region import Region
from fxpod.reduced.static import options
from fxpod.reduced.static.inverter import Inverter
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.statistics.budget import Budget
from fxpod.reduced.statistics.diagnostics import Diagnosis
from fxpod.reduced.statistics.findings import Finding
from fxpod.reduced.statistics.observations import (
    Observations,
    Whitening,
    observations_of,
    reweighted,
)

MOST_SOURCES = 5
# A reading is discounted once its mesh error is this many times the scatter of the others.
_STANDS_OUT = 2


class Releases(NamedTuple):
    """The times of a log's `rows`, and each source's history at `times`, which may start sooner."""

    rows: Array
    times: Array
    values: Array
    stds: Array

    @property
    def onsets(self) -> list[float | None]:
        """When each history first stands clear of 0, and has a quarter of its peak."""
        sizes = np.abs(self.values)
        is_on = (sizes > 2 * self.stds) & (4 * sizes > sizes.max(axis=1, keepdims=True))
        return [float(self.times[row.argmax()]) if row.any() else None for row in is_on]


@dataclass(frozen=True, eq=False)
class Located:
    """The content of `fxpod.Location`, strongest source first."""

    data: ModelData
    positions: Array
    strengths: Array
    strength_std: Array
    covariances: Array
    probability: Array
    readings: Array
    predicted: Array
    noise: float
    misfit: float
    budget: Budget
    has_offsets: bool
    diagnosis: Diagnosis
    findings: list[Finding]
    releases: Releases | None = None

    @property
    def layout(self) -> Layout:
        """With a row for each of the flattened readings, even those of a log."""
        layout = self.data.layout
        if self.releases is None:
            return layout
        rows, sensors = self.readings.shape
        return replace(
            layout,
            sensors=np.tile(layout.sensors, (rows, 1)),
            times=np.repeat(self.releases.rows, sensors),
            ids=layout.ids and layout.ids * rows,
        )

    @property
    def density(self) -> Array:
        """The probability per volume, as a share of its peak."""
        volumes = self.data.layout.nodal.derived(Region).node_volumes
        values = self.probability / np.where(volumes > 0, volumes, 1)
        return values / (values.max() or 1)


class _Found(NamedTuple):
    search: Search
    fits: list[Fit]
    predicted: Array
    freedom: float


def locate(
    inverter: Inverter, readings: Any, count: Any, sign: Any, request: options.Request
) -> Located:
    """Of `request`, it takes what describes the readings: noise, bias, repeats and known."""
    data = inverter.data
    check_sign(sign)
    count = None if count is None else arrays.count(count, "count", MOST_SOURCES)
    weights, region = point_weights(data, "locate"), data.layout.nodal.derived(Region)
    values = options.checked_readings(readings, len(data.offset))
    known = np.nan_to_num(
        options.known_weights(data, {} if request.known is None else request.known)
    )
    offset = data.offset + data.reduction.coupling @ known @ data.reduction.patterns

    def searched(observations: Observations) -> _Found:
        operator = inverter.operator_for(inverter.weighed(observations).whitening)
        task = Task(operator, region, weights, operator.whiten(observations.values - offset), sign)
        search = Search(task, observations.level, known)
        fits = search.best(count, MOST_SOURCES)
        return _Found(
            search, fits, offset + fits[0].signal, operator.count - fits[0].jacobian[..., 0].size
        )

    noise, bias, repeats = request.noise, request.bias, request.repeats
    given = observations_of(data, inverter.plain.sampling, values, noise, bias, repeats)
    observations = reweighted(given, searched)
    (search, fits, _, freedom), signal = searched(observations), observations.values - offset
    diagnosis, findings = verdict(search, fits[0], is_counted=count is None)

    operator, (search, (fit, *others)) = search.task.operator, _discounted(search, fits, signal)
    fit = Fit(fit.task, [fit.sites[index] for index in np.argsort(-np.abs(fit.strengths))])
    sure = certainty(search, fit, others, diagnosis.is_correlated)
    energy = float((operator.whiten(signal - fit.signal) ** 2).sum())
    return Located(
        data=data,
        positions=fit.positions,
        strengths=fit.strengths,
        strength_std=sure.strength_std,
        covariances=sure.covariances,
        probability=sure.probability,
        readings=values.copy(),
        predicted=offset + fit.signal,
        noise=observations.level or math.sqrt(energy / freedom),
        misfit=math.sqrt(energy / operator.count),
        budget=sure.budget,
        has_offsets=given.bias is not None,
        diagnosis=diagnosis,
        findings=findings + sure.findings,
    )


def check_sign(sign: Any) -> None:
    if sign is not None and not (arrays.is_number(sign) and sign in (1, -1)):
        raise InputError(
            f"sign must be 1 for sources, -1 for sinks, or None, not {printable(repr(sign))}"
        )


def _discounted(search: Search, fits: list[Fit], signal: Array) -> tuple[Search, list[Fit]]:
    """Fit again with less weight on readings whose mesh error stands out, as beside a source."""
    task, errors = search.task, mesh_errors(fits[0])
    usual = max(search.scatter(fits[0]).variance ** 0.5, float(np.median(errors)))
    if not 0 < usual < errors.max() / _STANDS_OUT:
        return search, fits
    plain, shares = task.operator, usual / np.hypot(usual, errors)
    whiten = plain.whiten
    weights = shares * (1 if whiten.weights is None else whiten.weights)
    size = math.sqrt(np.mean(weights**2))
    offsets = None if whiten.offsets is None else whiten.offsets * size
    operator = WeightedOperator(plain.data, Whitening(plain.sampling, weights / size, offsets))
    task = Task(operator, task.region, task.weights, operator.whiten(signal), task.sign)
    search = Search(task, search.noise and search.noise / size, search.known)
    fits = [refined(Fit(task, task.sites(fit.positions))) for fit in fits]
    return search, sorted(fits, key=attrgetter("energy"))
