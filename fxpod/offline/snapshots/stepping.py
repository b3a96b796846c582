"""Snapshots by plain backward Euler: the reference for the Lanczos route."""

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.system import System
from fxpod.offline.snapshots.clock import Clock


def stepped_snapshots(system: System, loads: Array, clock: Clock) -> Array:
    """Every snapshot, as (snapshots, sources, nodes), with the states at T last. Collective."""
    state, time = np.zeros_like(loads), 0.0
    quotients, states = [], []
    for number in range(1, clock.steps + 1):
        step = clock.step if number < clock.steps else clock.final_time - time
        following = system.solve(step, system.capacity(state) + step * loads)
        quotients.append((following - state) * (clock.final_time / step))
        states.append(following)
        state, time = following, number * clock.step
    return np.array(quotients * clock.quotients + states)
