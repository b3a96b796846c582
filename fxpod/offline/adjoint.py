"""basis="adjoint": the leading singular vectors of the map from sources to readings.

A *probe* is a weighted sum of readings, and one adjoint solve gives its sensitivity to any source.
With few sensors the probes span all readings. With many, a randomised range finder picks them.
"""

import numpy as np
import scipy.linalg

from fxpod.arrays import Array, Indices
from fxpod.fem.linalg import agreed, inner
from fxpod.fem.observation import Observation
from fxpod.fem.penalty import Representers
from fxpod.fem.system import System
from fxpod.offline.basis import Basis, gram, in_batches, integrals
from fxpod.offline.compression import truncate
from fxpod.offline.progress import report
from fxpod.offline.settings import Settings
from fxpod.offline.training import BATCH
from fxpod.reduced.data import Reduction

DEFAULT_MODES = 300
# A range finder costs about two adjoint solves per mode, so up to here one per sensor is cheaper.
_FEW_SENSORS = 2 * DEFAULT_MODES
_FEW_PROBES = 1500
_NEGLIGIBLE = 1e-11
# Where modes are left out anyway: the accuracy in time to find the range, and then the modes.
_ACCURACIES = (1e-4, 1e-8)
_TERMS_IN_MEMORY = 2**25


def adjoint_basis(observation: Observation, settings: Settings) -> Basis:
    """Collective."""
    system, schedule = observation.system, observation.schedule
    representers = Representers(system, settings.penalty)
    wanted = settings.modes or (DEFAULT_MODES if settings.tol is None else 2 * BATCH)
    few = _FEW_SENSORS if settings.modes is None else 2 * settings.modes
    if schedule.sensors.count <= few:
        series = _Series(observation)
        if series.count <= max(_FEW_PROBES, few):
            return _decompose(system, representers, *series.probes_and_states(), settings, True)
    while True:
        count = min(wanted + max(10, wanted // 8), len(schedule), system.space.size)
        complete = count in (len(schedule), system.space.size)
        sketch, final = (
            observation if complete else observation.coarsened(each) for each in _ACCURACIES
        )
        probes = _range(sketch, representers, count)
        states = in_batches(system, "adjoint solves", final.adjoint, probes)
        basis = _decompose(system, representers, probes, states, settings, complete, wanted)
        is_met = settings.tol is None or basis.reduction.tail <= settings.tol
        if is_met or complete or settings.modes:
            return basis
        wanted *= 2


def _range(observation: Observation, representers: Representers, count: int) -> Array:
    """Orthonormal probes that span the leading left singular vectors of S: those of S S* Ω."""
    system = observation.system
    random = np.random.default_rng(0).standard_normal((count, len(observation.schedule)))
    fields = in_batches(
        system,
        "finding the modes, 1/2",
        lambda rows: representers(observation.adjoint(rows)),
        random,
    )
    del random
    # Without this, the second half would square the range of the singular values.
    fields = representers.orthonormalised(fields, _NEGLIGIBLE)
    readings = in_batches(
        system,
        "finding the modes, 2/2",
        lambda rows: observation.readings(system.mass(rows)),
        fields,
    )
    return np.ascontiguousarray(scipy.linalg.qr(readings.T, mode="economic", overwrite_a=True)[0].T)


class _Series:
    """Probes that span every reading, from one run of solves per sensor.

    The readings of one sensor are combinations of the same Chebyshev terms, so its probes are
    the left singular vectors of its rows of coefficients: a few dozen, however many its times.
    """

    def __init__(self, observation: Observation) -> None:
        self._observation, schedule = observation, observation.schedule
        order = np.argsort(schedule.place_of, kind="stable")
        self._rows = np.split(order, np.cumsum(np.bincount(schedule.place_of))[:-1])
        self._factors = agreed(observation.system.comm, lambda: list(map(self._factor, self._rows)))
        self.count = sum(len(mixing) for _, mixing in self._factors)

    def _factor(self, rows: Indices) -> tuple[Array, Array]:
        observation = self._observation
        coefficients = observation.evolution.coefficients[observation.schedule.moment_of[rows]]
        left, values, right = np.linalg.svd(coefficients, full_matrices=False)
        kept = values > 10 * _NEGLIGIBLE * values[0]
        return left.T[kept], values[kept, None] * right[kept]

    def probes_and_states(self) -> tuple[Array, Array]:
        system, schedule = self._observation.system, self._observation.schedule
        evolution, places = self._observation.evolution, len(self._rows)
        probes = np.zeros((self.count, len(schedule)))
        states = np.empty((self.count, system.space.owned))
        per_place = evolution.coefficients.shape[1] * system.space.size / system.comm.size
        step, row = int(np.clip(_TERMS_IN_MEMORY / per_place, 1, BATCH)), 0
        for start in range(0, places, step):
            report(system.comm, f"adjoint solves: {start} of {places}")
            deltas = schedule.sensors.spread(np.eye(min(step, places - start), places, start))
            for place, terms in enumerate(np.stack(list(evolution.terms(deltas)), axis=1), start):
                weights, mixing = self._factors[place]
                probes[row : row + len(mixing), self._rows[place]] = weights
                states[row : row + len(mixing)] = mixing @ terms
                row += len(mixing)
        return probes, states


def _decompose(
    system: System,
    representers: Representers,
    probes: Array,
    states: Array,
    settings: Settings,
    complete: bool,
    most: int | None = None,
) -> Basis:
    """The SVD of the probes' sensitivities, in the penalty's norm."""
    span = representers.orthonormalised(
        in_batches(system, "modes", representers, states), _NEGLIGIBLE
    )
    coupling = in_batches(
        system, "modes", lambda rows: inner(system.comm, system.mass(rows), span), states
    )
    left, values, right = agreed(system.comm, np.linalg.svd, coupling, False)
    values = values[values > _NEGLIGIBLE * values[0]]
    squares = values**2
    # The singular values beyond those found fall at least as fast as 1/k.
    unfound = 0.0 if complete or len(values) < len(probes) else len(values) * squares[-1]
    count = truncate(squares, settings.tol or 0.0, unfound)
    count = min(count, settings.modes or (None if complete else most) or count)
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
    return Basis(modes, reduction)
