"""basis="sources" and basis="hybrid": the user's own sources as modes."""

from collections.abc import Iterable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.linalg

from fxpod.arrays import Array
from fxpod.fem.linalg import total
from fxpod.fem.observation import Observation
from fxpod.fem.system import System
from fxpod.offline.basis import Basis, factored, gram, integrals
from fxpod.offline.progress import report
from fxpod.offline.settings import Settings
from fxpod.reduced.data import Reduction


def sources_basis(
    observation: Observation, names: list[str], loads: Iterable[Array], settings: Settings
) -> Basis:
    """Collective."""
    system = observation.system
    modes, responses = _respond(observation, loads, smooth=True)
    patterns, coupling = factored(responses)
    reduction = Reduction(
        basis="sources",
        patterns=patterns,
        coupling=coupling,
        penalty_gram=gram(system, modes, settings.penalty.matrix(system)),
        mass_gram=gram(system, modes, system.mass),
        totals=integrals(system, modes),
        eigenvalues=np.linalg.svd(coupling, compute_uv=False) ** 2 / patterns.shape[1],
        names=names,
        tail=0.0,
        tolerance=0.0,
    )
    return Basis(modes, reduction)


def hybrid_basis(
    observation: Observation, names: list[str], loads: Iterable[Array], adjoint: Basis
) -> Basis:
    """The adjoint modes, followed by the sources. Collective."""
    system, general = observation.system, adjoint.reduction
    sources, responses = _respond(observation, loads, smooth=False)
    rest = responses - responses @ general.patterns.T @ general.patterns
    rest /= np.maximum(np.linalg.norm(responses, axis=1, keepdims=True), 1e-300)
    _, values, directions = np.linalg.svd(rest, full_matrices=False)
    added = directions[values > 1e-8]
    added = factored(added - added @ general.patterns.T @ general.patterns)[0]
    patterns = np.vstack([general.patterns, added])
    modes = np.vstack([adjoint.modes, sources])
    mass_gram = gram(system, modes, system.mass)
    # The sources' strengths are independent in the prior, each on the scale of its own norm.
    norms = np.diag(np.diag(mass_gram)[-len(names) :])
    reduction = replace(
        general,
        basis="hybrid",
        patterns=patterns,
        coupling=np.hstack(
            [np.pad(general.coupling, ((0, len(added)), (0, 0))), patterns @ responses.T]
        ),
        penalty_gram=scipy.linalg.block_diag(general.penalty_gram, norms),
        mass_gram=mass_gram,
        totals=integrals(system, modes),
        names=names,
    )
    return Basis(modes, reduction)


def _respond(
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
