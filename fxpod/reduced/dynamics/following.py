"""Live tracking: the Kalman filter, a row at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, as_array, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.reduced.calibration.belief import parameters
from fxpod.reduced.dynamics import log
from fxpod.reduced.dynamics.smoothing import BROAD
from fxpod.reduced.dynamics.stepping import modal_factors, transitions
from fxpod.reduced.dynamics.tracking import probes_of, recovered_names
from fxpod.reduced.dynamics.walk import Prior, Walk, steady_states
from fxpod.reduced.dynamics.weights import checked_weights
from fxpod.reduced.model_data import ModelData

# Before the first row a source may move the readings by this many noise levels.
_DIFFUSE = 1e5
# The gain is kept while the gaps stay within this factor of those that it was found for.
_JITTER = 1.3
# The gain is settled when a row changes it by less than this times (rows so far)².
_SETTLED = 1e-11


@dataclass(slots=True, eq=False, repr=False)
class Latest:
    """The sources at the last row's time `t`, from the readings so far.

    Attributes:
        names, totals: Of the recovered sources: the name, and ∫ of the shape.
        values, variances: Of each one's strength, and last of the total.
    """

    t: float
    names: list[str]
    totals: Array
    values: Array
    variances: Array

    @property
    def strengths(self) -> dict[str, dict[str, float]]:
        """Each recovered source's "value", "std" and "total"."""
        columns = self.values.tolist(), np.sqrt(self.variances).tolist(), self.totals.tolist()
        return {
            name: {"value": value, "std": std, "total": value * total}
            for name, value, std, total in zip(self.names, *columns, strict=False)
        }

    @property
    def total(self) -> float:
        return float(self.values[-1])

    @property
    def total_std(self) -> float:
        return math.sqrt(self.variances[-1])

    def summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("t", "strengths", "total", "total_std")}

    def __repr__(self) -> str:
        return f"<fxpod.Latest: t = {self.t:g}, total {self.total:.4g} ± {self.total_std:.2g}>"


def stacked(rows: Sequence[Latest]) -> Array:
    """For each row: total, total_std, then each source's value, std and total."""
    count = len(rows[0].names)
    values, stds = np.array([row.values for row in rows]), np.sqrt([row.variances for row in rows])
    each = values[:, :count], stds[:, :count], values[:, :count] * rows[0].totals[:count]
    return np.c_[values[:, -1], stds[:, -1], np.stack(each, axis=2).reshape(len(rows), 3 * count)]


