"""POD with a flow, whose matrices are not symmetric: the snapshots, and the Galerkin solver."""

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.evolution import Evolution
from fxpod.forward.observation import Schedule
from fxpod.forward.system import System
from fxpod.offline.progress import report
from fxpod.offline.snapshots.clock import Clock
from fxpod.offline.snapshots.incremental import IncrementalPod
from fxpod.parallel.blocks import agreed, inner, recombined, subtract
from fxpod.parallel.memory import require_memory
from fxpod.reduced.model.galerkin import Galerkin
from fxpod.reduced.model.state_space import StateSpace, solved_for_rate

# A Gram matrix resolves its eigenvalues down to about this share of the largest.
_RESOLVED = 1e-13
_TERMS_AT_ONCE = 16


def flow_snapshots(system: System, loads: Array, clock: Clock, accuracy: float) -> IncrementalPod:
    """The snapshots of a block of loads, each a sum of the same few terms. Collective.

    The final states are tracked.
    """
    comm, (count, owned) = system.comm, loads.shape
    report(comm, f"snapshots of {count} sources")
    evolution = Evolution(
        system,
        np.array([clock.final_time]),
        clock.dt,
        shift=clock.shift,
        accuracy=accuracy,
        profiles=clock.profiles,
    )
    # Fewer mixtures of the terms have the same covariance as a source's snapshots.
    left, values, right = agreed(comm, np.linalg.svd, evolution.coefficients, False)
    rank = int((values > 0.1 * accuracy * values[0]).sum())
    mixing, last = values[:rank, None] * right[:rank], left[-1, :rank]
    what = f"the POD of {count} sources on {system.space.size:,} unknowns"
    need = 8 * (2 * rank + _TERMS_AT_ONCE) * count * system.space.size
    require_memory(comm, need, what, "use a coarser mesh")
    system.expect(count * mixing.shape[1])
    mixtures, waiting = np.zeros((rank, loads.size)), np.empty((_TERMS_AT_ONCE, loads.size))
    for j, term in enumerate(evolution.terms(system.weighted(loads))):
        row = j % _TERMS_AT_ONCE
        waiting[row] = term.ravel()
        if row + 1 == _TERMS_AT_ONCE or j + 1 == mixing.shape[1]:
            subtract(mixtures, -mixing[:, j - row : j + 1], waiting[: row + 1])
    mixtures = mixtures.reshape(rank * count, owned)

    # Each source on its own scale, so that a weak one keeps its digits.
    gram = inner(comm, mixtures, system.mass(mixtures))
    sizes = np.tile(np.sqrt(gram.diagonal().reshape(rank, count).sum(axis=0)), rank)
    squares, vectors = agreed(comm, np.linalg.eigh, gram / np.outer(sizes, sizes))
    kept = squares > max(_RESOLVED, accuracy**2) * squares[-1]
    roots, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    coordinates = sizes[:, None] * vectors * roots
    finals = np.tensordot(last, coordinates.reshape(rank, count, -1), 1)
    basis = recombined((vectors / roots).T / sizes, mixtures)
    return IncrementalPod(comm, system.mass, [basis], coordinates, finals)


def flow_readings(galerkin: Galerkin, schedule: Schedule, dt: float | None, steady: bool) -> Array:
    """The (readings, modes) for each mode as the source, solved within the modes."""
    sensors, loads = galerkin.sensors, galerkin.loads
    if steady:
        return sensors @ np.linalg.solve(galerkin.stiffness, loads)
    shapes, inverse, A = solved_for_rate(galerkin.capacity, galerkin.stiffness)
    space = StateSpace(A, None, inverse @ loads, np.zeros(len(A)), shapes, 0 * shapes, sensors, dt)
    readings = np.empty_like(sensors)
    for moment, states in enumerate(space.step_states(schedule.moments)):
        rows = schedule.moment_of == moment
        readings[rows] = space.output[rows] @ states
    return readings
