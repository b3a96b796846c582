"""The state at any time as a polynomial in one solve, with no time stepping.

With Z = (C + γA)⁻¹C, whose spectrum lies in (0, 1], the state at time t under a constant load b
is a smooth function of Z applied to (C + γA)⁻¹b. Its Chebyshev series converges geometrically.
Being one fixed polynomial, the result is exactly linear in b, and its transpose is exact too.
A flow makes the spectrum complex, and `newton` then gives the polynomials.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import scipy.fft

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.forward.newton import Profiles, recurrence
from fxpod.forward.system import System
from fxpod.forward.trial import fitted
from fxpod.parallel.solver import TIGHTEST
from fxpod.reduced.model.propagator import rates_of

ACCURACY = 1e-11
# With a flow each digit costs more, and the last terms overstate the error.
_FLOW_ACCURACY = 1e-8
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

    Args:
        profiles: With a flow, other functions of the rates to take the states' place.

    Attributes:
        coefficients: One row per time, one column per term.
    """

    def __init__(
        self,
        system: System,
        times: Array,
        dt: float | None,
        *,
        shift: float | None = None,
        accuracy: float | None = None,
        single: bool = False,
        profiles: Profiles | None = None,
    ) -> None:
        self.system, self._single, self._newton = system, single, None
        self.shift = shift or best_shift(times, dt)
        accuracy = accuracy or (
            _FLOW_ACCURACY if system.has_flow and not system.steady else ACCURACY
        )
        self.coefficients: Array
        if system.steady:
            self.coefficients, self._steps = np.ones((1, 1)), np.empty((0, 3))
        elif system.has_flow:
            profiles = profiles or partial(system.response, times=times, dt=dt)
            self._newton = fitted(system, self.shift, profiles, times.max(), accuracy, single)
            self.coefficients, self._steps = self._newton.coefficients(profiles), self._newton.steps
            self.shift = self._newton.shift
        else:
            self.coefficients = _chebyshev(system.response, times, dt, self.shift, accuracy)
            self._steps = np.tile([4.0, -2.0, -1.0], (self.coefficients.shape[1] - 1, 1))
            self._steps[:1] = 2, -1, 0
        # Later terms weigh less, so an iterative solver may stop sooner on them.
        self._accuracies = max(0.1 * accuracy, TIGHTEST) / _remaining(self.coefficients)

    @cached_property
    def adjoint(self) -> "Evolution":
        """The same polynomial, of the adjoint system."""
        twin = copy.copy(self)
        twin.system = self.system.adjoint
        return twin

    def coefficients_for(self, times: Array, dt: float | None) -> Array:
        """Those of the same terms for nearby times or another step, to a lower accuracy."""
        if self._newton:
            return self._newton.coefficients(partial(self.system.response, times=times, dt=dt))
        if self.system.steady:
            return self.coefficients
        count = self.coefficients.shape[1]
        return _series(self.system.response, times, dt, self.shift, 2 * count)[:, :count]

    def terms(self, loads: Array) -> Iterator[Array]:
        """p_j(Z) (C + γA)⁻¹ loads, for j = 0, 1, …"""
        return recurrence(
            self._steps,
            self._solve(loads.copy(), 0),
            lambda block, j: self._solve(self.system.capacity(block), j),
        )

    def states(self, loads: Array) -> Array:
        """The states at the last time."""
        states = np.zeros_like(loads)
        for coefficient, term in zip(self.coefficients[-1], self.terms(loads), strict=True):
            states += coefficient * term
        return states

    def summed(self, load_of_term: Callable[[int], Array]) -> Array:
        """Σ_j p_j(Z) (C + γA)⁻¹ load_of_term(j), by Clenshaw's recurrence."""
        last = len(self._steps)
        current = self._solve(load_of_term(last), last)
        previous, delta = current, 0.0
        for j in range(last - 1, -1, -1):
            alpha, beta, own_delta = self._steps[j]
            load = self.system.capacity(current)
            load *= alpha
            load += load_of_term(j)
            following = self._solve(load, j)
            following += beta * current
            if delta:
                following += delta * previous
            previous, current, delta = current, following, own_delta
        return current

    def _solve(self, block: Array, term: int) -> Array:
        return self.system.solve(self.shift, block, self._accuracies[term], self._single)


def _chebyshev(
    response: Callable, times: Array, dt: float | None, shift: float, accuracy: float
) -> Array:
    size = 64
    while size <= _MOST_TERMS:
        coefficients = _series(response, times, dt, shift, size)
        needed = int((_remaining(coefficients) > accuracy).sum())
        if needed <= 0.75 * size:
            return coefficients[:, : max(needed, 1)]
        size *= 2
    raise InputError(
        f"the times span too wide a range, {times[times > 0].min():g} to {times.max():g}; "
        "leave out the earliest readings"
    )


def _series(response: Callable, times: Array, dt: float | None, shift: float, size: int) -> Array:
    resolvent = np.cos(np.pi * (np.arange(size) + 0.5) / (2 * size)) ** 2
    values = response(rates_of(resolvent, shift), times, dt) / resolvent
    coefficients = scipy.fft.dct(values) / size
    coefficients[:, 0] /= 2
    return coefficients


def _remaining(coefficients: Array) -> Array:
    """The largest relative coefficient from each term on, over all times."""
    sizes = np.abs(coefficients)
    relative = (sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
    return np.maximum(np.maximum.accumulate(relative[::-1])[::-1], 1e-300)
