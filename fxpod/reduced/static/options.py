"""Checks of what a user passes to an inversion."""

import math
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, as_array, count, is_number, positive
from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.model.bases import BasisKind

RULES = ("auto", "gcv", "evidence", "discrepancy", "fixed-point")
METHODS = ("direct", "gradient")
NEEDS_NOISE = "lam='discrepancy' needs the noise level; give noise"


class Request(NamedTuple):
    """The options of `Model.invert`. `repeats` counts the readings averaged into each one."""

    lam: Any = "auto"
    noise: Any = None
    bounds: Any = None
    check: bool = True
    sharp: bool = False
    method: str = "direct"
    tol: float | None = None
    max_iterations: int | None = None
    repeats: Indices | None = None
    bias: Any = None


def check_request(request: Request, kind: BasisKind) -> None:
    """Refuse options that are wrong whatever the readings, or that this basis cannot honour."""
    checked_lam(request.lam)
    checked_bias(request.bias)
    if request.noise is not None and np.ndim(request.noise) == 0:
        weighting(request.noise, 1, None)
    if request.lam == "discrepancy" and request.noise is None:
        raise InputError(NEEDS_NOISE)
    check_iteration(request.method, METHODS, request.tol, request.max_iterations)
    wanted = "sharp=True" if request.sharp else "bounds" if request.bounds is not None else ""
    if wanted and request.method == "gradient":
        raise InputError(f"method='gradient' is plain descent, and cannot honour {wanted}")
    if wanted and not kind.nodal_fields and (request.sharp or not kind.named_strengths):
        raise InputError(
            f"{wanted} needs the readings of any nodal field, and a '{kind.name}' model knows "
            "only those of its own modes; build with basis 'adjoint' or 'hybrid'"
        )
    if wanted and kind.nodal_fields and request.lam == 0:
        raise InputError(f"with lam=0 many fields fit the readings, so {wanted} needs lam > 0")
    if request.sharp and isinstance(request.lam, str) and request.lam != "auto":
        raise InputError(
            f"lam='{request.lam}' is a rule for a quadratic penalty; with sharp=True, lam is "
            "'auto' or the weight of the total variation"
        )


def checked_lam(lam: Any) -> float | str:
    if isinstance(lam, str):
        if lam not in RULES:
            raise InputError(unknown("rule for lam", lam, RULES))
        return lam
    if (type(lam) is not float and not is_number(lam)) or not 0 <= lam < math.inf:
        raise InputError(f"lam must be a number ≥ 0 or a rule's name, not {printable(repr(lam))}")
    return float(lam)


def checked_bias(bias: Any) -> float | None:
    return None if bias is None or (is_number(bias) and bias == 0) else positive(bias, "bias")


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
