"""basis="adjoint": the leading singular vectors of the map from sources to readings."""

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.forward.observation import Observation
from fxpod.forward.penalty import Representers
from fxpod.offline.bases.common import Basis, Job, gram, in_batches, integrals
from fxpod.offline.bases.probes import NEGLIGIBLE, Range, Series, find_range
from fxpod.offline.bases.shortcuts import ACCURACY, NearlySteady, OneStep, nearly_steady
from fxpod.offline.progress import report
from fxpod.offline.snapshots.incremental import truncate
from fxpod.offline.training import BATCH
from fxpod.parallel.blocks import agreed, inner, recombined, triangular_factor
from fxpod.parallel.memory import require_memory
from fxpod.reduced.model.data import Reduction

# By default: at least the first many modes, and up to the second while the spectrum falls slowly.
_DEFAULT_MODES = (300, 600)
_DEFAULT_TOL = 3e-4
_FEW_PROBES = 1500
# Where modes are left out anyway, this accuracy in time is enough to find the range.
_SKETCH_ACCURACY = 1e-4
# Finding the slow modes takes about as many solves as it saves on so many probes.
_SHORTCUT_PAYS = 64
_SPURIOUS = 1e-15


def basis(job: Job) -> Basis:
    """Collective."""
    system, schedule, settings = job.system, job.schedule, job.settings
    # A range finder costs about two adjoint solves per mode, so up to here one per sensor wins.
    few = 2 * (settings.modes or _DEFAULT_MODES[0])
    if schedule.sensors.count <= few:
        series = Series(job.observation)
        if series.count <= max(_FEW_PROBES, few):
            _require_room(job, series.count)
            _expect(job.observation, schedule.sensors.count)
            probes, states = series.probes_and_states()
            representers = Representers(system, settings.penalty, expected=series.count)
            return _decompose(job, representers, Range(probes, 0.0), states)

    everything = min(len(schedule), system.space.size)
    if settings.tol is not None:
        wanted = (1, settings.modes or everything)
    else:
        wanted = (settings.modes,) * 2 if settings.modes else _DEFAULT_MODES
    least, most = (min(count + max(10, count // 8), everything) for count in wanted)
    _require_room(job, least)
    representers = Representers(system, settings.penalty, expected=2 * least)
    sketch = job.observation if least == everything else _sketch(job)
    _expect(sketch, 2 * least)
    tol = _DEFAULT_TOL if settings.tol is None else settings.tol / 2
    found = find_range(sketch, representers, least, most, tol)
    final = job.observation if least == everything else _final(job, len(found.probes))
    _expect(final, len(found.probes))
    states = in_batches(system, "adjoint solves", final.adjoint, found.probes)
    return _decompose(job, representers, found, states)


def _has_shortcuts(job: Job) -> bool:
    system = job.system
    is_plain = job.settings.unknown == "source" and not system.steady and not system.has_flow
    return job.schedule.times is None and is_plain


def _sketch(job: Job) -> Observation | OneStep:
    # Heat reaches a distant support in one long step, even where it truly would not.
    if _has_shortcuts(job) and not job.settings.penalty.support:
        return OneStep(job.system, job.schedule)
    return job.observation.coarsened(_SKETCH_ACCURACY)


def _final(job: Job, probes: int) -> Observation | NearlySteady:
    pays = _has_shortcuts(job) and probes >= _SHORTCUT_PAYS
    shortcut = nearly_steady(job.system, job.schedule, job.dt) if pays else None
    return shortcut or job.observation.coarsened(ACCURACY)


def _expect(route: Observation | OneStep | NearlySteady, loads: int) -> None:
    each = route.evolution.coefficients.shape[1] if isinstance(route, Observation) else route.solves
    route.system.expect(loads * each)


def _require_room(job: Job, probes: int) -> None:
    """Each probe has a state, and a weight for every reading on every rank."""
    size, comm = job.system.space.size, job.system.comm
    need = 8 * (probes + 3 * min(probes, BATCH)) * size + 8 * probes * comm.size * len(job.schedule)
    what = f"the adjoint basis of {len(job.schedule):,} readings on {size:,} unknowns"
    require_memory(comm, need, what, "use a coarser mesh, or set fewer modes")


def _decompose(job: Job, representers: Representers, found: Range, states: Array) -> Basis:
    """The SVD of the probes' sensitivities, in the penalty's norm. It overwrites `states`."""
    system, settings, probes = job.system, job.settings, found.probes
    comm, mass = system.comm, representers.mass
    for start in range(0, len(states) if system.weights_loads else 0, BATCH):
        rows = slice(start, start + BATCH)
        states[rows] = system.sensitivities(states[rows], settings.penalty.support)
    # First an orthonormal basis of the states: it spares solves, and has a benign Gram matrix.
    upper = triangular_factor(comm, states, mass.diagonal())
    _, sizes, mixing = agreed(comm, np.linalg.svd, upper)
    if not sizes[0]:
        raise InputError("no sensor responds to any source: all lie where u is fixed")
    rank = int((sizes > 0.1 * NEGLIGIBLE * sizes[0]).sum())
    states = recombined(mixing[:rank] / sizes[:rank, None], states)
    products = np.zeros((rank, rank))
    for start in range(0, rank, BATCH):
        report(comm, f"modes: {start} of {rank}")
        rows = slice(start, start + BATCH)
        loads = mass(states[rows])
        states[rows] = representers(states[rows])
        products[rows, : rows.stop] = inner(comm, loads, states[: rows.stop])
    squares, directions = agreed(comm, np.linalg.eigh, products)
    real = squares > _SPURIOUS * squares[-1]
    roots, directions = np.sqrt(squares[real]), directions[:, real]
    coupling = (mixing[:rank].T * sizes[:rank]) @ (directions * roots)
    left, values, right = agreed(comm, np.linalg.svd, coupling, False)
    values = values[values > NEGLIGIBLE * values[0]]
    squares = values**2
    # The singular values beyond those found fall at least as fast as 1/k.
    unfound = min(found.missed * squares.sum(), len(squares) * squares[-1])
    count = truncate(squares, settings.tol or 0.0, unfound)
    if found.missed and settings.tol is None and not settings.modes:
        count = count * 8 // 9  # the last vectors of a random range are rough
    count = min(count, settings.modes or count)
    modes = (right[:count] / roots) @ directions.T @ states
    identity = np.eye(count)
    reduction = Reduction(
        basis="adjoint",
        patterns=left[:, :count].T @ probes,
        coupling=np.diag(values[:count]),
        penalty_gram=identity,
        mass_gram=gram(system, modes, mass) if settings.penalty.length else identity,
        totals=integrals(system, modes, mass),
        eigenvalues=squares / probes.shape[1],
        names=[],
        tail=float((squares[count:].sum() + unfound) / (squares.sum() + unfound)),
        tolerance=0.0,
    )
    return Basis(modes, reduction, job.observation.offset())
