"""basis="pod": the offline half of Algorithm 1 of Wang, Zhang and Zhang."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.linalg

from fxpod.arrays import Array
from fxpod.forward.observation import Observation, Schedule
from fxpod.forward.system import System
from fxpod.offline.bases.common import Basis, Job, gram, integrals
from fxpod.offline.snapshots.clock import Clock
from fxpod.offline.snapshots.flow import flow_readings, flow_snapshots
from fxpod.offline.snapshots.incremental import IncrementalPod, truncate
from fxpod.offline.snapshots.lanczos import lanczos_snapshots
from fxpod.parallel.blocks import agreed, inner, total
from fxpod.reduced.model.build_errors import ModelErrors
from fxpod.reduced.model.data import Reduction, factored
from fxpod.reduced.model.galerkin import Galerkin
from fxpod.reduced.model.propagator import response

# The share of the truncation's error that merging batches of sources may take.
_MERGING_SHARE = 1e-3
# The snapshots are too inexact for eigenvalues below this share of the largest.
_SPURIOUS = 1e-14
# At most this many sources, evenly spread over the list, stand for the family in the error bars.
_VALIDATED = 32


def basis(job: Job) -> Basis:
    """Algorithm 1, up to the Galerkin solver. Collective."""
    system, schedule, settings = job.system, job.schedule, job.settings
    clock = Clock(schedule.final_time, job.dt, settings.quotients)
    validation = Validation(job)
    snapshots = collect_snapshots(system, job.loads(), clock, settings.tol or 0.0, validation.note)
    eigenvalues, kept, modes = leading_modes(job, snapshots)
    galerkin = projected(system, schedule, modes)
    readings = galerkin_readings(system, schedule, clock.dt, galerkin)
    tolerance = validation.worst_error(snapshots.tracked @ kept.T)
    reduction = pod_reduction(job, snapshots, eigenvalues, modes, readings, clock.count, tolerance)
    # The offset shares the snapshots' factorisation, unless early times need another.
    shift = clock.shift if schedule.times is None else None
    observation = Observation(system, schedule, job.dt, shift=shift)
    return Basis(
        modes, reduction, observation.offset(), galerkin=galerkin, **validation.fields(observation)
    )


def leading_modes(job: Job, snapshots: IncrementalPod) -> tuple[Array, Array, Array]:
    """The spectrum, and the coordinates and the nodal values of the modes kept. Collective."""
    eigenvalues, vectors = snapshots.spectrum()
    eigenvalues = eigenvalues[eigenvalues > _SPURIOUS * eigenvalues[0]]
    count = truncate(eigenvalues, job.settings.tol or 0.0, snapshots.dropped)
    kept = vectors[: min(count, job.settings.modes or count)]
    return eigenvalues, kept, orthonormal(job.system, snapshots.combine(kept))


def pod_reduction(
    job: Job,
    snapshots: IncrementalPod,
    eigenvalues: Array,
    modes: Array,
    readings: Array,
    per_source: int,
    tolerance: float,
) -> Reduction:
    """From each mode's readings, and the number of snapshots `per_source`. Collective."""
    system, length, identity = job.system, job.settings.penalty.length, np.eye(len(modes))
    patterns, coupling = factored(readings)
    roughness = length**2 * gram(system, modes, system.laplacian) if length else 0
    left_out = eigenvalues[len(modes) :].sum() + snapshots.dropped
    return Reduction(
        basis="pod",
        patterns=patterns,
        coupling=coupling,
        penalty_gram=identity + roughness,
        mass_gram=identity,
        totals=integrals(system, modes),
        eigenvalues=eigenvalues / (per_source * len(snapshots.tracked)),
        names=[],
        tail=float(left_out / (eigenvalues.sum() + snapshots.dropped)),
        tolerance=tolerance,
    )


