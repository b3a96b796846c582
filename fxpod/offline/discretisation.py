"""Estimating the mesh's and the time step's errors in the readings of a few probe sources."""

import itertools
import warnings
from collections.abc import Callable
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InversionWarning
from fxpod.fem.loads import assemble_load
from fxpod.fem.space import Space
from fxpod.fem.support import support_of
from fxpod.forward.evolution import Evolution, best_shift
from fxpod.forward.lanczos import responses
from fxpod.forward.sources import load_and_values, upwinded
from fxpod.forward.system import Forcing, System
from fxpod.forward.two_level import (
    EnrichedSystem,
    corrected,
    enriched_bytes,
    enriched_space,
    interpolation,
    lower_system,
)
from fxpod.offline.bases.common import Basis, Job
from fxpod.offline.equation.sampling import first_samples, sampled_systems
from fxpod.offline.equation.time_scales import typical_time
from fxpod.offline.probes import probe_errors
from fxpod.offline.progress import report
from fxpod.offline.training import label
from fxpod.parallel.blocks import Matrix
from fxpod.parallel.memory import SMALL_NEED, room
from fxpod.reduced.model.discretisation import MESH_ROW, STEP_ROW, Discretisation
from fxpod.reduced.model.equation import shares_of
from fxpod.reduced.model.propagator import response
from fxpod.reduced.statistics.budget import Cause
from fxpod.reduced.statistics.model_error import too_coarse
from fxpod.reports.findings import sentences
from fxpod.study.shapes import BoundaryValue
from fxpod.study.symbols import parts_of

# Unknowns times probes, times and samples: what is cheap beside any build's fixed costs.
_BUDGET = 30_000
_MOST_PROBES, _MOST_MODES, _MOST_TIMES = 32, 8, 5
# In time: for the probes' solutions, and for their corrections.
_ACCURACY, _ROUGH = 1e-5, 1e-2
# A rate of change comes from the states this share of the time before and after.
_SPAN = 0.01
_NEAR = 10
# Up to so many entries on a rank, the sources' loads in the larger space wait for the estimate.
_KEPT_ENTRIES = 2**22
# If each degree added the share q of what the last one did, the next would leave q of the error.
# At corners and thin layers convergence slows, and it leaves up to 2q.
_SLOWING = 1.5

# From times and a time step, to one row for each time.
_States = Callable[[Array, float | None], Array]


