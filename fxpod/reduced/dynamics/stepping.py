"""The reduced equation in time, for inputs that are linear between rows."""

import math
from functools import lru_cache

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.state_space import StateSpace

# Gaps that agree to this many bits are one gap: the rest is the rounding of the stamps.
_GAP_BITS = 30
# With more different gaps than this, a flow's exponentials are put together from digits.
_MOST_EXPONENTIALS = 48
_ROWS_AT_ONCE = 2048


def simulate(space: StateSpace, times: Array, inputs: Array) -> Array:
    """The (times, sensors) readings for (times, inputs), which are constant before the first."""
    return march(space, times, inputs) @ space.output.T + inputs @ space.feedthrough.T


def march(space: StateSpace, times: Array, inputs: Array) -> Array:
    """The states y at rising `times`, from `space.start` at t = 0.

    With `dt` these are whole backward Euler steps, and then one shorter step to each time.
    """
    if space.dt is None:
        return _advanced(space, times, inputs)
    whole = np.floor(times / space.dt + 1e-9)
    # Between the grid points next to the rows, the steps see a linear input.
    stops = np.unique(np.concatenate([whole, whole[:-1] + 1]))
    states = _advanced(space, stops * space.dt, interpolated(times, inputs, stops * space.dt))
    states, rests = states[np.searchsorted(stops, whole)], times - whole * space.dt
    off = rests > 1e-9 * space.dt
    if off.any():
        pushed = states[off] + rests[off, None] * (inputs[off] @ space.drive.T)
        states[off] = _implicit_steps(space, rests[off], pushed)
    return states


def transitions(space: StateSpace, gaps: Array) -> tuple[Array, Array, Array]:
    """For each gap, the matrices of y₁ = decay y₀ + hold x₀ + ramp (x₁ − x₀)."""
    r, m = space.drive.shape
    if space.rates is not None:
        decay, hold, ramp = (part[:, :, None] for part in modal_factors(space, gaps))
        return decay * np.eye(r), hold * space.drive, ramp * space.drive
    flow = _Flow(space)
    joint = np.array([flow.over(gap)[:r] for gap in gaps])
    spans = np.where(gaps > 0, gaps, 1)[:, None, None]
    hold, ramp = joint[:, :, r : r + m] * flow.sizes, joint[:, :, r + m :] * flow.sizes / spans
    return joint[:, :, :r], hold, ramp


def modal_factors(space: StateSpace, gaps: Array) -> tuple[Array, Array, Array]:
    """`transitions` for a diagonal drift and a drive of 1, each as (gaps, modes)."""
    assert space.rates is not None
    rates, gaps = np.maximum(space.rates, 1e-100), gaps[:, None]
    exponents, squares = gaps * rates, 0 * gaps
    if space.dt is not None:
        steps = np.floor(gaps / space.dt + 1e-6)
        rests = np.maximum(gaps - steps * space.dt, 0)
        exponents = steps * np.log1p(space.dt * rates) + np.log1p(rests * rates)
        squares = steps * space.dt**2 + rests**2
    lost, spans = -np.expm1(-exponents), np.maximum(gaps, 1e-100)
    hold = lost / rates
    # The exact form cancels for a mode that barely decays.
    ramp = np.where(exponents > 1e-6, (1 - hold / spans) / rates, (gaps + squares / spans) / 2)
    return 1 - lost, hold, ramp


def distinct_gaps(gaps: Array) -> tuple[Array, Indices]:
    """The different gaps, and the index of each gap among them."""
    order = np.argsort(gaps)
    ordered = gaps[order]
    rounding = np.maximum(2.0**-_GAP_BITS * ordered[1:], 4 * np.spacing(gaps.sum()))
    index = np.zeros(len(gaps), dtype=int)
    index[order[1:]] = np.cumsum(np.diff(ordered) > rounding)
    return np.bincount(index, gaps) / np.bincount(index), index


