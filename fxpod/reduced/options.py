"""Checks of what a user passes to an inversion."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, as_array, count, is_number, positive
from fxpod.errors import InputError, printable, unknown

RULES = ("auto", "gcv", "evidence", "discrepancy", "fixed-point")


def checked_lam(lam: Any) -> float | str:
    if isinstance(lam, str):
        if lam not in RULES:
            raise InputError(unknown("rule for lam", lam, RULES))
        return lam
    if (type(lam) is not float and not is_number(lam)) or not 0 <= lam < math.inf:
        raise InputError(f"lam must be a number ≥ 0 or a rule's name, not {printable(repr(lam))}")
    return float(lam)


def check_iteration(method: Any, methods: tuple[str, ...], tol: Any, max_iterations: Any) -> None:
    if method not in methods:
        raise InputError(unknown("method", method, methods))
    if tol is not None:
        positive(tol, "tol")
    if max_iterations is not None:
        count(max_iterations, "max_iterations")


def checked_readings(readings: Any, expected: int) -> Array:
    values = as_array(readings, "readings")
    if values.shape != (expected,):
        raise InputError(
            f"expected {expected} readings, one per row of the sensors, not an array of shape "
            f"{values.shape}; NaN marks a missing one"
        )
    return values


def used_rows(values: Array) -> Indices | None:
    """The rows that have a reading, or None if all have."""
    if np.isinf(values).any():
        raise InputError(f"the reading in row {np.isinf(values).argmax()} is infinite")
    missing = np.isnan(values)
    if missing.all():
        raise InputError("all readings are missing")
    return np.flatnonzero(~missing) if missing.any() else None


def weighting(noise: Any, expected: int, used: Indices | None) -> tuple[Array | None, float | None]:
    """The weights of the used readings, and the noise of a weighted reading.

    The weights have a mean square of 1, so that equal ones leave the meaning of λ as it is.
    """
    if noise is None:
        return None, None
    sigma = as_array(noise, "noise")
    if sigma.ndim == 0:
        return None, positive(float(sigma), "noise")
    if sigma.shape != (expected,):
        raise InputError(f"noise must be a number or {expected} numbers, not shape {sigma.shape}")
    rows = np.arange(expected) if used is None else used
    sigma = sigma[rows]
    wrong = ~(np.isfinite(sigma) & (sigma > 0))
    if wrong.any():
        first = wrong.argmax()
        raise InputError(f"noise must be positive, but row {rows[first]} has {sigma[first]:g}")
    if sigma.min() == sigma.max():
        return None, float(sigma[0])
    weights = sigma.min() / sigma
    scale = math.sqrt(np.mean(weights**2))
    return weights / scale, float(sigma.min()) / scale


def checked_bounds(bounds: Any, size: int, each: str) -> tuple[Array, Array]:
    """Lower and upper bounds of length `size`. None stands for no bound."""
    try:
        lower, upper = (
            np.broadcast_to(as_array(open_end if end is None else end, "bounds"), size)
            for end, open_end in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (lower, upper), each None, a number or one number per {each} "
            f"({size}), not {printable(repr(bounds))}"
        ) from None
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise InputError(f"bounds must have lower ≤ upper, not {printable(repr(bounds))}")
    return lower, upper
