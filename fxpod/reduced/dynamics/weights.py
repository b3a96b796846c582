"""What `lam` means for a history.

The history minimises Σ (reading − predicted)² + Σ_sources (λ₀ v(0)² + λ₁ ∫ v'² + λ₂ ∫ v''²), with
v = g w the strength times its response. Where both λ₁ and λ₂ are finite, v is the sum of two
parts, and each bears one penalty. A plain number is λ₁ of every source, without λ₂.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fxpod.arrays import Array, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.reduced.dynamics.augmented import AugmentedSpace, Prior

FIELD = "field"


class Lam(float):
    """One λ₁ that smooths about as much as a history's prior, which it holds in `weights`."""

    weights: dict[str, list[float | None]]


def lam_of(prior: Prior, augmented: AugmentedSpace, covariance: Array, names: list[str]) -> Lam:
    """`covariance` is a typical one of the joint state, which tells the time that is resolved."""
    wander, variances = prior.variances[1], np.diag(covariance)
    if augmented.curved:
        wander = wander + prior.variances[2] * np.abs(
            variances[augmented.w] / variances[augmented.slopes]
        )
    lam = Lam(prior.noise**2 / np.exp(np.log(wander).mean()) if len(wander) else math.nan)
    lam.weights = {
        name: [prior.noise**2 / variance if variance else None for variance in column]
        for name, column in zip(names or [FIELD], prior.variances.T.tolist(), strict=False)
    }
    return lam


def checked_weights(lam: Any, names: list[str], count: int) -> Array | None:
    """(λ₀, λ₁, λ₂) of `count` sources, with NaN for one to be chosen. None for "auto"."""
    if isinstance(lam, str) and lam in ("auto", "evidence"):
        return None
    if not count:
        return np.empty((3, 0))
    given = lam.weights if isinstance(lam, Lam) else lam
    if isinstance(given, Mapping):
        if missing := [name for name in names or [FIELD] if name not in given]:
            raise InputError(f"lam has no entry for {listing(missing)}")
        columns = [_triple(given[name]) for name in names or [FIELD]]
    else:
        columns = [_triple(given)]
    return np.broadcast_to(np.transpose(columns), (3, count)).copy()


def _triple(entry: Any) -> list[float]:
    if is_number(entry) and 0 < entry < math.inf:
        return [math.nan, entry, math.inf]
    if isinstance(entry, list | tuple) and len(entry) == 3:
        triple = [*entry[:2], math.inf if entry[2] is None else entry[2]]
        if all(is_number(part) and part > 0 for part in triple) and max(triple[:2]) < math.inf:
            return triple
    raise InputError(
        "for a history, lam is 'auto', a positive number, an earlier history's lam, or a mapping "
        f"from each source to a number; not {printable(repr(entry))}"
    )