def interpolated(times: Array, values: Array, wanted: Array) -> Array:
    """Rows of `values` at other times: linear between `times`, and constant beyond them."""
    if wanted is times:
        return values
    place = np.interp(wanted, times, np.arange(len(times)))
    before = place.astype(int)
    after, share = np.minimum(before + 1, len(times) - 1), (place - before)[:, None]
    return (1 - share) * values[before] + share * values[after]


def _advanced(space: StateSpace, times: Array, inputs: Array) -> Array:
    gaps, index = distinct_gaps(np.diff(times, prepend=0))
    before = np.vstack([inputs[:1], inputs[:-1]])
    if space.rates is None:
        return _Flow(space).march(space.start, gaps, index, before, inputs - before)
    from scipy.linalg.blas import dtbsv

    states, state = np.empty((len(times), len(space.start))), space.start
    for first in range(0, len(times) if len(state) else 0, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        present, which = np.unique(index[rows], return_inverse=True)
        decay, hold, ramp = (part.T[:, which] for part in modal_factors(space, gaps[present]))
        push = hold * (space.drive @ before[rows].T)
        push += ramp * (space.drive @ (inputs[rows] - before[rows]).T)
        push[:, 0] += decay[:, 0] * state
        # The recurrences of all modes, end to end, are one bidiagonal system.
        band = np.zeros((*push.shape, 2))
        band[:, :-1, 1] = -decay[:, 1:]
        solved = dtbsv(1, band.reshape(-1, 2).T, push.ravel(), lower=1, diag=1)
        states[rows] = solved.reshape(push.shape).T
        state = states[rows][-1]
    return states


def _implicit_steps(space: StateSpace, lengths: Array, rows: Array) -> Array:
    """(I − length · drift)⁻¹ row, for each pair."""
    if space.rates is not None:
        return rows / (1 + lengths[:, None] * space.rates)
    from scipy.linalg import schur

    triangle, basis = schur(space.drift, output="complex")
    solved = basis.conj().T @ rows.T
    for k in reversed(range(len(triangle))):
        solved[k] += lengths * (triangle[k, k + 1 :] @ solved[k + 1 :])
        solved[k] /= 1 - lengths * triangle[k, k]
    return (basis @ solved).real.T


class _Flow:
    """A general drift, joined with the inputs and their slopes. It is never diagonalised."""

    def __init__(self, space: StateSpace) -> None:
        r, m = space.drive.shape
        self.sizes = np.maximum(np.linalg.norm(space.drive, axis=0), 1e-300)
        self._dt, self._joint = space.dt, np.zeros((r + 2 * m, r + 2 * m))
        self._joint[:r, : r + m] = np.hstack([space.drift, space.drive / self.sizes])
        self._joint[r : r + m, r + m :] = np.eye(m)

    def over(self, gap: float) -> Array:
        from scipy.linalg import expm

        if self._dt is None:
            return expm(gap * self._joint)
        steps, identity = math.floor(gap / self._dt + 1e-6), np.eye(len(self._joint))
        whole = np.linalg.matrix_power(np.linalg.inv(identity - self._dt * self._joint), steps)
        return np.linalg.solve(identity - max(gap - steps * self._dt, 0) * self._joint, whole)

    def march(self, state: Array, gaps: Array, index: Indices, held: Array, rises: Array) -> Array:
        r, over = len(state), lru_cache(None)(self.over)
        tick = self._dt or 2.0 ** (math.frexp(np.median(gaps[index]))[1] - 28)
        many = len(gaps) > _MOST_EXPONENTIALS
        parts = [_digits(gap, tick) if many else [gap] for gap in gaps.tolist()]
        slopes = rises / np.where(gaps > 0, gaps, 1)[index, None]
        joined = np.hstack([np.empty((len(index), r)), held * self.sizes, slopes * self.sizes])
        for row, which in zip(joined, index.tolist(), strict=True):
            row[:r] = state
            for part in parts[which]:
                row[:] = over(part) @ row
            state = row[:r]
        return joined[:, :r]


def _digits(gap: float, tick: float) -> list[float]:
    """The gap as a sum of its octal digits, of which there are few different ones."""
    text = f"{round(gap / tick):o}"
    return [int(digit) * 8**place * tick for place, digit in enumerate(text[::-1]) if digit != "0"]
