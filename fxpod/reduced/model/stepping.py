"""The reduced equation in time, for inputs that are linear between rows, or held."""

import numpy as np

from fxpod.arrays import Array, Indices, Mask
from fxpod.reduced.model.propagator import Exponential, modal_factors
from fxpod.reduced.model.state_space import StateSpace, Steps

# Gaps that agree to this many bits are one gap: the rest is the rounding of the stamps.
_GAP_BITS = 30
_ROWS_AT_ONCE = 2048


def simulate(space: StateSpace, times: Array, inputs: Array) -> Array:
    """The (times, sensors) readings for (times, inputs), which are constant before the first."""
    return march(space, times, inputs) @ space.output.T + inputs @ space.feedthrough.T


def march(space: StateSpace, times: Array, inputs: Array) -> Array:
    """The states y at rising `times`, from `space.start` at t = 0.

    With `dt` these are whole backward Euler steps, and then one shorter step to each time.
    """
    if space.steps is not None:
        return _stepwise(space, space.steps, times, inputs)
    if space.dt is None:
        return _advanced(space, times, inputs)
    whole = np.floor(times / space.dt + 1e-9)
    # Between the grid points next to the rows, the steps see a linear input.
    stops = np.unique(np.concatenate([whole, whole[:-1] + 1]))
    at_stops = interpolated(times, inputs, stops * space.dt, space.held)
    states = _advanced(space, stops * space.dt, at_stops)
    states, rests = states[np.searchsorted(stops, whole)], times - whole * space.dt
    off = rests > 1e-9 * space.dt
    if off.any():
        pushed = states[off] + rests[off, None] * (_at_ends(space, inputs)[off] @ space.B.T)
        states[off] = _implicit_steps(space, rests[off], pushed)
    return states


def transitions(space: StateSpace, gaps: Array) -> tuple[Array, Array, Array]:
    """For each gap, the matrices of y₁ = decay y₀ + hold x₀ + ramp (x₁ − x₀)."""
    if space.rates is None:
        return Exponential(space.A, space.B, space.dt).factors(gaps)
    decay, hold, ramp = (part[:, :, None] for part in modal_factors(space.rates, gaps, space.dt))
    return decay * np.eye(len(space.A)), hold * space.B, ramp * space.B


def distinct_gaps(gaps: Array) -> tuple[Array, Indices]:
    """The different gaps, and the index of each gap among them."""
    order = np.argsort(gaps)
    ordered = gaps[order]
    rounding = np.maximum(2.0**-_GAP_BITS * ordered[1:], 4 * np.spacing(gaps.sum()))
    index = np.zeros(len(gaps), dtype=int)
    index[order[1:]] = np.cumsum(np.diff(ordered) > rounding)
    return np.bincount(index, gaps) / np.bincount(index), index


def interpolated(times: Array, values: Array, wanted: Array, held: Mask | None = None) -> Array:
    """Rows of `values` at other times: linear between `times` unless `held`, constant beyond."""
    if wanted is times:
        return values
    place = np.interp(wanted, times, np.arange(len(times)))
    before = place.astype(int)
    after, share = np.minimum(before + 1, len(times) - 1), (place - before)[:, None]
    if held is not None:
        share = np.where(held, share > 1 - 1e-6, share)
    return (1 - share) * values[before] + share * values[after]


def _stepwise(space: StateSpace, steps: Steps, times: Array, inputs: Array) -> Array:
    """Between two knots the states are interpolated."""
    knots = steps.knots[: np.searchsorted(steps.knots, times[-1]) + 1]
    inputs, last = interpolated(times, inputs, knots, space.held), len(knots) - 1
    w = inputs[:, : steps.hold.shape[2], None]
    pushes = (steps.hold[:last] @ w[:-1] + steps.ramp[:last] @ np.diff(w, axis=0))[:, :, 0]
    states = np.vstack([space.start, pushes + steps.rest[:last] * inputs[1:, -1:]])
    for row in range(last):
        states[row + 1] += steps.decay[row] @ states[row]
    return interpolated(knots, states, times)


def _at_ends(space: StateSpace, inputs: Array) -> Array:
    """The inputs just before each row."""
    if space.held is None:
        return inputs
    return np.where(space.held, np.vstack([inputs[:1], inputs[:-1]]), inputs)


def _advanced(space: StateSpace, times: Array, inputs: Array) -> Array:
    gaps, index = distinct_gaps(np.diff(times, prepend=0))
    before, inputs = np.vstack([inputs[:1], inputs[:-1]]), _at_ends(space, inputs)
    if space.rates is None:
        return Exponential(space.A, space.B, space.dt).march(
            space.start, gaps, index, before, inputs - before
        )
    from scipy.linalg.blas import dtbsv

    states, state = np.empty((len(times), len(space.start))), space.start
    for first in range(0, len(times) if len(state) else 0, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        present, which = np.unique(index[rows], return_inverse=True)
        factors = modal_factors(space.rates, gaps[present], space.dt)
        decay, hold, ramp = (part.T[:, which] for part in factors)
        push = hold * (space.B @ before[rows].T)
        push += ramp * (space.B @ (inputs[rows] - before[rows]).T)
        push[:, 0] += decay[:, 0] * state
        # The recurrences of all modes, end to end, are one bidiagonal system.
        band = np.zeros((*push.shape, 2))
        band[:, :-1, 1] = -decay[:, 1:]
        solved = dtbsv(1, band.reshape(-1, 2).T, push.ravel(), lower=1, diag=1)
        states[rows] = solved.reshape(push.shape).T
        state = states[rows][-1]
    return states


def _implicit_steps(space: StateSpace, lengths: Array, rows: Array) -> Array:
    """(I − length · A)⁻¹ row, for each pair."""
    if space.rates is not None:
        return rows / (1 + lengths[:, None] * space.rates)
    from scipy.linalg import schur

    triangle, basis = schur(space.A, output="complex")
    solved = basis.conj().T @ rows.T
    for k in reversed(range(len(triangle))):
        solved[k] += lengths * (triangle[k, k + 1 :] @ solved[k + 1 :])
        solved[k] /= 1 - lengths * triangle[k, k]
    return (basis @ solved).real.T
