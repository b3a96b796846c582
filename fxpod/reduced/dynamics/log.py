"""A log of readings and known inputs, and the checks of what a user passes as one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, as_array, positive
from fxpod.errors import InputError, listing, printable, unknown
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.equation import ReducedEquation
from fxpod.reduced.static.options import weighting

STARTS = ("steady", "unknown")


@dataclass(frozen=True, eq=False)
class Log:
    """Readings as (times, sensors), with NaN for a missing one.

    Attributes:
        inputs: All inputs at `times`, with 0 in the columns of the `unknown` sources.
        noise, bias: If given, each sensor's standard deviation, and that of its offset.
        horizon: The model's longest time scale, at which a source's response is measured.
        step: A spacing of the history that is coarser than the log's.
    """

    times: Array
    readings: Array
    inputs: Array
    unknown: Indices
    horizon: float
    initial: str | None = None
    bias: Array | None = None
    noise: Array | None = None
    step: float | None = None

    @property
    def origin(self) -> float:
        """The time at which the initial state holds."""
        return float(self.times[0]) if self.initial else 0.0

    def head(self, rows: int) -> "Log":
        parts = self.times[:rows], self.readings[:rows], self.inputs[:rows]
        return replace(self, times=parts[0], readings=parts[1], inputs=parts[2])


def checked_log(
    data: ModelData,
    readings: Any,
    times: Any,
    known: Any,
    *,
    initial: Any = None,
    bias: Any = None,
    noise: Any = None,
    step: Any = None,
) -> Log:
    equation, sensors = equation_of(data), len(data.layout.sensors)
    times = checked_times(times, from_zero=checked_start(initial) is None)
    readings = np.array(as_array(readings, "readings"))
    if readings.ndim == 1 and sensors == 1:
        readings = readings[:, None]
    if readings.shape != (len(times), sensors):
        raise InputError(
            f"expected readings of shape (times, sensors) = {(len(times), sensors)}, not "
            f"{readings.shape}; NaN marks a missing one"
        )
    if np.isinf(readings).any():
        row, sensor = np.argwhere(np.isinf(readings))[0]
        raise InputError(f"the reading of sensor {sensor} in row {row} is infinite")
    if np.isnan(readings).all():
        raise InputError("all readings are missing")
    inputs, sought = checked_inputs(data, known, len(times))
    return Log(
        *(times, readings, inputs, sought, float(equation.time_scales[1]), initial),
        bias=per_sensor(bias, "bias", sensors),
        noise=per_sensor(noise, "noise", sensors),
        step=None if step is None else positive(step, "step"),
    )


def equation_of(data: ModelData) -> ReducedEquation:
    if not data.varying or data.equation is None:
        raise InputError(
            "this model is for a constant source, so use invert; for a source that varies in "
            "time, build it with varying=True"
        )
    return data.equation


def checked_start(initial: Any) -> str | None:
    if initial is not None and (not isinstance(initial, str) or initial not in STARTS):
        raise InputError(unknown("initial", initial, STARTS))
    return initial


def checked_times(times: Any, from_zero: bool = True) -> Array:
    if np.asarray(times).dtype.kind in "mM":
        raise InputError("times must be numbers in the model's unit of time, not dates or spans")
    times = np.array(as_array(times, "times"))
    if times.ndim != 1 or not len(times):
        raise InputError(f"times must be a list of numbers, not an array of shape {times.shape}")
    if not np.isfinite(times).all():
        raise InputError(f"the time in row {np.isfinite(times).argmin()} is not a finite number")
    if from_zero and times[0] < 0:
        raise InputError(f"times start at {times[0]:g}, before the initial value holds at t = 0")
    if (np.diff(times) <= 0).any():
        row = (np.diff(times) <= 0).argmax() + 1
        raise InputError(
            f"times must increase, but row {row} has {times[row]:.12g} after {times[row - 1]:.12g}"
        )
    return times


def input_columns(data: ModelData, known: Any) -> tuple[list[int], Indices]:
    """The column of each entry of `known`, and those of the sources that it leaves unknown."""
    signals, count = equation_of(data).signals, len(data.reduction.totals)
    names = [*data.reduction.names, *signals]
    first = count - len(data.reduction.names)
    if not isinstance(known, Mapping):
        raise InputError(f"known must map names to values, not {printable(repr(known))}")
    for name in known:
        if name not in names:
            raise InputError(unknown("source or signal", name, names))
    if missing := [name for name in signals if name not in known]:
        raise InputError(f"known must hold every signal, but it lacks {listing(missing)}")
    columns = [first + names.index(name) for name in known]
    return columns, np.setdiff1d(np.arange(count), columns).astype(int)


def checked_inputs(data: ModelData, known: Any, rows: int) -> tuple[Array, Indices]:
    """All inputs as (rows, inputs), and the unknown sources, whose columns are 0."""
    known = {} if known is None else known
    columns, sought = input_columns(data, known)
    inputs = np.zeros((rows, len(data.reduction.totals) + len(equation_of(data).signals) + 1))
    inputs[:, -1] = 1
    for column, (name, given) in zip(columns, known.items(), strict=True):
        label = f"known['{printable(name)}']"
        values = as_array(given, label)
        if values.shape not in ((), (rows,)):
            raise InputError(
                f"{label} must be a number or one per time ({rows}), not shape {values.shape}"
            )
        inputs[:, column] = values
        if not np.isfinite(values).all():
            row = np.isfinite(inputs[:, column]).argmin()
            raise InputError(f"{label} has no finite value in row {row}; fill it in")
    return inputs, sought


def per_sensor(value: Any, name: str, sensors: int) -> Array | None:
    """A standard deviation for each sensor. Only a bias may be 0, and one of all 0 is none."""
    if value is None:
        return None
    sigma = as_array(value, name)
    allowed = np.isfinite(sigma) & (sigma >= 0 if name == "bias" else sigma > 0)
    if sigma.shape not in ((), (sensors,)) or not allowed.all():
        raise InputError(
            f"{name} must be a positive number, or one per sensor ({sensors}), not "
            f"{printable(repr(value))}"
        )
    return np.full(sensors, sigma) if sigma.any() else None


def sensor_weights(noise: Array | None, sensors: int) -> tuple[Array, float | None]:
    """Each sensor's weight, with a mean square of 1, and the noise of a weighted reading."""
    weights, sigma = weighting(noise, sensors, None)
    return np.ones(sensors) if weights is None else weights, sigma