class Follower:
    """Follows the sources as rows come in. It comes from `Model.follow`."""

    def __init__(self, data: ModelData, noise: Any, lam: Any, initial: Any, bias: Any) -> None:
        self._data, self._sensors, self._lam = data, len(data.layout.sensors), lam
        log.equation_of(data)
        if noise is None or isinstance(lam, str):
            raise InputError(
                "follow cannot look ahead, so it needs numbers for noise and lam; take them from "
                "a history of an earlier log: follow(noise=history.noise, lam=history.lam)"
            )
        if not isinstance(lam, Mapping) and not hasattr(lam, "weights"):
            checked_weights(lam, [], 1)
        self._noise = log.per_sensor(noise, "noise", self._sensors)
        self._bias, self._initial = (
            log.per_sensor(bias, "bias", self._sensors),
            log.checked_start(initial),
        )
        self._filters: list[Filter] = []
        self._t = -math.inf

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """Each uncertain parameter's "value" and "std"; empty for a model with none."""
        return parameters(self._data.equation, self._data.belief)

    def update(self, t: float, readings: Any, known: Mapping[str, float] | None = None) -> Latest:
        """Take in one row, with NaN for a missing reading. A refused row changes nothing.

        `known` has a number for every signal and known source, the same names in every row.
        """
        known, readings = known or {}, as_array(readings, "readings").reshape(-1)
        if (type(t) is not float and not is_number(t)) or not self._t < t < math.inf:
            raise InputError(f"t must be a number after {self._t:.12g}, not {printable(repr(t))}")
        if len(readings) != self._sensors:
            raise InputError(f"expected {self._sensors} readings, not {len(readings)}")
        missing = None if math.isfinite(readings @ readings) else np.isnan(readings)
        if missing is not None and np.isinf(readings).any():
            raise InputError(f"the reading of sensor {np.isinf(readings).argmax()} is infinite")
        if self._filters:
            inputs = self._inputs(known)
            for each in self._filters:
                each.predict(t - self._t, inputs)
        else:
            self._begin(float(t), readings, known)
        self._t, (centre, *others) = float(t), self._filters
        values, variances = centre.correct(readings, missing), centre.variances
        for each in others:
            variances = variances + (each.correct(readings, missing) - values) ** 2 / len(others)
        return Latest(self._t, self._names, centre.totals, values, variances)

    def _inputs(self, known: Mapping[str, float]) -> Array:
        if not isinstance(known, Mapping) or known.keys() != self._columns.keys():
            wanted = listing(self._columns) or "nothing"
            raise InputError(f"known must hold what it held in the first row: {wanted}")
        inputs = self._blank.copy()
        for name, value in known.items():
            if not is_number(value) or not math.isfinite(value):
                raise InputError(f"known['{printable(name)}'] must be a finite number")
            inputs[self._columns[name]] = value
        return inputs

    def _begin(self, t: float, readings: Array, known: Mapping[str, float]) -> None:
        data, belief, equation = self._data, self._data.belief, log.equation_of(self._data)
        log.checked_times([t], from_zero=self._initial is None)
        (inputs,), unknown = log.checked_inputs(data, known, 1)
        self._columns = dict(zip(known, log.input_columns(data, known)[0], strict=True))
        self._names, self._blank = recovered_names(data, unknown), np.eye(len(inputs))[-1]
        weights = checked_weights(self._lam, self._names, len(unknown))
        shared, horizon = not data.reduction.names, float(equation.time_scales[1])
        assert weights is not None
        diffuse = weights[1] / horizon if shared else _DIFFUSE**-2
        weights[0] = np.where(np.isnan(weights[0]), diffuse, weights[0])
        scales, noise = log.sensor_weights(self._noise, self._sensors)
        assert noise is not None
        prior, filters = Prior(noise, noise**2 / weights, shared), []
        for shares in [np.empty(0)] if belief is None else [belief.shares, *belief.draws]:
            values = equation.values(shares)
            space = equation.at(values, data.dt)
            walk = Walk(space, unknown, horizon, self._bias, prior.curved, shared)
            probes = probes_of(data, unknown, equation.gains(values))
            filters.append(Filter(walk, prior, noise / scales, probes, unknown))
            filters[-1].begin(t, readings, inputs, self._initial)
        self._filters = filters


