"""The states at many times, as weighted sums of a few terms that are found once for each load."""

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.evolution import Evolution
from fxpod.forward.lanczos import Goal, krylov_space
from fxpod.forward.system import System
from fxpod.offline.equation.time_scales import refined
from fxpod.parallel.blocks import agreed, total
from fxpod.reduced.model.propagator import response

# Lanczos adapts to the loads, and converges soonest with a larger shift than a fixed polynomial.
_SHIFT_FACTOR, _USUAL_SOLVES = 10, 12


class Expansion:
    """u(times[s, t]) = Σ_j weights[s, t, j] · terms[j]. Everything here is collective.

    With a flow, the terms are those of an `Evolution`. Without, they are the few mixtures of those
    that the times tell apart, and block Lanczos finds them with a fifth of the solves.

    Args:
        times: One row for each time scale. The error is relative to the state at the row's end.
        refine: Whether a flow's fronts may add times.

    Attributes:
        early: The weights of some times on the way to the first, to a lower accuracy.
        solves: About how many each load takes.
    """

    def __init__(
        self, system: System, times: Array, dt: float | None, accuracy: float, refine: bool
    ) -> None:
        self._system, self._dt, self._accuracy = system, dt, accuracy
        self._evolution = evolution = Evolution(system, times.ravel(), dt, accuracy=accuracy)
        weights = evolution.coefficients
        if refine and system.has_flow:
            times = refined(times, weights.shape[1])
            weights = evolution.coefficients_for(times.ravel(), dt)
        self.times, self.early = times, weights[:0]
        if not system.steady:
            self.early = evolution.coefficients_for(_early(times), dt)
        self._mixing, self.solves = None, weights.shape[1]
        if not (system.steady or system.has_flow):
            weights, self.solves = self._compressed(weights), _USUAL_SOLVES
        self.weights = weights.reshape(*times.shape, -1)

    def _compressed(self, weights: Array) -> Array:
        """The weights of the mixtures, by an SVD in which each time scale counts the same."""
        ends = np.linalg.norm(weights.reshape(*self.times.shape, -1)[:, -1], axis=1)
        scales = np.append(np.repeat(ends, self.times.shape[1]), ends[[0] * len(self.early)])
        scaled = np.vstack([weights, self.early]) / scales[:, None]
        left, values, _ = agreed(self._system.comm, np.linalg.svd, scaled, False)
        left = left[:, values > 0.1 * self._accuracy]
        self._mixing = left.T / scales
        weights, self.early = np.split(scales[:, None] * left, [len(weights)])
        return weights

    def terms(self, loads: Array) -> Array:
        """(loads, terms, nodes)."""
        terms = np.zeros((len(loads), self.weights.shape[2], loads.shape[1]))
        acting = total(self._system.comm, loads.any(axis=1)) > 0
        if acting.any() and self._mixing is not None:
            basis, coordinates = self._by_lanczos(loads[acting], self._mixing)
            for row, each in zip(np.flatnonzero(acting), coordinates, strict=True):
                np.matmul(each, basis, out=terms[row])
        elif acting.any():
            for index, term in enumerate(self._evolution.terms(loads[acting])):
                terms[acting, index] = term
        return terms

    def _by_lanczos(self, loads: Array, mixing: Array) -> tuple[Array, Array]:
        """A basis, and the terms' coordinates in it as (loads, terms, basis)."""
        times, dt = np.append(self.times, _early(self.times)), self._dt
        # Each scale's first, middle and last state decide, each load's on its own.
        probed = self.times[:, [0, (self.times.shape[1] - 1) // 2, -1]]
        goal = Goal(
            lambda rates: response(rates, probed.ravel(), dt), 1, self._accuracy, len(probed)
        )
        shift = _SHIFT_FACTOR * self._evolution.shift
        blocks, ritz = krylov_space(self._system, loads, shift, goal)
        coordinates = ritz.coordinates(lambda rates: mixing @ response(rates, times, dt))
        return np.vstack(blocks), coordinates.swapaxes(0, 1)


def _early(times: Array) -> Array:
    """Times on the way to the first: the reduced equation has to pass through them too."""
    return times[times > 0].min() * np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
