"""basis="sources": the user's own sources as modes."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.observation import Observation
from fxpod.forward.system import System
from fxpod.offline.bases.common import Basis, Job, gram, integrals
from fxpod.offline.progress import report
from fxpod.parallel.blocks import total
from fxpod.reduced.model_data import Reduction, factored


def basis(job: Job) -> Basis:
    """Collective."""
    system = job.system
    modes, responses = respond(job.observation, job.loads(), smooth=True)
    patterns, coupling = factored(responses)
    reduction = Reduction(
        basis="sources",
        patterns=patterns,
        coupling=coupling,
        penalty_gram=gram(system, modes, job.settings.penalty.matrix(system)),
        mass_gram=gram(system, modes, system.mass),
        totals=integrals(system, modes),
        eigenvalues=np.linalg.svd(coupling, compute_uv=False) ** 2 / patterns.shape[1],
        names=list(job.sources),
        tail=0.0,
        tolerance=0.0,
    )
    return Basis(modes, reduction, job.observation.offset())


def respond(
    observation: Observation, batches: Iterable[Array], smooth: bool
) -> tuple[Array, Array]:
    """The sources as nodal values, and their readings."""
    system = observation.system
    fields, responses = [], []
    for loads in batches:
        report(system.comm, f"solving for {len(loads)} sources")
        responses.append(observation.readings(loads))
        projections = system.solve_mass(loads)
        fields.append(_without_ripples(system, loads, projections) if smooth else projections)
    return np.vstack(fields), np.vstack(responses)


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