class Filter:
    """The filter of one state space.

    The mean always takes the exact step. The covariance, which costs far more, rests once the
    gain has settled, until the gap or the set of working sensors changes.
    """

    def __init__(
        self, walk: Walk, prior: Prior, noise: Array, probes: Array, unknown: Indices
    ) -> None:
        self._walk, self._prior, self._noise, self._space = walk, prior, noise, walk.space
        self.totals, inputs = probes[-1, unknown], walk.space.drive.shape[1]
        self._of_inputs = np.pad(probes, ((0, 0), (0, inputs - probes.shape[1])))
        self._probes = walk.observing(np.zeros((len(probes), walk.y.stop)), self._of_inputs)
        # The known inputs ride behind the joint state, so that one product gives all outputs.
        self._output = np.hstack([walk.output, walk.space.feedthrough])
        self._report = np.hstack([self._probes, self._of_inputs])
        self._drive = np.hstack(
            [walk.observing(walk.space.drift * 0, walk.space.drive), walk.space.drive]
        )[:, walk.w.start :]
        self._gain, self.variances = np.zeros(walk.output.T.shape), np.ones(len(probes))
        self._gap = self._usual = math.nan
        self._rows, self._settled, self._missing = 0, False, b""

    def begin(self, t: float, readings: Array, inputs: Array, initial: str | None) -> None:
        walk, space = self._walk, self._space
        steady = steady_states(space, initial) if initial else None
        (decay,), (hold,), _ = transitions(space, np.array([0.0 if initial else t]))
        self._state = np.append(np.zeros(walk.size), inputs)
        self._state[walk.y] = (
            decay @ space.start + hold @ inputs if steady is None else steady @ inputs
        )
        misfit = np.nan_to_num(readings - self._output @ self._state)
        reach = BROAD * max(np.abs(misfit).max(), 100 * self._prior.noise)
        root = walk.start(self._prior, 0.0 if initial else t, initial, reach)
        self._covariance = root @ root.T

    def predict(self, gap: float, inputs: Array) -> None:
        walk, state, space = self._walk, self._state, self._space
        if not abs(gap - self._gap) < 1e-7 * gap:
            find = transitions if space.rates is None else modal_factors
            self._gap, self._step = gap, [part[0] for part in find(space, np.array([gap]))]
        (decay, hold, ramp), y, before = self._step, state[walk.y], state[walk.w.start :].copy()
        state[walk.size :] = inputs
        if walk.curved:
            state[walk.w] += gap * state[walk.slopes]
        rise = state[walk.w.start :] - before
        if space.rates is None:
            y[:] = decay @ y + hold @ self._as_inputs(before) + ramp @ self._as_inputs(rise)
        else:
            y[:] = decay * y + hold * (self._drive @ before) + ramp * (self._drive @ rise)
        if not 1 / _JITTER < gap / self._usual < _JITTER:
            self._usual, self._rows, self._settled = gap, 0, False
            (self._advance,), rises = walk.steps(np.array([gap]))
            kicks = walk.kicks(np.array([gap]), rises, self._prior)[0]
            self._added = kicks @ kicks.T

    def correct(self, readings: Array, missing: Any) -> Array:
        """The quantities, after this row's readings."""
        innovation, pattern = readings - self._output @ self._state, b""
        if missing is not None:
            innovation[missing], pattern = 0, missing.tobytes()
        if pattern != self._missing:
            self._missing, self._rows, self._settled = pattern, 0, False
        if not self._settled:
            self._riccati(np.ones(len(readings), bool) if missing is None else ~missing)
        self._state[: self._walk.size] += self._gain @ innovation
        return self._report @ self._state

    def _riccati(self, seen: Any) -> None:
        P, H = self._covariance, self._walk.output * (seen / self._noise)[:, None]
        if not math.isnan(self._usual):
            P = self._advance @ P @ self._advance.T + self._added
        HP = H @ P
        gain = np.linalg.solve(HP @ H.T + np.eye(len(H)), HP).T
        # Joseph's form, which stays positive after a diffuse start.
        P = P - gain @ HP
        P = P - (P @ H.T - gain) @ gain.T
        self._covariance, gain = (P + P.T) / 2, gain / self._noise
        variances = ((self._probes @ P) * self._probes).sum(axis=1).clip(1e-300)
        if self._rows:
            change = np.abs(gain - self._gain).max(axis=1) / np.abs(gain).max(axis=1).clip(1e-300)
            most = max(
                change[self._walk.w].max(initial=0), np.abs(variances / self.variances - 1).max()
            )
            self._settled = bool(seen.any()) and most < _SETTLED * self._rows**2
        self._gain, self.variances, self._rows = gain, variances, self._rows + 1

    def _as_inputs(self, tail: Array) -> Array:
        """All inputs, from the part of the state that follows y."""
        walk = self._walk
        inputs = tail[walk.size - walk.w.start :].copy()
        inputs[walk.sources] = tail[: len(walk.sources)] / walk.gains
        return inputs
