"""basis="pod": the offline half of Algorithm 1 of Wang, Zhang and Zhang."""

import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from fxpod.arrays import Array
from fxpod.forward.observation import Observation, Schedule
from fxpod.forward.system import System
from fxpod.offline.bases.common import Basis, Job, gram, integrals
from fxpod.offline.snapshots.compression import merged, snapshot_eigenproblem, truncate
from fxpod.offline.snapshots.lanczos import lanczos_snapshots
from fxpod.offline.snapshots.sampling import Clock, Snapshots
from fxpod.parallel.blocks import agreed
from fxpod.reduced.model_data import Reduction, factored
from fxpod.reduced.response import response

# The share of the truncation's error that merging batches of sources may take.
_MERGING_SHARE = 1e-3


def basis(job: Job) -> Basis:
    """Algorithm 1, up to the Galerkin solver. Collective."""
    system, schedule, settings = job.system, job.schedule, job.settings
    clock = Clock(schedule.final_time, job.dt, settings.quotients)
    snapshots = collect_snapshots(system, job.loads(), clock, settings.tol or 0.0)
    eigenvalues, vectors = snapshot_eigenproblem(system, snapshots)
    count = truncate(eigenvalues, settings.tol or 0.0, snapshots.dropped)
    kept = vectors[: min(count, settings.modes or count)]
    modes = orthonormal(system, snapshots.combine(kept))
    patterns, coupling = factored(galerkin_readings(system, schedule, clock.dt, modes))

    identity = np.eye(len(modes))
    length = settings.penalty.length
    roughness = length**2 * gram(system, modes, system.laplacian) if length else 0
    left_out = eigenvalues[len(modes) :].sum() + snapshots.dropped
    reduction = Reduction(
        basis="pod",
        patterns=patterns,
        coupling=coupling,
        penalty_gram=identity + roughness,
        mass_gram=identity,
        totals=integrals(system, modes),
        eigenvalues=eigenvalues / (clock.count * len(snapshots.finals)),
        names=[],
        tail=float(left_out / (eigenvalues.sum() + snapshots.dropped)),
        tolerance=_worst_final_error(snapshots, kept),
    )
    # The offset shares the snapshots' factorisation, unless early times need another.
    shift = clock.shift if schedule.times is None else None
    return Basis(modes, reduction, Observation(system, schedule, job.dt, shift=shift).offset())


def collect_snapshots(
    system: System, loads: Iterable[Array], clock: Clock, tol: float
) -> Snapshots:
    """The snapshots of all sources, accurate enough for a truncation at `tol`. Collective."""
    accuracy = min(max(1e-4 * math.sqrt(tol), 1e-8), 1e-6)
    batches = (lanczos_snapshots(system, batch, clock, accuracy) for batch in loads)
    return merged(system, batches, _MERGING_SHARE * tol)


def orthonormal(system: System, modes: Array) -> Array:
    """Modes that are orthonormal to some digits, made so to rounding. Collective."""
    root = agreed(system.comm, np.linalg.cholesky, gram(system, modes, system.mass))
    return np.linalg.inv(root) @ modes


def galerkin_readings(system: System, schedule: Schedule, dt: float | None, modes: Array) -> Array:
    """S_pod: the readings for each mode as the source, solved within the modes. Collective."""
    stiffness, capacity = (
        gram(system, modes, system.stiffness),
        gram(system, modes, system.capacity),
    )
    rates, shapes = scipy.linalg.eigh(stiffness, capacity)
    at_sensors = (shapes.T @ schedule.sensors.read(modes))[:, schedule.place_of]
    return shapes @ (at_sensors * response(rates, schedule.moments, dt).T[:, schedule.moment_of])


def _worst_final_error(snapshots: Snapshots, kept: Array) -> float:
    """The largest relative error of a training source's last state, projected on the modes."""
    captured = ((snapshots.finals @ kept.T) ** 2).sum(axis=1) / snapshots.final_squares
    return math.sqrt(max(1 - captured.min(), 0))
