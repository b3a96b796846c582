"""The prior and the noise that make the readings likeliest.

Each variance is multiplied by (the energy of its kicks) / (the degrees of freedom that they
take), which is 1 where the evidence is greatest: the iteration of MacKay, Fellner and Schall.
"""

import math

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.dynamics.augmented import Prior, responses
from fxpod.reduced.dynamics.grid import typical_gap
from fxpod.reduced.dynamics.log import Log, sensor_weights
from fxpod.reduced.dynamics.smoothing import BROAD, Smoother, by_kind
from fxpod.reduced.model.state_space import StateSpace

# Degrees of freedom that each variance keeps. At 0 a source that varies too little to prove it
# would be called constant, with a bar to match.
_DOUBT = 0.5
# Less is kept for w where w' walks too, which already guards against that.
_DOUBT_BESIDE = 0.15
# The least noise, as a share of the signal. Below it rounding errors would take over.
QUIETEST = 1e-5
_MOST_STEPS = 40
_SETTLED = 0.03
# A longer log starts from the choice for its first eighth, and ends sooner.
_LONG_LOG, _LOOSER = 8000, 8


def choose(
    space: StateSpace,
    log: Log,
    shared: bool = False,
    *,
    curved: bool = True,
    weights: Array | None = None,
) -> Prior:
    """The prior by the evidence.

    Args:
        curved: Let the slopes walk as well as the strengths.
        weights: noise² / `Prior.variances`, where the user has fixed them; NaN for the others.
    """
    m = len(log.unknown)
    weights = np.full((3, m), np.nan) if weights is None else weights.copy()
    if not curved or shared:
        weights[2] = np.where(np.isnan(weights[2]), np.inf, weights[2])
    curved = bool((weights[2] != np.inf).any())
    smoother = Smoother(space, log, curved, shared, trial=True)
    noise = sensor_weights(log.noise, smoother.seen.shape[1])[1]
    size = max(smoother.reach, noise or 0, 1e-9 * np.nanmax(np.abs(log.readings))) or 1.0
    span = max(log.times[-1] - log.origin, typical_gap(log.times))
    level = (
        BROAD * size * smoother.augmented.gains / responses(space, log.unknown, span, shared)
    ) ** 2
    broad = level / np.array([[1], [span], [span**3]])

    free = np.isnan(weights)
    free[0] &= shared
    start = Prior(max(smoother.roughness, 10 * QUIETEST * size), broad * [[1], [1e-3], [1]], shared)
    if len(log.times) > _LONG_LOG and free.any() and smoother.seen[: _LONG_LOG // 8].any():
        early = choose(space, log.head(len(log.times) // 8), shared, curved=curved, weights=weights)
        start = Prior(early.noise, np.where(free, early.variances, broad), shared)
    logs = np.log(np.append(start.variances, (noise or start.noise) ** 2))
    moving = np.append(free, noise is None)

    def prior_at(logs: Array) -> Prior:
        chosen, square = np.exp(logs[:-1]).reshape(3, m), math.exp(logs[-1])
        variances = np.where(np.isnan(weights), chosen, square / weights)
        return Prior(math.sqrt(square), variances, shared)

    doubt = np.full(len(logs), _DOUBT)
    doubt[m : 2 * m] = _DOUBT_BESIDE if smoother.augmented.curved else _DOUBT
    targets, last, pace, assumed = None, 0 * logs, np.ones(len(logs)), smoother.roughness
    settled = _SETTLED * (_LOOSER if len(log.times) > _LONG_LOG else 1)
    for _ in range(_MOST_STEPS if moving.any() else 0):
        prior = prior_at(logs)
        if noise is None and prior.noise < assumed / 4:
            smoother, assumed = Smoother(space, log, curved, shared, True, prior.noise), prior.noise
        # The states that were dropped matter too little to the search to correct for them.
        smoother.exact = smoother.grid.exact
        smoother.factor(prior)
        targets = smoother.targets(smoother.signal, targets, cycles=1)
        energy, freedom = _balance(smoother, targets)
        # The doubt draws a variance that the readings say nothing of toward the broad one.
        share = np.append(prior.variances / (prior.variances + broad), 0.5)
        ratio = (energy + doubt * (1 - share)) / (freedom + doubt * share + 1e-100)
        step = np.log(ratio + 1e-100) * moving
        step[-1] = max(step[-1], 2 * math.log(QUIETEST * size) - logs[-1]) * moving[-1]
        # A variance that has few degrees of freedom is not worth knowing closely.
        left = (step / np.maximum(1, 3 / np.sqrt(freedom + _DOUBT)))[moving]
        if np.mean(left**4) < settled**4:
            return prior_at(logs + step)
        pace = np.where(step * last > 0, np.minimum(1.5 * pace, 6), np.maximum(pace / 3, 0.7))
        pace[-1] = min(pace[-1], 1.5)
        logs, last = logs + np.clip(pace * step, -3, 3), step
    return prior_at(logs)


def _balance(smoother: Smoother, targets: Array) -> tuple[Array, Array]:
    """The energy and the degrees of freedom of each variance, and last of the noise."""
    augmented, kinds, prior = smoother.augmented, smoother.grid.kinds, smoother.prior
    n, m = augmented.size, len(augmented.sources)
    z, (gammas, labels) = smoother.solve(targets), smoother.chain.covariances()
    first, kicks = smoother.first[:, :m], smoother.process_noise
    energies = (by_kind(kicks.transpose(0, 2, 1), kinds[:-1], z[1:, n:]) ** 2).sum(axis=0)
    freedoms = np.bincount(kinds) @ (-gammas[:-1, n:, n:] @ kicks * kicks).sum(axis=1)
    of_start = (z[0, n:] @ first) ** 2, (-gammas[-1, n:, n:] @ first * first).sum(axis=0)
    misfit = np.nansum((smoother.signal - smoother.explained(z)) ** 2 * smoother.precisions)
    of_noise = misfit / prior.noise**2, smoother.seen.sum() - smoother.freedom(gammas, labels)

    def table(start: Array, steps: Array, noise: float) -> Array:
        rows = np.array([start, steps[:m], steps[m:].reshape(2 * augmented.curved, m).sum(axis=0)])
        return np.maximum(np.append(rows @ np.ones((m, m)) if prior.shared else rows, noise), 0)

    return table(of_start[0], energies, of_noise[0]), table(of_start[1], freedoms, of_noise[1])
