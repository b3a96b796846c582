"""The reduced equation linearised about a trajectory: other matrices for every step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.reduced.model.nonlinear import ReducedDynamics
from fxpod.reduced.model.state_space import StateSpace, Steps


class Trajectory(NamedTuple):
    """All inputs at knots from t = 0 on, and how it starts.

    Attributes:
        initial: As in `track`.
        start: q, or a guess of it if that is "steady"; None for the problem's initial value.
    """

    knots: Array
    inputs: Array
    held: Mask | None
    initial: str | None
    start: Array | None = None


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A state space that gives the trajectory's own `coordinates` q exactly."""

    about: Trajectory
    coordinates: Array
    space: StateSpace


def linearised(dynamics: ReducedDynamics, mean: StateSpace, about: Trajectory) -> Linearisation:
    """`mean`, the equation at mean coefficients, lends its state y and its scales."""
    knots, inputs, held, initial, start = about
    r, m, count = dynamics.states, dynamics.sources, len(knots) - 1
    coordinates, tangents = (
        np.empty((count + 1, len(dynamics.initial))),
        np.empty((count, r, r + 2 * m)),
    )
    for row, (q, steps) in enumerate(
        dynamics.march(knots, inputs, held, start, initial == "steady")
    ):
        coordinates[row] = q
        if row:
            tangents[row - 1] = dynamics.tangent(coordinates[row - 1], inputs[row - 1], steps)

    # z = shapes y + bypass x
    shapes, bypass = mean.expansion[:r], mean.bypass[:r]
    inverse = np.linalg.inv(shapes)
    states = (coordinates[:, :r] - inputs @ bypass.T) @ inverse.T
    by_start, by_strength, by_rise = np.split(tangents, [r, r + m], axis=2)
    decay = inverse @ by_start @ shapes
    hold = inverse @ (by_strength + by_start @ bypass[:, :m] - bypass[:, :m])
    ramp = inverse @ (by_rise - bypass[:, :m])
    if held is not None:
        ramp[:, :, held[:m]] = 0
    parts = (decay, states[:-1]), (hold, inputs[:-1, :m]), (ramp, np.diff(inputs[:, :m], axis=0))
    rest = states[1:] - sum(np.einsum("kij,kj->ki", *part) for part in parts)
    steady = None
    if initial and mean.has_steady_state:
        steady = inverse @ (dynamics.steady_tangent(coordinates[0], inputs[0]) - bypass)
    space = replace(mean, start=states[0], steps=Steps(knots, decay, hold, ramp, rest, steady))
    return Linearisation(about, coordinates, space)