def collect_snapshots(
    system: System, loads: Iterable[Array], clock: Clock, tol: float, note: Callable | None = None
) -> IncrementalPod:
    """The snapshots of all sources, accurate enough for a truncation at `tol`. Collective.

    `note` is shown each batch of loads with its snapshots, before they are compressed.
    """
    accuracy = min(max(1e-4 * math.sqrt(tol), 1e-8), 1e-6)
    take = flow_snapshots if system.has_flow else lanczos_snapshots
    whole, allowance = None, 0.0
    for block in loads:
        batch = take(system, block, clock, accuracy)
        if note:
            note(block, batch)
        # As in hierarchical POD: a batch may lose half its share alone, and half once merged.
        half = 0.5 * _MERGING_SHARE * tol * batch.energy
        if whole is None:
            whole = batch
        else:
            whole.compress(allowance)
            batch.compress(half)
            whole.merge(batch)
        allowance = half
        del batch
    assert whole is not None
    return whole


def orthonormal(system: System, modes: Array) -> Array:
    """Modes that are orthonormal to some digits, made so to rounding. Collective."""
    root = agreed(system.comm, np.linalg.cholesky, gram(system, modes, system.mass))
    return np.linalg.inv(root) @ modes


def projected(system: System, schedule: Schedule, modes: Array) -> Galerkin:
    """The equation within the modes, for sources that are made of them. Collective."""
    sensors = schedule.sensors.read(modes).T[schedule.place_of]
    if not system.has_flow:
        capacity, stiffness = (gram(system, modes, m) for m in (system.capacity, system.stiffness))
        return Galerkin(capacity, stiffness, np.eye(len(modes)), sensors)
    images = system.capacity(modes), system.stiffness(modes), system.weighted(system.mass(modes))
    capacity, stiffness, loads = (inner(system.comm, modes, each) for each in images)
    return Galerkin(capacity, stiffness, loads, sensors)


def galerkin_readings(
    system: System, schedule: Schedule, dt: float | None, galerkin: Galerkin
) -> Array:
    """S_pod: the readings for each mode as the source, solved within the modes. Collective."""
    if system.has_flow:
        return agreed(system.comm, flow_readings, galerkin, schedule, dt, system.steady).T
    rates, shapes = scipy.linalg.eigh(galerkin.stiffness, galerkin.capacity)
    at_sensors = (galerkin.sensors @ shapes).T
    return shapes @ (at_sensors * response(rates, schedule.moments, dt).T[:, schedule.moment_of])


class Validation:
    """Some training sources and their full-order readings, which measure the basis's error."""

    def __init__(self, job: Job) -> None:
        self._job, count = job, len(job.sources)
        self._chosen = np.unique(np.linspace(0, count - 1, _VALIDATED).round().astype(int))
        self._loads: list[Array] = []
        self._readings: list[Array] = []
        self._squares: list[float] = []

    def note(self, loads: Array, snapshots: IncrementalPod) -> None:
        """Collective."""
        rows = self._chosen[(self._chosen >= 0) & (self._chosen < len(loads))]
        self._chosen = self._chosen - len(loads)
        self._loads.append(loads[rows])
        self._squares += list((snapshots.tracked**2).sum(axis=1))
        job = self._job
        if job.schedule.times is None and job.settings.unknown == "source" and len(rows):
            finals = snapshots.combine(snapshots.tracked[rows])
            self._readings.append(self._job.schedule.sensors.read(finals))

    def worst_error(self, projections: Array) -> float:
        """The largest relative error of any source's last state, given its modal coordinates."""
        return math.sqrt(max(1 - ((projections**2).sum(axis=1) / self._squares).min(), 0))

    def fields(self, observation: Observation) -> dict[str, Any]:
        """The `errors` and the `training` of the basis. Collective."""
        system, loads = self._job.system, np.vstack(self._loads)
        readings = np.vstack(self._readings or [observation.readings(system.weighted(loads))])
        totals = total(system.comm, loads.sum(axis=1))
        # Lumping is free, but quadratic elements have no positive lumped mass.
        is_linear = system.space.degree == 1
        return {
            "errors": ModelErrors(training_readings=readings, training_totals=totals),
            "training": loads / system.node_volumes if is_linear else system.solve_mass(loads),
        }
