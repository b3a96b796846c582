"""Estimating the mesh's and the time step's errors in the readings of a few probe sources."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InversionWarning
from fxpod.fem.sensors import Sensors
from fxpod.fem.support import support_of
from fxpod.forward.evolution import Evolution, best_shift
from fxpod.forward.lanczos import responses
from fxpod.forward.sources import load_and_values, upwinded
from fxpod.forward.system import Forcing, System
from fxpod.forward.two_level import correction, enriched, enriched_bytes
from fxpod.offline.bases.common import Basis, Job
from fxpod.offline.equation.sampling import first_samples, sampled_systems
from fxpod.offline.equation.time_scales import typical_time
from fxpod.offline.progress import report
from fxpod.offline.training import label
from fxpod.parallel.blocks import Matrix
from fxpod.parallel.memory import SMALL_NEED, room
from fxpod.reduced.model.discretisation import MESH_ROW, STEP_ROW, Discretisation
from fxpod.reduced.model.equation import shares_of
from fxpod.reduced.model.propagator import response

# Unknowns times probes, times and samples: what is cheap beside any build's fixed costs.
_BUDGET = 30_000
_MOST_PROBES, _MOST_MODES, _MOST_TIMES = 32, 8, 5
# In time: for the probes' solutions, and for their corrections.
_ACCURACY, _ROUGH = 1e-5, 1e-2
# A rate of change comes from the states this share of the time before and after.
_SPAN = 0.01
_NEAR = 10


def discretisation_errors(job: Job, found: Basis) -> Discretisation | None:
    """None if the elements of the next degree would not fit in memory. Collective."""
    if not _fits(job):
        return None
    report(job.system.comm, "estimating the mesh's error")
    system, schedule, varying = job.system, job.schedule, job.settings.varying
    budget = max(1, _BUDGET // system.space.size)
    times = _times(job, min(_MOST_TIMES, 1 + budget))
    samples = min(first_samples(job), budget)
    fine, prolongation = enriched(system)
    count = max(1, budget // (len(times) * samples))
    probes = _probes(job, found, fine, prolongation, count)
    sensors = Sensors(fine.space, schedule.positions[np.unique(schedule.place_of, True)[1]])

    shares, tables = [], []
    for coarse in itertools.islice(sampled_systems(job), samples):
        finer = fine if coarse is system else fine.at(coarse.values)
        forcings = [_forcings(*each) for each in zip((coarse, finer), probes, strict=True)]
        shift = None if varying else _shift(coarse, best_shift(schedule.moments, job.dt))
        table = [
            _at_time(job, coarse, finer, prolongation, sensors, forcings, time, shift)
            for time in times
        ]
        tables.append(_as_rows(job, times, np.array(table)))
        shares.append([coarse.values[each.name] for each in job.settings.parameters])
    ranges = np.array([each.range for each in job.settings.parameters]).reshape(-1, 2)
    readings, slopes, *errors = np.stack(tables, axis=1)
    return Discretisation(
        shares=np.array([shares_of(ranges, np.array(each)) for each in shares]),
        readings=readings[:, :-1],
        errors=np.stack([errors[MESH_ROW], errors[STEP_ROW]], axis=1),
        degree=system.space.degree,
        peclet=system.cell_peclet,
        slopes=slopes[:, :-1] if varying else None,
    )


def _fits(job: Job) -> bool:
    comm = job.system.comm
    need = comm.allreduce(enriched_bytes(job.system, job.sources.values()), MPI.MAX)
    if need < SMALL_NEED or need < (free := room(comm)):
        return True
    warnings.warn(
        f"the error bars leave out the mesh's and the time step's errors: their estimate needs "
        f"{comm.size * need / 1e9:.3g} GB of memory, but {comm.size * free / 1e9:.3g} GB are free. "
        "Build on a coarser mesh to see their size, or on more machines",
        InversionWarning,
        stacklevel=4,
    )
    return False


def _shift(system: System, best: float) -> float:
    """That of the factorisation at hand, unless it would take many more terms than the best."""
    shift = system.shift or best
    return shift if system.steady or best / _NEAR <= shift <= best * _NEAR else best


def _times(job: Job, most: int) -> Array:
    """A few of the readings' times; for a varying model, some around the typical one."""
    if job.settings.varying:
        times = typical_time(job.system) * np.geomspace(1 / 32, 4, most)
        return np.unique(np.maximum(times, 2 * (job.dt or 0)))
    moments = job.schedule.moments[job.schedule.moments > 0]
    return moments[np.unique(np.geomspace(len(moments), 1, most).round().astype(int)) - 1]


