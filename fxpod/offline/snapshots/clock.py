"""The times at which a source gives snapshots."""

import math

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.propagator import response

# Snapshots per source where the solution is exact in time.
_DEFAULT_STEPS = 32
# Beyond this many steps, later ones are sampled and weighted: they change too slowly to matter.
_EVERY_STEP = 512


class Clock:
    """The times of one source's snapshots: the states, and the difference quotients between them.

    The quotients are multiplied by T, so that the basis does not depend on the unit of time.
    """

    def __init__(self, final_time: float, dt: float | None, quotients: bool) -> None:
        self.final_time, self.dt = final_time, dt
        self.steady = math.isinf(final_time)
        self.quotients = quotients and not self.steady
        self.step = final_time / _DEFAULT_STEPS if dt is None else dt
        self.steps = 1 if self.steady else math.ceil(final_time / self.step - 1e-9)
        self.count = self.steps * (2 if self.quotients else 1)

    @property
    def shift(self) -> float:
        """The γ of the Lanczos operator: between the step and T/32, as both ends must converge."""
        if self.steady:
            return math.inf
        balanced = math.sqrt(self.step * self.final_time / 32)
        return max(self.step, balanced, self.final_time / 96)

    def profiles(self, rates: Array, most: int = _EVERY_STEP) -> Array:
        """Each snapshot of an eigenmode under a unit load, as (snapshots, rates).

        The last row is the state at T.
        """
        numbers = np.arange(1.0, self.steps + 1) if self.steps <= most else self._sample(most)
        ends = np.minimum(numbers * self.step, self.final_time)
        starts = (numbers - 1) * self.step
        weights = np.sqrt(np.gradient(np.concatenate([[0], numbers, [self.steps + 1]]))[1:-1])
        states = response(rates, ends, self.dt)
        rows = [weights[:, None] * states]
        if self.quotients:
            changes = states - response(rates, starts, self.dt)
            rows.insert(0, changes * (weights * self.final_time / (ends - starts))[:, None])
        return np.vstack(rows)

    def _sample(self, most: int) -> Array:
        spread = np.geomspace(1, self.steps - 1, most).round()
        return np.unique(np.append(spread, self.steps))
