"""Point sources from readings: how many, where, how strong, and how sure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxpod import arrays
from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.reduced import options
from fxpod.reduced.inverter import Inverter
from fxpod.reduced.location.certainty import certainty
from fxpod.reduced.location.fit import Fit, Task
from fxpod.reduced.location.region import Region
from fxpod.reduced.location.responses import point_weights
from fxpod.reduced.location.search import Search
from fxpod.reduced.location.verdict import verdict
from fxpod.reduced.model_data import ModelData
from fxpod.reduced.tikhonov.doubt import MESH, STEP

MOST_SOURCES = 5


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
    fit = Fit(task, [fit.sites[index] for index in np.argsort(-np.abs(fit.strengths))])
    sure = certainty(search, fit, others)

    adequate, doubts = verdict(search, fit, is_counted=count is None)
    scatter, includes = search.scatter(fit), ["the noise", MESH]
    includes += ["the misfit between sensors"] * (scatter.structured or scatter.too_large)
    includes += [STEP] * bool(data.dt and data.discretisation)
    includes += ["the parameters' doubt"] * bool(data.belief and len(data.belief.shares))
    energy, freedom = (
        fit.energy + task.outside @ task.outside,
        operator.count - fit.jacobian[..., 0].size,
    )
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
