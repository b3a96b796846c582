"""basis="hybrid": the adjoint modes, followed by the user's sources."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fxpod.offline.bases import adjoint
from fxpod.offline.bases.common import Basis, Job, gram, integrals
from fxpod.offline.bases.sources import respond
from fxpod.reduced.model_data import factored


def basis(job: Job) -> Basis:
    """Collective."""
    system, names = job.system, list(job.sources)
    # A bad source should be refused before the long part of the work.
    loads = list(job.loads())
    general_modes, general, offset = adjoint.basis(job)
    sources, responses = respond(job.observation, loads, smooth=False)
    rest = responses - responses @ general.patterns.T @ general.patterns
    rest /= np.maximum(np.linalg.norm(responses, axis=1, keepdims=True), 1e-300)
    _, values, directions = np.linalg.svd(rest, full_matrices=False)
    added = directions[values > 1e-8]
    added = factored(added - added @ general.patterns.T @ general.patterns)[0]
    patterns = np.vstack([general.patterns, added])
    modes = np.vstack([general_modes, sources])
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
    return Basis(modes, reduction, offset)