def _probes(job: Job, found: Basis, fine: System, prolongation: Matrix, count: int) -> list[Array]:
    """In both spaces, the loads and the fixed values of each probe, as (probes, 2, nodes).

    They are sums of the user's sources, and the first general modes.
    """
    # A training family is of one kind, so a few members speak for it. Suspects may differ.
    most = min(_MOST_PROBES, 2 * count) if job.settings.kind.from_snapshots else _MOST_PROBES
    names = list(job.sources)[:: 1 + max(len(job.sources) - 1, 0) // most]
    general = len(found.modes) - len(job.sources) if job.settings.kind.nodal_fields else 0
    modes, penalty = found.modes[: min(general, count, _MOST_MODES)], job.settings.penalty
    support = penalty.support and support_of(fine.space, penalty.support.shape)
    sums = [np.zeros((min(count, len(names)), 2, each.space.owned)) for each in (job.system, fine)]
    for index, name in enumerate(names):
        source, row = job.sources[name], index % count
        load, values = load_and_values(fine, source.field, label(name))
        sums[1][row] += upwinded(fine, load[None], [source])[0], values
        if fine.comm.allreduce(bool(load.any())):
            # The spaces are nested, so one integration serves both.
            load, values = prolongation.transposed(load[None])[0], np.zeros(job.system.space.owned)
        else:
            load, values = load_and_values(job.system, source.field, label(name))
        sums[0][row] += upwinded(job.system, load[None], [source])[0], values
    probes = []
    for system, named, fields, part in (
        (job.system, sums[0], modes, penalty.support),
        (fine, sums[1], prolongation(modes), support),
    ):
        loads = system.weighted((part or system).mass(fields), part)
        probes.append(np.concatenate([named, np.stack([loads, 0 * loads], axis=1)]))
    return probes


def _forcings(system: System, probes: Array) -> Forcing:
    """One row per probe, and then one for the initial and boundary data."""
    rows = [*(system.forcing(*probe) for probe in probes), (system.start, system.data)]
    return Forcing(*np.array(rows).transpose(1, 0, 2).copy())


def _at_time(
    job: Job,
    coarse: System,
    fine: System,
    prolongation: Matrix,
    sensors: Sensors,
    forcings: list[Forcing],
    time: float,
    shift: float | None,
) -> Array:
    """The readings, their rates of change, and the mesh's and the step's errors."""
    # The data need no solves where there are none.
    rows = slice(None if coarse.has_data or fine.has_data else -1)
    (starts, loads), finer = (Forcing(*(part[rows] for part in each)) for each in forcings)
    respond = _responder(coarse, time, job.dt, shift)
    rates, lag, change = respond(loads, _ACCURACY)
    # What the solution leaves on its own space is no error of the mesh.
    left = loads - coarse.stiffness(change) - coarse.capacity(rates)
    better = correction(
        fine,
        prolongation,
        finer,
        starts + change,
        rates,
        time,
        lambda residuals: respond(residuals - left, _ROUGH)[-1],
    )
    read = job.schedule.sensors.read
    readings = read(starts + change)
    table = [readings, read(rates), sensors.read(better) - readings, read(lag)]
    return np.pad(table, ((0, 0), (0, len(forcings[0].load) - len(loads)), (0, 0)))


def _responder(
    system: System, time: float, dt: float | None, shift: float | None
) -> Callable[[Array, float], Array]:
    """From loads and an accuracy to the states' rates, what steps of `dt` lag, and the states."""
    at, around = np.array([time]), time * np.array([1 - _SPAN, 1 + _SPAN])

    def three(states: Callable[[Array, float | None], Array]) -> Array:
        (before, after), exact = states(around, None)[[0, -1]], states(at, None)[0]
        return np.array([(after - before) / (2 * _SPAN * time), exact - states(at, dt)[0], exact])

    if not (system.has_flow or system.steady):
        return lambda loads, accuracy: responses(
            system,
            loads,
            shift or best_shift(at, None),
            lambda rates: three(partial(response, rates)),
            accuracy,
        )
    evolution = Evolution(system, at, None, shift=shift, accuracy=_ACCURACY)
    weights = three(evolution.coefficients_for).T[:, :, None, None]
    return lambda loads, _: sum(map(np.multiply, weights, evolution.terms(loads)), np.zeros(1))


def _as_rows(job: Job, times: Array, table: Array) -> Array:
    """From (times, 4, probes and data, places) to (4, probes and data, the model's rows).

    Each probe's readings get the length 1. A varying model keeps each time as a probe of its own.
    """
    schedule = job.schedule
    if job.settings.varying:
        table[:, :, :-1] /= np.linalg.norm(table[:, 0, :-1], axis=(0, 2))[:, None] + 1e-300
        return np.hstack([*table[:, :, :-1], 0 * table[0, :, -1:]])
    moments = schedule.moments[schedule.moment_of]
    rows = np.zeros((*table.shape[1:3], len(schedule)))
    for weights, part in zip(np.eye(len(times) + 1)[1:], table, strict=True):
        share = np.interp(moments, np.append(0, times), weights) if len(times) > 1 else moments > 0
        rows += share * part[..., schedule.place_of]
    rows[:, :-1] /= np.linalg.norm(rows[0, :-1], axis=1)[:, None] + 1e-300
    return rows