class ErrorEstimator:
    """Made before the basis, so that the two share the integration of the sources. Collective.

    Attributes:
        at_probes: The errors at the user's own probes, once `errors` has run.
    """

    at_probes: Array | None = None

    def __init__(self, job: Job) -> None:
        self._job, system = job, job.system
        budget = max(1, _BUDGET // system.space.size)
        self._times = _times(job, min(_MOST_TIMES, 1 + budget))
        self._samples = min(first_samples(job), budget)
        self._count = max(1, budget // (len(self._times) * self._samples))
        # A training family is of one kind, so a few members stand for it. Named sources may differ.
        most = 2 * self._count if job.settings.kind.from_snapshots else _MOST_PROBES
        step = 1 + max(len(job.sources) - 1, 0) // min(most, _MOST_PROBES)
        self._names, self._loads = list(job.sources)[::step], {}
        kept = len(self._names) * system.space.size * 2**system.space.dim / system.comm.size
        for name in self._names if system.space.cells.is_simplex and kept < _KEPT_ENTRIES else []:
            source = job.sources[name]
            if not any(isinstance(part.field, BoundaryValue) for part in parts_of(source.field)):
                report(system.comm, f"integrating {label(name)}")
                load = assemble_load(self._space, source.field, label(name)).vector
                self._loads[name] = load
                job.sources[name] = source._replace(load=self._restricted(load))

    @cached_property
    def _space(self) -> Space:
        return enriched_space(self._job.system)

    @cached_property
    def _prolongation(self) -> Matrix:
        return interpolation(self._job.system.space, self._space)

    def _restricted(self, load: Array) -> Array:
        """The spaces are nested, so one integration serves both."""
        return self._prolongation.transposed(load[None])[0]

    def errors(self, found: Basis) -> Discretisation | None:
        """None if the elements of the next degree would not fit in memory."""
        job, system, times = self._job, self._job.system, self._times
        if not _fits(job):
            return None
        report(system.comm, "estimating the mesh's error")
        schedule, varying = job.schedule, job.settings.varying
        fine, lower = EnrichedSystem.of(system, self._space), lower_system(system)
        probes, fine_probes = self._probes(found, fine)
        read, at_probes = job.reader(fine.space), []
        system.space.cells.release()
        shares, tables = [], []
        for coarse in itertools.islice(sampled_systems(job), self._samples):
            finer = fine if coarse is system else fine.at(coarse.values)
            has_data = coarse.has_data or finer.has_data or system.comm.allreduce(finer.start.any())
            forcings = _forcings(coarse, probes, has_data), _forcings(finer, fine_probes, has_data)
            shift = None if varying else _shift(coarse, best_shift(schedule.moments, job.dt))
            table = np.array(
                [self._at_time(coarse, finer, read, forcings, time, shift) for time in times]
            )
            table = np.pad(table, ((0, 0), (0, 0), (0, int(not has_data)), (0, 0)))
            below = _lower_readings(job, lower.at(coarse.values), probes, times) if lower else 0
            table[:, 2] *= _extrapolation(table[:, 0] - below, table[:, 2], system.space.degree)
            at_probes.append(table[..., schedule.sensors.count :])
            tables.append(_as_rows(job, times, table[..., : schedule.sensors.count]))
            shares.append([coarse.values[each.name] for each in job.settings.parameters])
        self.at_probes = probe_errors(np.array(at_probes), varying) if job.probes else None
        ranges = np.array([each.range for each in job.settings.parameters]).reshape(-1, 2)
        readings, rates, *errors = np.stack(tables, axis=1)
        estimate = Discretisation(
            shares=np.array([shares_of(ranges, np.array(each)) for each in shares]),
            readings=readings[:, :-1],
            errors=np.stack([errors[MESH_ROW], errors[STEP_ROW]], axis=1),
            degree=system.space.degree,
            peclet=system.cell_peclet,
            slopes=rates[:, :-1] if varying else None,
        )
        for advice in sentences(too_coarse(estimate, Cause.MESH, estimate.relative(0)[MESH_ROW])):
            warnings.warn(advice, InversionWarning, stacklevel=3)
        return estimate

    def _probes(self, found: Basis, fine: System) -> list[Array]:
        """In both spaces, the loads and the fixed values of each probe, as (probes, 2, nodes).

        They are sums of the user's sources, and the first general modes.
        """
        job, count, coarse = self._job, self._count, self._job.system
        general = len(found.modes) - len(job.sources) if job.settings.kind.nodal_fields else 0
        modes, penalty = found.modes[: min(general, count, _MOST_MODES)], job.settings.penalty
        support = penalty.support and support_of(fine.space, penalty.support.shape)
        rows = min(count, len(self._names))
        sums = [np.zeros((rows, 2, each.space.owned)) for each in (coarse, fine)]
        for index, name in enumerate(self._names):
            source, row = job.sources[name], index % count
            if name in self._loads:
                load, values = self._loads.pop(name), np.zeros(fine.space.owned)
            else:
                load, values = load_and_values(fine, source.field, label(name))
            sums[1][row] += upwinded(fine, load[None], [source])[0], values
            if fine.comm.allreduce(bool(load.any())):
                load, values = self._restricted(load), np.zeros(coarse.space.owned)
            else:
                load, values = load_and_values(coarse, source.field, label(name))
            sums[0][row] += upwinded(coarse, load[None], [source])[0], values
        probes = []
        for system, named, fields, part in (
            (coarse, sums[0], modes, penalty.support),
            (fine, sums[1], self._prolongation(modes), support),
        ):
            loads = system.weighted((part or system).mass(fields), part)
            probes.append(np.concatenate([named, np.stack([loads, 0 * loads], axis=1)]))
        if job.settings.unknown == "initial":
            # They are initial values instead, which both spaces share.
            starts = coarse.solve_mass(probes[0][:, 0])[:, None]
            return [np.concatenate([0 * probes[0], starts], axis=1), 0 * probes[1]]
        return probes

    @cached_property
    def _injection(self) -> Matrix:
        return interpolation(self._space, self._job.system.space)

    def _at_time(
        self,
        coarse: System,
        fine: System,
        read_fine: Callable[[Array], Array],
        forcings: tuple[Forcing, Forcing],
        time: float,
        shift: float | None,
    ) -> Array:
        """The readings, their rates of change, and the mesh's and the step's errors."""
        (starts, loads), finer = forcings
        respond, at = _responder(coarse, time, shift), np.array([time])

        def three(states: _States) -> Array:
            before, after = states(time * np.array([1 - _SPAN, 1 + _SPAN]), None)[[0, -1]]
            exact, stepped = states(at, None)[0], states(at, self._job.dt)[0]
            return np.array([(after - before) / (2 * _SPAN * time), exact - stepped, exact])

        # The error is taken to grow as √t, like the reach of diffusion, so e / e' = 2t.
        growth = 2 * time

        def solve(residuals: Array) -> Array:
            """With A + C / growth, which is one step of backward Euler."""
            if coarse.has_flow and not coarse.steady:
                # A flow's polynomial holds only the functions that it was fitted to.
                return growth * coarse.solve(growth, residuals, _ROUGH)
            return respond(residuals, lambda states: states(np.array([growth]), growth), _ROUGH)[0]

        rates, lag, change = respond(loads, three, _ACCURACY)
        # What the solution leaves on its own space is no error of the mesh.
        left = loads - coarse.stiffness(change) - coarse.capacity(rates)
        better = corrected(
            fine,
            self._prolongation,
            finer._replace(load=finer.load - self._injection.transposed(left)),
            starts + change,
            rates,
            growth,
            solve,
        )
        read = self._job.read
        readings = read(starts + change)
        return np.array([readings, read(rates), read_fine(better) - readings, read(lag)])


def _lower_readings(job: Job, lower: System, probes: Array, times: Array) -> Array:
    """Those of the probes and the data with linear elements, at each time. Collective."""
    up, down = (
        interpolation(*pair) for pair in itertools.permutations([lower.space, job.system.space])
    )
    loads, *values = probes.swapaxes(0, 1)
    probes = np.stack([up.transposed(loads), *map(down, values)], axis=1)
    starts, loads = _forcings(lower, probes, has_data=True)

    def readings(time: float) -> Array:
        respond = _responder(lower, time, None)
        change = respond(loads, lambda states: states(np.array([time]), None), _ACCURACY)[0]
        return job.read(up(starts + change))

    return np.array([*map(readings, times)])


def _extrapolation(previous: Array, latest: Array, degree: int) -> Array:
    """For each probe, its whole error over the part that the next degree removes.

    Args:
        previous, latest: What the last degree and the next one add to the readings.
    """
    before, after = (np.linalg.norm(each, axis=(0, 2))[:, None] for each in (previous, latest))
    # At worst, as at the tip of a crack, the error falls as 1 / degree².
    left = np.minimum(_SLOWING * after / (before + 1e-300), (degree / (degree + 1)) ** 2)
    return 1 / (1 - left)


def _fits(job: Job) -> bool:
    comm = job.system.comm
    need = comm.allreduce(enriched_bytes(job.system), MPI.MAX)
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


def _forcings(system: System, probes: Array, has_data: bool) -> Forcing:
    """One row per probe, and then one for the initial and boundary data if there are any."""
    rows = [system.forcing(*probe) for probe in probes]
    # The data need no solves where there are none.
    rows += [Forcing(system.start, system.data)] if has_data else []
    return Forcing(*map(np.array, zip(*rows, strict=True)))


def _responder(
    system: System, time: float, shift: float | None
) -> Callable[[Array, Callable[[_States], Array], float], Array]:
    """From loads to combinations of their states near this time, to an accuracy in the last."""
    at = np.array([time])
    if not (system.has_flow or system.steady):
        return lambda loads, combined, accuracy: responses(
            system,
            loads,
            shift or best_shift(at, None),
            lambda rates: combined(partial(response, rates)),
            accuracy,
        )
    evolution = Evolution(system, at, None, shift=shift, accuracy=_ACCURACY)

    def respond(loads: Array, combined: Callable[[_States], Array], accuracy: float) -> Array:
        weights = combined(evolution.coefficients_for).T[:, :, None, None]
        return sum(map(np.multiply, weights, evolution.terms(loads)), np.zeros(1))

    return respond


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
