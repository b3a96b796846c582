"""Named places where no sensor is."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.equation import ReducedEquation


@dataclass(frozen=True, eq=False)
class Probes:
    """Linear functionals of u.

    Attributes:
        rows: Each probe's value, and then each shape's candidates for its peak. They act on the
            coordinates of the reduced equation; in a model without one, on (w, 1).
        counts: Of each probe's candidates; 0 for a point.
        errors: The mesh's and the step's errors at each probe, as the factors of its signal, of
            that signal's rate of change, and of 1. The shape is (3, mesh or step, probes).
    """

    SHAPES: ClassVar = {"rows": "PW", "errors": "32K"}

    names: list[str]
    counts: list[int]
    rows: Array
    errors: Array

    def __post_init__(self) -> None:
        sizes = len(self.counts), self.errors.shape[-1], len(self.rows) - sum(self.counts)
        if set(sizes) != {len(self.names)}:
            raise ValueError("its probes do not agree with their names")

    @property
    def shapes(self) -> dict[int, slice]:
        """For each probe that is a shape, the rows of its candidates."""
        ends = (len(self.names) + np.cumsum(self.counts)).tolist()
        return {k: slice(ends[k] - count, ends[k]) for k, count in enumerate(self.counts) if count}

    def hottest(self, values: Array) -> list[int]:
        """Given the value of each row: the probes' own rows, and then that of each shape's peak."""
        peaks = (rows.start + int(values[rows].argmax()) for rows in self.shapes.values())
        return [*range(len(self.names)), *peaks]

    @property
    def owners(self) -> list[int]:
        """The probe of each entry of `hottest`."""
        return [*range(len(self.names)), *self.shapes]

    def entries(self, values: Array | list, stds: Array | list) -> dict[str, dict]:
        """As users get them, from one value and one std for each entry of `hottest`."""
        found = {name: {"value": values[k], "std": stds[k]} for k, name in enumerate(self.names)}
        for place, k in enumerate(self.shapes, len(self.names)):
            found[self.names[k]] |= {"peak": values[place], "peak_std": stds[place]}
        return found

    def of_strengths(
        self, equation: ReducedEquation, values: Array, time: float, dt: float | None
    ) -> "Probes":
        """Acting on constant (w, 1), at these parameters and this time."""
        equation = replace(equation, sensors=self.rows, lags=None)
        if math.isinf(time):
            return replace(self, rows=equation.steady_readings(values))
        return replace(self, rows=equation.at(values, dt).step_readings(np.array([time]))[0])
