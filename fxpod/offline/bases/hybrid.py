"""basis="hybrid": the adjoint modes, followed by the user's sources."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fxpod.arrays import Array
from fxpod.forward.sources import upwinded
from fxpod.offline.bases import adjoint
from fxpod.offline.bases.common import Basis, Job, gram, in_batches, integrals
from fxpod.reduced.model.data import Reduction, factored


def basis(job: Job) -> Basis:
    """Collective."""
    # A bad source should be refused before the long part of the work.
    loads = np.vstack(list(job.loads()))
    general = adjoint.basis(job)
    tested = upwinded(job.system, loads, job.sources.values())
    responses = in_batches(job.system, "sources", job.observation.readings, tested)
    modes, reduction = joined(job, general.modes, general.reduction, loads, responses)
    return general._replace(modes=modes, reduction=reduction)


def joined(
    job: Job, general_modes: Array, general: Reduction, loads: Array, responses: Array
) -> tuple[Array, Reduction]:
    """Φ and its reduction, with the sources after the general modes. Collective."""
    system, sources = job.system, job.system.solve_mass(loads)
    rest = responses - responses @ general.patterns.T @ general.patterns
    rest /= np.maximum(np.linalg.norm(responses, axis=1, keepdims=True), 1e-300)
    _, values, directions = np.linalg.svd(rest, full_matrices=False)
    added = directions[values > 1e-8]
    added = factored(added - added @ general.patterns.T @ general.patterns)[0]
    patterns = np.vstack([general.patterns, added])
    modes = np.vstack([general_modes, sources])
    mass_gram = gram(system, modes, system.mass)
    # The sources' strengths are independent in the prior, each on the scale of its own norm.
    norms = np.diag(np.diag(mass_gram)[-len(sources) :])
    return modes, replace(
        general,
        basis="hybrid",
        patterns=patterns,
        coupling=np.hstack(
            [np.pad(general.coupling, ((0, len(added)), (0, 0))), patterns @ responses.T]
        ),
        penalty_gram=scipy.linalg.block_diag(general.penalty_gram, norms),
        mass_gram=mass_gram,
        totals=np.append(general.totals, integrals(system, sources)),
        names=list(job.sources),
    )
