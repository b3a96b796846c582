"""Point sources from readings: how many, where, how strong, and how sure."""

import math
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from fxpod import arrays
from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.reduced.location.certainty import certainty
from fxpod.reduced.location.fit import Fit, Task, refined
from fxpod.reduced.location.scatter import mesh_errors
from fxpod.reduced.location.search import Search
from fxpod.reduced.location.verdict import verdict
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.point_responses import point_weights
from fxpod.reduced.model.region import Region
from fxpod.reduced.static import options
from fxpod.reduced.static.inverter import Inverter
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.statistics.budget import MESH, STEP

MOST_SOURCES = 5
# A reading is discounted once its mesh error is this many times the scatter of the others.
_STANDS_OUT = 2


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
    error_bars_include: list[str]
    adequate: bool | None
    warnings: list[str]

    @property
    def density(self) -> Array:
        """The probability per volume, as a share of its peak."""
        volumes = self.data.layout.nodal.derived(Region).node_volumes
        values = self.probability / np.where(volumes > 0, volumes, 1)
        return values / (values.max() or 1)


def locate(
    inverter: Inverter, readings: Any, count: Any, noise: Any, sign: Any, repeats: Any = None
) -> Located:
    data = inverter.data
    if sign is not None and not (arrays.is_number(sign) and sign in (1, -1)):
        raise InputError(
            f"sign must be 1 for sources, -1 for sinks, or None, not {printable(repr(sign))}"
        )
    count = None if count is None else arrays.count(count, "count", MOST_SOURCES)
    weights, region = point_weights(data, "locate"), data.layout.nodal.derived(Region)
    values = options.checked_readings(readings, len(data.offset))
    operator, level = inverter.operator_for(options.used_rows(values), noise, repeats)
    task = Task(operator, region, weights, operator.select(values - data.offset), sign)
    search = Search(task, level)
    fit, *others = search.best(count, MOST_SOURCES)
    adequate, doubts = verdict(search, fit, is_counted=count is None)

    search, (fit, *others) = _discounted(search, [fit, *others], values - data.offset)
    fit = Fit(fit.task, [fit.sites[index] for index in np.argsort(-np.abs(fit.strengths))])
    sure = certainty(search, fit, others)
    scatter, includes = search.scatter(fit), ["the noise", MESH]
    includes += ["the misfit between sensors"] * (scatter.structured or scatter.too_large)
    includes += [STEP] * bool(data.dt and data.discretisation)
    includes += ["the parameters' doubt"] * bool(data.posterior and len(data.posterior.shares))
    misfits = operator.select(values - data.offset - fit.signal)
    energy, freedom = misfits @ misfits, operator.count - fit.jacobian[..., 0].size
    return Located(
        data=data,
        positions=fit.positions,
        strengths=fit.strengths,
        strength_std=sure.strength_std,
        covariances=sure.covariances,
        probability=sure.probability,
        readings=values.copy(),
        predicted=data.offset + fit.signal,
        noise=level or math.sqrt(energy / freedom),
        misfit=math.sqrt(energy / operator.count),
        error_bars_include=includes,
        adequate=adequate,
        warnings=doubts + sure.warnings,
    )


def _discounted(search: Search, fits: list[Fit], signal: Array) -> tuple[Search, list[Fit]]:
    """Fit again with less weight on readings whose mesh error stands out, as beside a source."""
    task, errors = search.task, mesh_errors(fits[0])
    usual = max(search.scatter(fits[0]).variance ** 0.5, float(np.median(errors)))
    if not 0 < usual < errors.max() / _STANDS_OUT:
        return search, fits
    plain, shares = task.operator, usual / np.hypot(usual, errors)
    weights = shares * (1 if plain.weights is None else plain.weights)
    size = math.sqrt(np.mean(weights**2))
    operator = WeightedOperator(plain.data, plain.used, weights / size)
    task = Task(operator, task.region, task.weights, operator.select(signal), task.sign)
    search = Search(task, search.noise and search.noise / size)
    fits = [refined(Fit(task, task.sites(fit.positions))) for fit in fits]
    return search, sorted(fits, key=attrgetter("energy"))
