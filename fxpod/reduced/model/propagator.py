"""One step of y' = A y + B x, of any length h, for inputs that are linear within it:

    y₁ = decay y₀ + hold x₀ + ramp (x₁ − x₀)

Exact in time, decay is exp(h A). With `dt` it is backward Euler: whole steps, and then one shorter
step. A symmetric problem has a diagonal A, and takes `modal_factors`; a flow takes `Exponential`.
"""

import math
from functools import lru_cache

import numpy as np

from fxpod.arrays import Array, Indices

# With more different gaps than this, a flow's exponentials are put together from digits.
_MOST_EXPONENTIALS = 48


def response(rates: Array, times: Array, dt: float | None) -> Array:
    """`hold` for w' + μ w = x, as (times, rates): the answer to a unit step. μ may be complex."""
    rates = np.maximum(rates, 1e-300)
    return -np.expm1(-_exponents(rates, np.asarray(times, dtype=float)[:, None], dt)) / rates


def decay(rates: Array, times: Array, dt: float | None) -> Array:
    """Like `response`, the answer to a unit impulse at t = 0."""
    rates = np.maximum(rates, 1e-300)
    return np.exp(-_exponents(rates, np.asarray(times, dtype=float)[:, None], dt))


def modal_factors(rates: Array, gaps: Array, dt: float | None) -> tuple[Array, Array, Array]:
    """decay, hold and ramp for A = −diag(rates) and B = 1, each as (gaps, modes)."""
    rates, gaps = np.maximum(rates, 1e-100), gaps[:, None]
    exponents, squares = _exponents(rates, gaps, dt), 0 * gaps
    if dt is not None:
        steps, rests = _whole_steps(gaps, dt)
        squares = steps * dt**2 + rests**2
    lost, spans = -np.expm1(-exponents), np.maximum(gaps, 1e-100)
    hold = lost / rates
    # The exact form cancels for a mode that barely decays.
    ramp = np.where(exponents > 1e-6, (1 - hold / spans) / rates, (gaps + squares / spans) / 2)
    return 1 - lost, hold, ramp


def rates_of(resolvent: Array, shift: float) -> Array:
    """The eigenvalues μ of C⁻¹K, from those of (C + shift · K)⁻¹C."""
    return (1 / resolvent - 1) / shift


def _exponents(rates: Array, gaps: Array, dt: float | None) -> Array:
    """−log decay."""
    if dt is None or math.isinf(gaps.max(initial=0)):
        return gaps * rates
    from scipy.special import log1p  # NumPy's is inexact for a small complex number

    steps, rests = _whole_steps(gaps, dt)
    return steps * log1p(dt * rates) + log1p(rests * rates)


def _whole_steps(gaps: Array, dt: float) -> tuple[Array, Array]:
    steps = np.floor(gaps / dt + 1e-6)
    return steps, np.maximum(gaps - steps * dt, 0)


class Exponential:
    """exp(h [[A, B, 0], [0, 0, I], [0, 0, 0]]), which advances (y, x, x') together.

    A is never diagonalised, as the eigenvectors of a flow are nearly dependent.
    """

    def __init__(self, A: Array, B: Array, dt: float | None) -> None:
        r, m = self._shape = B.shape
        self._sizes = np.maximum(np.linalg.norm(B, axis=0), 1e-300)
        self._dt, self._joint = dt, np.zeros((r + 2 * m, r + 2 * m))
        self._joint[:r, : r + m] = np.hstack([A, B / self._sizes])
        self._joint[r : r + m, r + m :] = np.eye(m)

    def factors(self, gaps: Array) -> tuple[Array, Array, Array]:
        """decay, hold and ramp, as one matrix for each gap."""
        r, m = self._shape
        joint = np.array([self._over(gap)[:r] for gap in gaps])
        spans = np.where(gaps > 0, gaps, 1)[:, None, None]
        hold, ramp = joint[:, :, r : r + m], joint[:, :, r + m :] / spans
        return joint[:, :, :r], hold * self._sizes, ramp * self._sizes

    def step_states(self, times: Array) -> Array:
        """`hold` at rising times, (times, r, m). Each time starts from the last, for even ones."""
        r, m = self._shape
        whole, rests = (times, 0 * times) if self._dt is None else _whole_steps(times, self._dt)
        state, states, last = np.eye(r + 2 * m)[:, r : r + m], [], math.nan
        for gap, rest in zip(np.diff(whole, prepend=0) * (self._dt or 1), rests, strict=True):
            if not math.isclose(gap, last, rel_tol=1e-10):
                last, advance = gap, self._over(gap)
            state = advance @ state
            states.append(self._shorter_step(rest, state)[:r])
        return np.array(states) * self._sizes

    def march(self, state: Array, gaps: Array, index: Indices, held: Array, rises: Array) -> Array:
        """y after each of the steps gaps[index], whose inputs start at `held`."""
        r, over = len(state), lru_cache(None)(self._over)
        tick = self._dt or 2.0 ** (math.frexp(np.median(gaps[index]))[1] - 28)
        many = len(gaps) > _MOST_EXPONENTIALS
        parts = [_digits(gap, tick) if many else [gap] for gap in gaps.tolist()]
        slopes = rises / np.where(gaps > 0, gaps, 1)[index, None]
        joined = np.hstack([np.empty((len(index), r)), held * self._sizes, slopes * self._sizes])
        for row, which in zip(joined, index.tolist(), strict=True):
            row[:r] = state
            for part in parts[which]:
                row[:] = over(part) @ row
            state = row[:r]
        return joined[:, :r]

    def _over(self, gap: float) -> Array:
        from scipy.linalg import expm

        if self._dt is None:
            return expm(gap * self._joint)
        steps, rest = _whole_steps(np.array(gap), self._dt)
        one = self._shorter_step(self._dt, np.eye(len(self._joint)))
        return self._shorter_step(float(rest), np.linalg.matrix_power(one, int(steps)))

    def _shorter_step(self, length: float, states: Array) -> Array:
        implicit = np.eye(len(self._joint)) - length * self._joint
        return np.linalg.solve(implicit, states) if length else states


def _digits(gap: float, tick: float) -> list[float]:
    """The gap as a sum of its octal digits, of which there are few different ones."""
    text = f"{round(gap / tick):o}"
    return [int(digit) * 8**place * tick for place, digit in enumerate(text[::-1]) if digit != "0"]
