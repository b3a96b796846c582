"""Which sensor took each reading, and when."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.model.data import Layout
from fxpod.reduced.statistics.findings import Reading
from fxpod.reduced.statistics.neighbours import Neighbours

Value = TypeVar("Value")

# From this many readings per sensor, residuals are judged along time alone.
_LONG_SERIES = 32
_OF_LAYOUTS: WeakKeyDictionary[Layout, "Sampling"] = WeakKeyDictionary()


class Sampling:
    """The readings of a constant model as a vector, or those of a log as (times, sensors).

    Attributes:
        positions: Of each sensor.
        all_sensors, all_times: Of all readings, missing ones too. They broadcast to `shape`.
        used: The flat indices of the readings that are present; None for all.
        count: How many those are.
    """

    def __init__(
        self, positions: Array, sensors: Indices, times: Array | None, used: Indices | None = None
    ) -> None:
        self.positions, self.all_sensors, self.all_times = positions, sensors, times
        self.shape = sensors.shape if times is None else np.broadcast(sensors, times).shape
        self.used, self.count = used, math.prod(self.shape) if used is None else len(used)
        self._derived: dict[Callable, Any] = {}

    @classmethod
    def of(cls, layout: Layout) -> "Sampling":
        """Of a constant model. It is kept, and with it all that was derived from it."""
        if layout not in _OF_LAYOUTS:
            firsts = np.unique(layout.sensor_of, return_index=True)[1]
            _OF_LAYOUTS[layout] = cls(layout.sensors[firsts], layout.sensor_of, layout.times)
        return _OF_LAYOUTS[layout]

    @classmethod
    def of_log(cls, positions: Array, times: Array) -> "Sampling":
        return cls(positions, np.arange(len(positions)), times[:, None])

    def only(self, used: Indices | None) -> "Sampling":
        if used is None and self.used is None:
            return self
        return Sampling(self.positions, self.all_sensors, self.all_times, used)

    def derived(self, make: Callable[["Sampling"], Value]) -> Value:
        """make(self), made once."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def pick(self, values: Any) -> Any:
        """From (..., *shape) to (..., count)."""
        if len(self.shape) > 1:
            values = values.reshape(*values.shape[:-2], math.prod(self.shape))
        return values if self.used is None else values[..., self.used]

    def spread(self, picked: Array, missing: float = math.nan) -> Array:
        """The inverse of `pick`, for one set of readings."""
        if self.used is None:
            return picked.reshape(self.shape)
        values = np.full(math.prod(self.shape), missing, dtype=float)
        values[self.used] = picked
        return values.reshape(self.shape)

    def row(self, index: int) -> int:
        """The flat index among all readings, for one among those that are present."""
        return int(index if self.used is None else self.used[index])

    def index(self, row: int) -> int:
        """The inverse of `row`."""
        return row if self.used is None else int(np.searchsorted(self.used, row))

    def reading(self, index: int) -> Reading:
        if len(self.shape) == 1 or self.all_times is None:
            return Reading(self.row(index))
        moment, sensor = divmod(self.row(index), self.shape[1])
        return Reading(sensor, float(self.all_times[moment, 0]))

    @cached_property
    def sensor_of(self) -> Indices:
        return self.pick(np.broadcast_to(self.all_sensors, self.shape))

    @cached_property
    def times(self) -> Array | None:
        if self.all_times is None:
            return None
        return self.pick(np.broadcast_to(self.all_times, self.shape))

    @property
    def has_series(self) -> bool:
        """Whether a sensor may have several readings."""
        return len(self.positions) < math.prod(self.shape)

    @cached_property
    def is_long_log(self) -> bool:
        return len(self.shape) > 1 and self.shape[0] > _LONG_SERIES

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.positions[self.sensor_of], self.times)
