"""basis="adjoint": the leading singular vectors of the map from sources to readings."""

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.penalty import Representers
from fxpod.offline.bases.common import Basis, Job, gram, in_batches, integrals
from fxpod.offline.bases.probes import NEGLIGIBLE, Range, Series, find_range
from fxpod.offline.snapshots.compression import truncate
from fxpod.parallel.blocks import agreed, inner, orthonormalise
from fxpod.reduced.model_data import Reduction

# By default: at least the first many modes, and up to the second while the spectrum falls slowly.
_DEFAULT_MODES = (300, 600)
_DEFAULT_TOL = 3e-4
_FEW_PROBES = 1500
# Where modes are left out anyway: the accuracy in time to find the range, and then the modes.
_ACCURACIES = (1e-4, 1e-8)


def basis(job: Job) -> Basis:
    """Collective."""
    observation, settings = job.observation, job.settings
    system, schedule = observation.system, observation.schedule
    representers = Representers(system, settings.penalty)
    # A range finder costs about two adjoint solves per mode, so up to here one per sensor wins.
    few = 2 * (settings.modes or _DEFAULT_MODES[0])
    if schedule.sensors.count <= few:
        series = Series(observation)
        if series.count <= max(_FEW_PROBES, few):
            probes, states = series.probes_and_states()
            return _decompose(job, representers, Range(probes, 0.0), states)

    everything = min(len(schedule), system.space.size)
    if settings.tol is not None:
        wanted = (1, settings.modes or everything)
    else:
        wanted = (settings.modes,) * 2 if settings.modes else _DEFAULT_MODES
    least, most = (min(count + max(10, count // 8), everything) for count in wanted)
    sketch, final = (
        observation if least == everything else observation.coarsened(each) for each in _ACCURACIES
    )
    found = find_range(
        sketch,
        representers,
        least,
        most,
        _DEFAULT_TOL if settings.tol is None else settings.tol / 2,
    )
    states = in_batches(system, "adjoint solves", final.adjoint, found.probes)
    return _decompose(job, representers, found, states)


def _decompose(job: Job, representers: Representers, found: Range, states: Array) -> Basis:
    """The SVD of the probes' sensitivities, in the penalty's norm."""
    system, settings = job.system, job.settings
    probes, span = found.probes, in_batches(system, "modes", representers, states)
    floor = NEGLIGIBLE * representers.typical_norm(span)
    span = orthonormalise(system.comm, span, representers.product, floor)
    coupling = in_batches(
        system, "modes", lambda rows: inner(system.comm, system.mass(rows), span), states
    )
    left, values, right = agreed(system.comm, np.linalg.svd, coupling, False)
    values = values[values > NEGLIGIBLE * values[0]]
    squares = values**2
    # The singular values beyond those found fall at least as fast as 1/k.
    unfound = min(found.missed * squares.sum(), len(squares) * squares[-1])
    count = truncate(squares, settings.tol or 0.0, unfound)
    if found.missed and settings.tol is None and not settings.modes:
        count = count * 8 // 9  # the last vectors of a random range are rough
    count = min(count, settings.modes or count)
    modes = right[:count] @ span
    identity = np.eye(count)
    reduction = Reduction(
        basis="adjoint",
        patterns=left[:, :count].T @ probes,
        coupling=np.diag(values[:count]),
        penalty_gram=identity,
        mass_gram=gram(system, modes, system.mass) if settings.penalty.length else identity,
        totals=integrals(system, modes),
        eigenvalues=squares / probes.shape[1],
        names=[],
        tail=float((squares[count:].sum() + unfound) / (squares.sum() + unfound)),
        tolerance=0.0,
    )
    return Basis(modes, reduction, job.observation.offset())
