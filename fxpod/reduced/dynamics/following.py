"""Live tracking, a row at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxpod.arrays import Array, as_array, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.reduced.dynamics import log
from fxpod.reduced.dynamics.augmented import AugmentedSpace, Prior
from fxpod.reduced.dynamics.doubts import gains_and_lags
from fxpod.reduced.dynamics.filtering import Filter
from fxpod.reduced.dynamics.tracking import probes_of, recovered_names
from fxpod.reduced.dynamics.weights import checked_weights
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.parameters import parameters

# Before the first row a source may move the readings by this many noise levels.
_DIFFUSE = 1e5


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
        return parameters(self._data.equation, self._data.posterior)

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
        found, variances = centre.correct(readings, missing), centre.variances
        values = found[0]
        for row in range(1, len(found)):
            variances = variances + found[row] ** 2
        for each in others:
            variances = variances + (each.correct(readings, missing)[0] - values) ** 2 / len(others)
        return Latest(self._t, self._names, self._totals, values, variances)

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
        data, posterior, equation = self._data, self._data.posterior, log.equation_of(self._data)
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
        prior = Prior(noise, noise**2 / weights, shared)
        filters: list[Filter] = []
        for shares in [np.empty(0)] if posterior is None else [posterior.shares, *posterior.draws]:
            values = equation.values(shares)
            space = equation.at(values, data.dt)
            augmented = AugmentedSpace(space, unknown, horizon, self._bias, prior.curved, shared)
            probes = probes_of(data, unknown, equation.gains(values))
            if not filters:
                self._totals = probes[-1, unknown]
            errors = gains_and_lags(data)[: 0 if filters else None]
            filters.append(Filter(augmented, prior, noise / scales, probes, errors))
            filters[-1].begin(t, readings, inputs, self._initial)
        self._filters = filters
