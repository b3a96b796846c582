"""A log of readings and known inputs, and the checks of what a user passes as one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, Mask, as_array, positive
from fxpod.errors import InputError, listing, printable, unknown
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.equation import ReducedEquation
from fxpod.reduced.statistics.observations import Observations, observations_of
from fxpod.reduced.statistics.sampling import Sampling

STARTS = ("steady", "unknown")
# A later log has at least this share of the noise that a calibration found.
_AS_NOISY = 0.8


class Discrepancy(NamedTuple):
    """The model's slow error at each sensor: its standard deviations, and its time constant."""

    stds: Array
    time: float


@dataclass(frozen=True, eq=False)
class Log:
    """Observations as (times, sensors), and the inputs that are known.

    Attributes:
        inputs: All inputs at `times`, with 0 in the columns of the `unknown` sources.
        horizon: The model's longest time scale, at which a source's response is measured.
        step: A spacing of the history that is coarser than the log's.
        held: The inputs that keep their value until the next row.
        discrepancy, least_noise: What a calibration found of the model's error and of the noise.
    """

    times: Array
    observations: Observations
    inputs: Array
    unknown: Indices
    horizon: float
    initial: str | None = None
    step: float | None = None
    held: Mask | None = None
    discrepancy: Discrepancy | None = None
    least_noise: float = 0.0

    @property
    def readings(self) -> Array:
        return self.observations.values

    @cached_property
    def seen(self) -> Mask:
        return ~np.isnan(self.readings)

    @cached_property
    def precisions(self) -> Array:
        """The squared weights: one per sensor if that will do, and else one per reading."""
        weights = self.observations.weights
        if weights is None:
            return np.ones(self.readings.shape[1])
        table = self.observations.sampling.spread(weights**2, 0)
        highest = table.max(axis=0)
        return highest if ((table == highest) | ~self.seen).all() else table

    @property
    def origin(self) -> float:
        """The time at which the initial state holds."""
        return float(self.times[0]) if self.initial else 0.0

    def head(self, rows: int) -> "Log":
        times, inputs = self.times[:rows], self.inputs[:rows]
        return replace(self, times=times, observations=self.observations.head(rows), inputs=inputs)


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
    hold: Any = None,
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
    sampling = Sampling.of_log(data.layout.sensors, times)
    observations = observations_of(data, sampling, readings, noise, bias)
    inputs, sought = checked_inputs(data, known, len(times))
    return Log(
        *(times, observations, inputs, sought, float(equation.time_scales[1]), initial),
        step=None if step is None else positive(step, "step"),
        held=checked_hold(data, hold, known),
        discrepancy=discrepancy_of(data),
        least_noise=_AS_NOISY * ((data.posterior and data.posterior.noise) or 0),
    )


def discrepancy_of(data: ModelData) -> Discrepancy | None:
    """As a calibration found it."""
    found = data.posterior
    if found is None or found.discrepancy is None or not found.correlation_time:
        return None
    return Discrepancy(found.discrepancy, found.correlation_time)


def recovered_names(data: ModelData, unknown: Any) -> list[str]:
    """Empty for a field."""
    return [data.reduction.names[source] for source in unknown if data.reduction.names]


def input_names(data: ModelData) -> list[str | None]:
    """Of each column of the inputs. A field's modes and the constant have none."""
    modes = len(data.reduction.totals) - len(data.reduction.names)
    return [*[None] * modes, *data.reduction.names, *equation_of(data).signals, None]


def checked_hold(data: ModelData, hold: Any, known: Any) -> Mask | None:
    """Which inputs are held. They must be among those `known`."""
    if hold is None:
        return None
    held, names = (
        [hold] if isinstance(hold, str) or not np.iterable(hold) else [*hold],
        input_names(data),
    )
    for name in held:
        if not isinstance(name, str) or name not in names:
            raise InputError(f"hold: {unknown('source or signal', name, filter(None, names))}")
        if name not in (known or {}):
            raise InputError(
                f"hold is for known inputs, and '{printable(name)}' is sought; give it in known, "
                "or use sharp=True for an unknown source that switches"
            )
    return np.array([name in held for name in names]) if held else None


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
    if times is None:
        raise InputError("give times, one for each row of the readings")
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
