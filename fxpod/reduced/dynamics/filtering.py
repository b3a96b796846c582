"""The Kalman filter of one state space."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.dynamics.augmented import AugmentedSpace, Prior, steady_states
from fxpod.reduced.dynamics.smoothing import BROAD
from fxpod.reduced.model.propagator import modal_factors
from fxpod.reduced.model.stepping import transitions

# The gain is kept while the gaps stay within this factor of those that it was found for.
_JITTER = 1.3
# The gain is settled when a row changes it by less than this times (rows so far)².
_SETTLED = 1e-11


class Filter:
    """The mean takes each step exactly. The covariance, which costs far more, rests once the gain
    has settled, until the gap or the set of working sensors changes.

    The state's first row is the mean. Each other row filters one of the model's `errors`, which is
    a (gain, lag) of each sensor. The known inputs ride behind the joint state.
    """

    def __init__(
        self, augmented: AugmentedSpace, prior: Prior, noise: Array, probes: Array, errors: Array
    ) -> None:
        self._augmented, self._prior, self._noise, space = augmented, prior, noise, augmented.space
        inputs = np.eye(space.B.shape[1])
        as_inputs = np.hstack([augmented.observing(0 * space.B.T, inputs), inputs])
        self._as_inputs = as_inputs[:, augmented.w.start :].T.copy()
        self._drive = self._as_inputs @ space.B.T
        self._report = (probes @ as_inputs[: probes.shape[1]]).T.copy()
        self._output = np.hstack([augmented.output, space.feedthrough]).T.copy()
        self._gains, self._lags = errors.transpose(1, 0, 2).copy()
        self._gain, self.variances = np.zeros((len(noise), augmented.size)), np.ones(len(probes))
        self._gap, self._usual = math.inf, math.nan
        self._rows, self._settled, self._missing = 0, False, b""

    def begin(self, t: float, readings: Array, inputs: Array, initial: str | None) -> None:
        augmented, space, t = self._augmented, self._augmented.space, 0.0 if initial else t
        steady = steady_states(space, initial) if initial else None
        (decay,), (hold,), _ = transitions(space, np.array([t]))
        self._state = np.zeros((1 + len(self._gains), augmented.size + len(inputs)))
        mean = self._state[0]
        mean[augmented.y] = (
            decay @ space.start + hold @ inputs if steady is None else steady @ inputs
        )
        mean[augmented.size :] = inputs
        self._at_rest = self._expected = mean @ self._output
        misfit = np.abs(np.nan_to_num(readings - self._at_rest)).max()
        root = augmented.start(
            self._prior, t, initial, BROAD * max(misfit, 100 * self._prior.noise)
        )
        self._covariance = root @ root.T

    def predict(self, gap: float, inputs: Array) -> None:
        augmented, state, space = self._augmented, self._state, self._augmented.space
        if not abs(gap - self._gap) < 1e-7 * gap:
            find = (
                transitions if space.rates is None else lambda s, g: modal_factors(s.rates, g, s.dt)
            )
            self._gap, self._step = gap, [part[0].T for part in find(space, np.array([gap]))]
        (decay, hold, ramp), y, tail = (
            self._step,
            state[:, augmented.y],
            state[:, augmented.w.start :],
        )
        before, state[0, augmented.size :] = tail.copy(), inputs
        if augmented.curved:
            state[:, augmented.w] += gap * state[:, augmented.slopes]
        if space.rates is None:
            held, rise = before @ self._as_inputs, (tail - before) @ self._as_inputs
            y[:] = y @ decay + held @ hold + rise @ ramp
        else:
            held, rise = before.dot(self._drive), (tail - before).dot(self._drive)
            y[:] = decay * y + hold * held + ramp * rise
        if not 1 / _JITTER < gap / self._usual < _JITTER:
            self._usual, self._rows, self._settled = gap, 0, False
            (self._advance,), rises = augmented.steps(np.array([gap]))
            kicks = augmented.process_noise(np.array([gap]), rises, self._prior)[0]
            self._added = kicks @ kicks.T

    def correct(self, readings: Array, missing: Any) -> Array:
        """The probes after this row's readings: their mean, then their error from each cause."""
        innovations, pattern = self._state.dot(self._output), b""
        if len(innovations) > 1:
            before, self._expected = self._expected, innovations[0].copy()
            innovations[1:] -= self._gains * (self._expected - self._at_rest)
            innovations[1:] -= self._lags * ((self._expected - before) / self._gap)
        innovations[0] -= readings
        if missing is not None:
            innovations[:, missing], pattern = 0, missing.tobytes()
        if pattern != self._missing:
            self._missing, self._rows, self._settled = pattern, 0, False
        if not self._settled:
            self._riccati(np.ones(len(readings), bool) if missing is None else ~missing)
        self._state[:, : self._augmented.size] -= innovations.dot(self._gain)
        return self._state.dot(self._report)

    def _riccati(self, seen: Any) -> None:
        augmented, P = self._augmented, self._covariance
        H, probes = augmented.output * (seen / self._noise)[:, None], self._report[: augmented.size]
        if not math.isnan(self._usual):
            P = self._advance @ P @ self._advance.T + self._added
        HP = H @ P
        gain = np.linalg.solve(HP @ H.T + np.eye(len(H)), HP)
        # Joseph's form, which stays positive after a diffuse start.
        P = P - gain.T @ HP
        P = P - (P @ H.T - gain.T) @ gain
        self._covariance, gain = (P + P.T) / 2, gain / self._noise[:, None]
        variances = (P @ probes * probes).sum(axis=0).clip(1e-300)
        if self._rows and seen.any():
            new, old = gain[:, augmented.w], self._gain[:, augmented.w]
            changes = np.abs(new - old).max(axis=0) / np.abs(new).max(axis=0).clip(1e-300)
            most = np.append(changes, np.abs(variances / self.variances - 1)).max()
            self._settled = most < _SETTLED * self._rows**2
        self._gain, self.variances, self._rows = gain, variances, self._rows + 1
