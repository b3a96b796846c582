"""basis="pod" for an initial value: the snapshots are the training fields themselves.

Their later states lie outside those few modes, so the readings come from the full equation.
"""

import numpy as np

from fxpod.offline.bases.common import Basis, Job, in_batches
from fxpod.offline.bases.pod import Validation, leading_modes, pod_reduction
from fxpod.offline.snapshots.incremental import IncrementalPod
from fxpod.parallel.blocks import inner, total

# Directions below this share of a batch's norm are the error of the mass matrix's solver.
_ROUNDING = 1e-9


def basis(job: Job) -> Basis:
    """Collective."""
    system, validation = job.system, Validation(job)
    whole = IncrementalPod(system.comm, system.mass)
    for loads in job.loads():
        fields, batch = system.solve_mass(loads), IncrementalPod(system.comm, system.mass)
        batch.add([fields], _ROUNDING * float(total(system.comm, np.vdot(fields, loads))) ** 0.5)
        batch.tracked = inner(system.comm, loads, np.vstack(batch.basis))
        validation.note(loads, batch)
        whole.merge(batch)
    eigenvalues, kept, modes = leading_modes(job, whole)
    tested = system.weighted(system.mass(modes))
    readings = in_batches(system, "reading the modes", job.observation.readings, tested)
    tolerance = validation.worst_error(whole.tracked @ kept.T)
    reduction = pod_reduction(job, whole, eigenvalues, modes, readings, 1, tolerance)
    return Basis(modes, reduction, job.observation.offset(), **validation.fields(job.observation))
