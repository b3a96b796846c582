"""How one eigenmode of the equation answers to a constant source."""

import math

import numpy as np

from fxpod.arrays import Array


def response(rates: Array, times: Array, dt: float | None) -> Array:
    """w(t) of w' + μ w = 1 with w(0) = 0, as (times, rates).

    Exact in time this is (1 − e^(−μt))/μ. With `dt` it is backward Euler: whole steps, and then
    one shorter step to reach t.
    """
    t, mu = np.asarray(times, dtype=float)[:, None], np.maximum(rates, 1e-300)
    if dt is None or math.isinf(t.max()):
        return -np.expm1(-t * mu) / mu
    steps = np.floor(t / dt)
    rest = np.maximum(t - steps * dt, 0)
    from scipy.special import log1p  # NumPy's is inexact for a small complex number

    return -np.expm1(-steps * log1p(dt * mu) - log1p(rest * mu)) / mu


def rates_of(resolvent: Array, shift: float) -> Array:
    """The eigenvalues μ of C⁻¹A, from those of (C + shift · A)⁻¹C."""
    return (1 / resolvent - 1) / shift
