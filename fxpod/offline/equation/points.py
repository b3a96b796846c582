"""The responses to a point source anywhere, and their error. See `reduced/model/reciprocity.py`."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.evolution import Evolution
from fxpod.offline.bases.common import Job
from fxpod.offline.equation.inputs import Inputs
from fxpod.offline.equation.projection import project
from fxpod.offline.equation.time_scales import typical_time
from fxpod.offline.progress import report
from fxpod.offline.snapshots.incremental import IncrementalPod
from fxpod.parallel.blocks import agreed, inner
from fxpod.reduced.model.reciprocity import MOST_SENSORS, PointResponses

# Modes are kept down to this root mean square, as a share of the sensors' own readings.
_WEAKEST = 1e-5
_TRIAL_POINTS = 8
# A point whose readings are below this share of the largest counts as that large.
_FAINT = 0.03


def keeps_points(job: Job) -> bool:
    is_field = job.settings.varying and job.settings.kind.nodal_fields
    return is_field and not job.settings.has_lags and job.schedule.sensors.count <= MOST_SENSORS


class AdjointSnapshots:
    """Collects the sensors' adjoint states. Everything here is collective."""

    def __init__(self, job: Job) -> None:
        # Each node weighs the same, as a source may be at any.
        self._job, self._pod = job, IncrementalPod(job.system.comm, np.asarray)
        self._floor = _WEAKEST * math.sqrt(job.system.space.size)

    def add(self, groups: Iterable[Array]) -> None:
        self._pod.add(groups, self._floor)

    def responses(self) -> tuple[PointResponses, Array]:
        """The projected equation, and the loads of a point source at each node."""
        job, system = self._job, self._job.system
        report(system.comm, "the responses to a point")
        values, vectors = self._pod.spectrum()
        states = self._pod.combine(vectors[values > self._floor**2])
        equation = project(job, Inputs([], [], [], [], []), [], states, len(states))
        sensors = equation.sensors[: job.schedule.sensors.count]  # any probes follow
        found = PointResponses(equation.capacity, equation.stiffness, sensors, 0.0)
        loads = system.sensitivities(states, job.settings.penalty.support)
        return replace(found, error=_error(job, found, loads)), loads


def _error(job: Job, found: PointResponses, loads: Array) -> float:
    """Against full order, for steps at a few nodes: the root mean square of the relative errors."""
    system, points = job.system, _trial_points(job)
    times = typical_time(system) * np.arange(1, 17) / 16
    evolution = Evolution(system, times, None, accuracy=1e-5)
    terms = evolution.terms(system.weighted(points, job.settings.penalty.support))
    exact = np.tensordot(evolution.coefficients, [*map(job.schedule.sensors.read, terms)], 1)
    values = np.array([system.values[each.name] for each in job.settings.parameters])
    steps = agreed(system.comm, found.steps, values, times)
    reduced = inner(system.comm, points, loads) @ steps.swapaxes(1, 2)
    errors, sizes = (np.linalg.norm(each, axis=(0, 2)) for each in (reduced - exact, exact))
    return float(np.sqrt(np.mean((errors / np.maximum(sizes, _FAINT * sizes.max() + 1e-300)) ** 2)))


def _trial_points(job: Job) -> Array:
    """Unit loads at the free nodes that are nearest to some random places."""
    system, space, support = job.system, job.system.space, job.settings.penalty.support
    places = np.random.default_rng(0).uniform(*space.bounds, (_TRIAL_POINTS, space.gdim))
    gaps = np.linalg.norm(space.points[: space.gdim, : space.owned] - places[:, :, None], axis=1)
    gaps[:, system.fixed] = np.inf
    if support:
        gaps[:, ~support.nodes] = np.inf
    least = np.min(system.comm.allgather(gaps.min(axis=1, initial=np.inf)), axis=0)
    return 1.0 * (gaps == least[:, None])
