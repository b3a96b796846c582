"""The state at any time as a polynomial in one solve, with no time stepping.

With Z = (C + γA)⁻¹C, whose spectrum lies in (0, 1], the state at time t under a constant load b
is a smooth function of Z applied to (C + γA)⁻¹b. Its Chebyshev series converges geometrically.
Being one fixed polynomial, the result is exactly linear in b, and its transpose is exact too.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.forward.system import System
from fxpod.parallel.solver import TIGHTEST
from fxpod.reduced.response import rates_of, response

ACCURACY = 1e-11
_MOST_TERMS = 4096


def best_shift(times: Array, dt: float | None) -> float:
    """The γ that needs about the fewest solves for these times."""
    positive = times[times > 0]
    if not len(positive):
        return dt or 1.0
    typical = math.sqrt(positive.min()) * math.sqrt(positive.max())
    return max(typical / 24, min(dt or 0, typical))


class Evolution:
    """The states at `times` under constant loads. Its methods are collective.

    Attributes:
        coefficients: One row per time, one column per Chebyshev term.
    """

    def __init__(
        self,
        system: System,
        times: Array,
        dt: float | None,
        *,
        shift: float | None = None,
        accuracy: float = ACCURACY,
        single: bool = False,
    ) -> None:
        self._system, self._single = system, single
        self.shift = shift or best_shift(times, dt)
        if system.steady:
            self.coefficients = np.ones((1, 1))
        else:
            self.coefficients = _chebyshev(times, dt, self.shift, accuracy)
        # Later terms weigh less, so an iterative solver may stop sooner on them.
        self._accuracies = max(0.1 * accuracy, TIGHTEST) / _remaining(self.coefficients)

    def terms(self, loads: Array) -> Iterator[Array]:
        """T_j(2Z − 1) (C + γA)⁻¹ loads, for j = 0, 1, …"""
        previous, current = None, self._solve(loads.copy(), 0)
        yield current
        for j in range(1, len(self._accuracies)):
            following = self._solve(self._system.capacity(current), j)
            following *= 2
            following -= current
            if previous is not None:
                following *= 2
                following -= previous
            previous, current = current, following
            yield current

    def states(self, loads: Array) -> Array:
        """The states at the last time."""
        states = np.zeros_like(loads)
        for coefficient, term in zip(self.coefficients[-1], self.terms(loads), strict=True):
            states += coefficient * term
        return states

    def transposed(self, load_of_term: Callable[[int], Array]) -> Array:
        """Σ_j T_j(2Z − 1) (C + γA)⁻¹ load_of_term(j), by Clenshaw's recurrence."""
        last = len(self._accuracies) - 1
        current = self._solve(load_of_term(last), last)
        previous = np.zeros_like(current)
        for j in range(last - 1, -1, -1):
            scaled = (2 if j else 1) * current
            load = self._system.capacity(scaled)
            load *= 2
            load += load_of_term(j)
            following = self._solve(load, j)
            following -= scaled
            following -= previous
            previous, current = current, following
        return current

    def _solve(self, block: Array, term: int) -> Array:
        return self._system.solve(self.shift, block, self._accuracies[term], self._single)


def _chebyshev(times: Array, dt: float | None, shift: float, accuracy: float) -> Array:
    size = 64
    while size <= _MOST_TERMS:
        resolvent = np.cos(np.pi * (np.arange(size) + 0.5) / (2 * size)) ** 2
        values = response(rates_of(resolvent, shift), times, dt) / resolvent
        coefficients = scipy.fft.dct(values) / size
        coefficients[:, 0] /= 2
        needed = int((_remaining(coefficients) > accuracy).sum())
        if needed <= 0.75 * size:
            return coefficients[:, : max(needed, 1)]
        size *= 2
    raise InputError(
        f"the times span too wide a range, {times[times > 0].min():g} to {times.max():g}; "
        "leave out the earliest readings"
    )


def _remaining(coefficients: Array) -> Array:
    """The largest relative coefficient from each term on, over all times."""
    sizes = np.abs(coefficients)
    relative = (sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
    return np.maximum(np.maximum.accumulate(relative[::-1])[::-1], 1e-300)
