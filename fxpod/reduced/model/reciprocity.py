"""Each sensor's response to a point source anywhere, for a varying model of a field.

By reciprocity that response is the sensor's adjoint state, read at the point. So the equation is
projected on the POD of the adjoint states, and is then right for any load:

    C(θ) z' + K(θ) z = p(x) w(t),    readings = H z

The nodal array "point_loads" holds the load p(x) of a unit source at each node.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.equation import Polynomial
from fxpod.reduced.model.state_space import StateSpace, solved_for_rate

# A build with more leaves these responses out, as each sensor adds about a dozen states.
MOST_SENSORS = 48


@dataclass(frozen=True, eq=False)
class PointResponses:
    """C, K and H. `error` is the relative error of the readings that the build saw."""

    SHAPES: ClassVar = {"capacity": "AA", "stiffness": "AA", "sensors": "nA"}

    capacity: Polynomial
    stiffness: Polynomial
    sensors: Array
    error: float

    def substituted(self, values: Array) -> "PointResponses":
        """With numbers for some parameters. NaN marks those that stay."""
        capacity, stiffness = self.capacity.substituted(values), self.stiffness.substituted(values)
        return replace(self, capacity=capacity, stiffness=stiffness)

    def steps(self, values: Array, times: Array) -> Array:
        """The (times, sensors, states) that turn p(x) into the readings of a unit step there."""
        shapes, inverse, A = solved_for_rate(self.capacity(values), self.stiffness(values))
        B, rest = (self.sensors @ shapes).T, np.zeros(len(A))
        adjoint = StateSpace(A.T, None, B, rest, shapes, 0 * B, self.sensors, None)
        return adjoint.step_states(times).swapaxes(1, 2) @ inverse
