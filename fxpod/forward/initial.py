"""The system whose unknown is the initial value.

An initial value u₀ acts as the load C u₀ for an instant, so its state is the time derivative of
that under the constant load C u₀. Only the load and the function of the rates differ from a source.
"""

import math
from collections.abc import Iterable
from typing import Any

from fxpod.arrays import Array
from fxpod.errors import InputError, listing, unknown
from fxpod.fem.laws import laws_in
from fxpod.fem.support import Support
from fxpod.forward.observation import Observation, Schedule
from fxpod.forward.sources import flux_in, source_forcing
from fxpod.forward.system import System
from fxpod.reduced.model.data import UNKNOWNS
from fxpod.reduced.model.propagator import decay
from fxpod.study.shapes import BoundaryValue
from fxpod.study.symbols import parts_of, symbols_in


class InitialSystem(System):
    """It shares the matrices and the solvers of `forced`, which answers for the problem's data."""

    response = staticmethod(decay)

    def __init__(self, forced: System) -> None:
        vars(self).update(vars(forced))
        self.forced, self.weights_loads = forced, True

    def weighted(self, loads: Array, support: Support | None = None) -> Array:
        """C u₀ from ∫ u₀ w."""
        if self.uniform_capacity and not self.is_upwinded:
            return self.uniform_capacity * loads
        return self.capacity(self.solve_mass(loads))

    def sensitivities(self, states: Array, support: Support | None = None) -> Array:
        if self.uniform_capacity and not self.is_upwinded:
            return self.uniform_capacity * states
        return self.solve_mass(self.capacity.transposed(states))


def system_for(name: Any, system: System, schedule: Schedule, fields: Iterable[Any] = ()) -> System:
    """The system for the `unknown` that a user names. `fields` are its parts and its support."""
    if not isinstance(name, str) or name not in UNKNOWNS:
        raise InputError(unknown("kind of unknown", name, UNKNOWNS))
    if name == "source":
        return system
    if math.isinf(schedule.final_time):
        raise InputError("a steady state has forgotten its initial value; give a finite T or times")
    if not schedule.moments[0]:
        raise InputError("unknown='initial' needs readings after t = 0; leave out those at 0")
    shapes = [part.field for field in fields for part in parts_of(field)]
    if any(flux_in(shape) is not None or isinstance(shape, BoundaryValue) for shape in shapes):
        raise InputError("an initial value lies inside the domain; give no shape on its boundary")
    return InitialSystem(system)


def require_constant_coefficients(system: System, fields: Iterable[Any], varying: Any) -> None:
    if laws_in(system.equation):
        raise InputError("unknown='initial' takes neither laws of u nor radiation; use numbers")
    if varying:
        raise InputError(
            "an initial value does not vary: leave out varying=True and give the readings' times. "
            "For histories after an unknown start, use track(initial='unknown') instead"
        )
    if symbols := symbols_in([*system.equation.symbols.values(), *fields]):
        raise InputError(f"unknown='initial' needs a number in place of {listing(symbols)}")


def readings_after(system: System, field: Any, schedule: Schedule, dt: float | None) -> Array:
    """The readings where `field` is added to the initial value. Collective."""
    initial = system_for("initial", system, schedule, [field])
    observation = Observation(initial, schedule, dt)
    load = source_forcing(initial, field, "the initial value").load
    return observation.offset() + observation.readings(load[None])[0]
