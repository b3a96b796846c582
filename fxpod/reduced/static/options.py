"""Checks of what a user passes to an inversion."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, as_array, count, finite_array, is_number, positive
from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.model.bases import BasisKind
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.statistics.noise import Noise

RULES = ("auto", "gcv", "evidence", "discrepancy", "fixed-point")
METHODS = ("direct", "gradient")
FIELD = "field"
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
    known: Any = None

    @property
    def is_plain(self) -> bool:
        """Whether all readings count alike, and all sources are sought."""
        is_even = self.noise is None or (
            isinstance(self.noise, float) and 0 < self.noise < math.inf
        )
        return is_even and self.repeats is self.bias is self.known is None


def check_request(request: Request, kind: BasisKind) -> None:
    """Refuse options that are wrong whatever the readings, or that this basis cannot honour."""
    checked_lam(request.lam)
    noise = request.noise.sigma if isinstance(request.noise, Noise) else request.noise
    for name, value in (
        ("bias", request.bias or None if is_number(request.bias) else None),
        ("noise", noise),
    ):
        if is_number(value):
            positive(value, name)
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
    if wanted and kind.nodal_fields and request.known:
        raise InputError(
            f"{wanted} works on the whole field, and cannot keep a part of it known; subtract the "
            "known sources' readings, or build with basis 'sources'"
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


def known_weights(data: ModelData, known: Any) -> Array:
    """w, with NaN where it is unknown. Where every named source is known, there is no other."""
    if not isinstance(known, Mapping):
        raise InputError(f"known must map names to values, not {printable(repr(known))}")
    names, nodal = data.reduction.names, data.layout.nodal
    weights = np.full(len(data.reduction.totals), np.nan)
    general = len(weights) - len(names)
    takes_field = data.reduction.kind.nodal_fields and FIELD not in names
    for name, value in known.items():
        if name in names:
            strength = finite_array(value, f"the known strength of '{printable(name)}'")
            if strength.ndim:
                raise InputError(
                    f"this model's sources are constant, so '{printable(name)}' needs one number; "
                    "for a history, build the model with varying=True"
                )
            weights[general + names.index(name)] = strength
        elif not (name == FIELD and takes_field):
            raise InputError(unknown("source", name, [*names, *[FIELD] * takes_field]))
    if takes_field and known.get(FIELD) is not None:
        field = as_array(known[FIELD], "the known field")
        if field.shape not in ((), (len(nodal.points),)) or not np.isfinite(field).all():
            raise InputError(
                f"the known field must be a number, or one for each of the {len(nodal.points)} "
                "rows of model.points"
            )
        loads = nodal.penalty @ np.broadcast_to(field, len(nodal.points))
        weights[:general] = loads @ nodal.modes[:, :general]
    elif names and FIELD not in known and set(names) <= set(known):
        weights[:general] = 0
    return weights


def sought_weights(data: ModelData, known: Any) -> Array | None:
    """`known_weights` for an inversion, which goes on seeking any field. None if none is known."""
    if known is None or (isinstance(known, Mapping) and not known):
        return None
    weights, named = known_weights(data, known), len(data.reduction.names)
    if FIELD in known and FIELD not in data.reduction.names:
        raise InputError("the field is what invert seeks, so only named sources can be known")
    weights[: len(weights) - named] = np.nan
    if not np.isnan(weights).any():
        raise InputError("every source is known, so there is none to find; leave one out of known")
    return weights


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
