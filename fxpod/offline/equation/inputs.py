"""The equation's inputs: the sources, then the signals, then a constant 1."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.fem.terms import Term
from fxpod.forward.system import Forcing, System
from fxpod.study.symbols import Parameter, Signal, Symbols, product_at


class Entry(NamedTuple):
    """A vector that acts through one input, times a product of parameters."""

    column: int
    parameters: Symbols
    vector: Array


@dataclass
class Inputs:
    """Each input's loads and fixed values, and the constant's initial values.

    Attributes:
        families: A number for each input. The errors of one family are judged on one scale.
    """

    families: list[int]
    gains: list[dict[Symbols, float]]
    loads: list[Entry]
    values: list[Entry]
    initial: list[Entry]

    @classmethod
    def of_sources(
        cls,
        loads: Array,
        fixed: Mapping[int, Array],
        gains: list[dict[Symbols, float]],
        general: int,
    ) -> "Inputs":
        """The first `general` loads are the modes of one field, and have no `gains`."""
        one: dict[Symbols, float] = {(): 1.0}
        gains = [one] * general + gains
        families = [max(column, general - 1) for column in range(len(loads))]
        inputs = cls(families, gains, [], [], [])
        for column, gain in enumerate(gains):
            entries = inputs.values if column in fixed else inputs.loads
            vector = fixed.get(column, loads[column])
            entries += [
                Entry(column, symbols, vector if factor == 1 else factor * vector)
                for symbols, factor in gain.items()
            ]
        return inputs

    def add_data(self, system: System, signals: list[Signal]) -> None:
        """Append the signals and the constant, which carry the equation's own terms."""
        first, equation = len(self.families), system.equation
        self.families += range(first, first + len(signals) + 1)

        def entries(terms: list[Term]) -> Iterator[Entry]:
            for _, symbols, vector in terms:
                own = [signals.index(each) for each in symbols if isinstance(each, Signal)]
                parameters = tuple(each for each in symbols if isinstance(each, Parameter))
                if system.comm.allreduce(bool(vector.any())):
                    yield Entry(first + min(own, default=len(signals)), parameters, vector)

        self.loads += entries(equation.loads)
        self.values += entries(equation.values)
        self.initial += entries([] if system.steady else equation.initial)

    def forcings(self, system: System, columns: range) -> Forcing:
        """One row for each of some inputs, held at 1. Collective."""
        parts = np.zeros((3, len(columns), system.space.owned))
        for part, entries in zip(parts, (self.loads, self.values, self.initial), strict=True):
            for column, parameters, vector in entries:
                if column in columns:
                    part[column - columns.start] += product_at(parameters, system.values) * vector
        starts, loads = np.zeros_like(parts[0]), parts[0]
        for column in sorted({entry.column for entry in self.values + self.initial} & {*columns}):
            row = column - columns.start
            starts[row], loads[row] = system.forcing(*parts[:, row])
        return Forcing(starts, loads)

    def liftings(self, system: System, shift: float) -> list[Entry]:
        """Smooth fields that carry the fixed values, after the initial values. Collective.

        Less their sum, u is 0 on the fixed nodes.
        """
        jumps = self.values + [entry._replace(vector=-entry.vector) for entry in self.initial]
        liftings = list(self.initial)
        for entry in jumps:
            jump = np.zeros((1, system.space.owned))
            jump[0, system.fixed] = entry.vector[system.fixed]
            if system.comm.allreduce(bool(jump.any())):
                right_side = system.stiffness(jump)
                right_side = (
                    right_side if system.steady else system.capacity(jump) + shift * right_side
                )
                liftings.append(entry._replace(vector=(jump - system.solve(shift, right_side))[0]))
        return liftings
