"""The map from loads to readings, and its transpose."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import Array, as_array, sparse_rows
from fxpod.errors import InputError
from fxpod.fem.places import Places, is_named
from fxpod.fem.sensors import OutsideError, require_same_everywhere
from fxpod.forward.evolution import Evolution
from fxpod.forward.system import Forcing, System
from fxpod.parallel.failure import together


class Schedule:
    """Where and when the readings are taken. Making one is collective.

    Attributes:
        positions, times: One per reading, as given; `times` is None if all are at `final_time`.
        names: One per reading, if the sensors have names. Those are each read at all `times`.
        places, sensors, moments: The distinct places, what reads them, and the distinct times.
        place_of, moment_of: For each reading, its index among those.
    """

    def __init__(self, system: System, sensors: Any, times: Any, final_time: float | None) -> None:
        places = Places.of(system.space, sensors)
        with together(system.comm, "times"):
            if is_named(sensors) and times is not None:
                each, rows = as_array(times, "times").ravel(), np.arange(len(places.positions))
                places, times = places.rows(np.tile(rows, len(each))), each.repeat(len(rows))
            self.positions, self.names, count = (
                places.positions,
                places.names,
                len(places.positions),
            )
            self.times = _checked_times(times, count, final_time)
        require_same_everywhere(system.comm, self.times, "times")
        if self.times is None:
            self.moments, self.moment_of = np.array([final_time]), np.zeros(count, dtype=int)
            first = self.place_of = np.arange(count)
        else:
            self.moments, self.moment_of = np.unique(self.times, return_inverse=True)
            _, first, place_of = np.unique(places.keys, True, True, axis=0)
            self.place_of = place_of.ravel()
        self.final_time = final_time or float(self.moments[-1])
        self.places = places.rows(first)
        try:
            self.sensors = self.places.sensors(system.space)
        except OutsideError as error:
            raise OutsideError(int(first[error.row]), error.reason, error.label) from None

    def __len__(self) -> int:
        return len(self.positions)


class Observation:
    """readings = offset + `readings(loads)`. Its methods are collective.

    Args:
        settings: For `Evolution`.
    """

    def __init__(
        self, system: System, schedule: Schedule, dt: float | None, **settings: Any
    ) -> None:
        self.system, self.schedule, self._dt = system, schedule, dt
        self.evolution = Evolution(system, schedule.moments, dt, **settings)

    def coarsened(self, accuracy: float) -> "Observation":
        """The same map to a lower accuracy, which takes fewer solves."""
        return Observation(self.system, self.schedule, self._dt, accuracy=accuracy)

    def readings(self, loads: Array) -> Array:
        """One row of readings per load, on every rank."""
        schedule, evolution = self.schedule, self.evolution
        if schedule.times is None:
            return schedule.sensors.read(evolution.states(loads))
        readings = np.zeros((len(loads), len(schedule)))
        for weights, term in zip(evolution.coefficients.T, evolution.terms(loads), strict=True):
            readings += (
                weights[schedule.moment_of] * schedule.sensors.read(term)[:, schedule.place_of]
            )
        return readings

    def adjoint(self, weights: Array) -> Array:
        """The transpose of `readings`: one adjoint state per row of weights."""
        schedule, evolution = self.schedule, self.evolution.adjoint
        if schedule.times is None:
            return evolution.states(schedule.sensors.spread(weights))

        def load_of_term(j: int) -> Array:
            entries = evolution.coefficients[schedule.moment_of, j, None]
            by_place = sparse_rows(entries, schedule.place_of, schedule.sensors.count)
            return schedule.sensors.spread(weights @ by_place)

        return evolution.summed(load_of_term)

    def of(self, forcing: Forcing) -> Array:
        """The readings of one forcing alone."""
        return self.starts(forcing.start[None])[0] + self.readings(forcing.load[None])[0]

    def starts(self, starts: Array) -> Array:
        """The readings of states that do not change."""
        return self.schedule.sensors.read(starts)[:, self.schedule.place_of]

    def offset(self) -> Array:
        """The readings with no source: the answer to the initial and boundary data."""
        system, offset = self.system, self.starts(self.system.start[None])[0]
        if not system.has_data:
            return offset
        forced = Observation(system.forced, self.schedule, self._dt) if system.forced else self
        return offset + forced.readings(system.data[None])[0]


def _checked_times(times: Any, count: int, final_time: float | None) -> Array | None:
    if times is None:
        if final_time is None:
            raise InputError("give the problem its T, or the readings their times")
        return None
    if final_time == math.inf:
        raise InputError("a steady problem (T = inf) has no times; leave out T or the times")
    values = as_array(times, "times").copy()
    if values.shape != (count,):
        raise InputError(
            f"times must hold one time per row of sensors, {count}, not {values.shape}"
        )
    wrong = ~np.isfinite(values) | (values < 0)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"times must be finite and not negative, but row {row} has {values[row]:g}"
        )
    if not values.any():
        raise InputError("all times are 0, before the source has had any effect")
    if final_time is not None and values.max() > final_time * (1 + 1e-9):
        raise InputError(
            f"the time {values.max():g} is after T = {final_time:g}; raise T or leave it out"
        )
    return values
