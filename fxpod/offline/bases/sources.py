"""basis="sources": the user's own sources as modes."""

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.observation import Observation
from fxpod.forward.sources import upwinded
from fxpod.forward.system import System
from fxpod.offline.bases.common import Basis, Job, gram, integrals
from fxpod.offline.progress import report
from fxpod.offline.training import source_batches
from fxpod.parallel.blocks import total
from fxpod.reduced.model.data import Reduction, factored
from fxpod.study.shapes import BoundaryValue
from fxpod.study.symbols import parts_of


def basis(job: Job) -> Basis:
    """Collective."""
    system, observation = job.system, job.observation
    modes, responses, sources = [], [], [*job.sources.values()]
    for loads, fixed in source_batches(system, job.sources):
        report(system.comm, f"solving for {len(loads)} sources")
        modes.append(source_modes(system, loads, fixed))
        responses.append(respond(observation, upwinded(system, loads, sources), fixed))
        del sources[: len(loads)]
    return Basis(
        *named_reduction(job, np.vstack(modes), np.vstack(responses)), observation.offset()
    )


def named_reduction(job: Job, modes: Array, responses: Array) -> tuple[Array, Reduction]:
    """Φ and its reduction, from `source_modes` and each one's readings. Collective."""
    system, (patterns, coupling) = job.system, factored(responses)
    penalty_gram = gram(system, modes, job.settings.penalty.matrix(system))
    mass_gram = gram(system, modes, system.mass)
    # A boundary value has a size, for the penalty, but is no part of f.
    modes[
        [isinstance(parts_of(each.field)[0].field, BoundaryValue) for each in job.sources.values()]
    ] = 0
    return modes, Reduction(
        basis="sources",
        patterns=patterns,
        coupling=coupling,
        penalty_gram=penalty_gram,
        mass_gram=mass_gram,
        totals=integrals(system, modes),
        eigenvalues=np.linalg.svd(coupling, compute_uv=False) ** 2 / patterns.shape[1],
        names=list(job.sources),
        tail=0.0,
        tolerance=0.0,
    )


def respond(observation: Observation, loads: Array, fixed: dict[int, Array]) -> Array:
    """The readings of a batch of sources. Collective."""
    loads, starts = (
        loads.copy() if fixed else loads,
        np.zeros((len(loads), len(observation.schedule))),
    )
    for row, values in fixed.items():
        start, loads[row] = observation.system.forcing(loads[row], values)
        starts[row] = observation.starts(start[None])
    return starts + observation.readings(loads)


def source_modes(system: System, loads: Array, fixed: dict[int, Array]) -> Array:
    """A batch of sources as nodal values. Collective."""
    modes = _without_ripples(system, loads, system.solve_mass(loads))
    for row, values in fixed.items():
        modes[row] = values
    return modes


def _without_ripples(system: System, loads: Array, projections: Array) -> Array:
    """Lump the mass for a source of one sign whose L² projection rings, as at a jump.

    That keeps its sign and its integral. Quadratic elements have no positive lumped mass.
    """
    if system.space.degree > 1:
        return projections
    signs = np.sign(total(system.comm, loads.sum(axis=1)))[:, None]
    signed = signs * projections
    extremes = np.array([part.max(axis=1, initial=0) for part in (-signs * loads, -signed, signed)])
    system.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    rings = (extremes[0] <= 0) & (extremes[1] > 0.02 * extremes[2])
    projections[rings] = loads[rings] / system.node_volumes
    return projections
