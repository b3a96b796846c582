"""The prior of a history, and `lam`, which is the same as weights of a penalty.

Each strength, scaled as v = g w by its response g, is the sum of a random walk and an integrated
random walk. So the history minimises

    Σ (reading − predicted)² + Σ_sources (λ₀ v(0)² + λ₁ ∫ v'² + λ₂ ∫ v''²),

where each λ is σ² over a variance, and each part of v bears one of the last two penalties. A plain
number is λ₁ of every source, without λ₂. Within an `Opening` the walk has a larger variance.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, is_number
from fxpod.errors import InputError, listing, printable

FIELD = "field"

Weights = dict[str, list[float | None]]


class Opening(NamedTuple):
    """Intervals of inflated process noise: an outage, or where a jump was found.

    Attributes:
        spans: (start, end) of each, counted from the log's origin.
        rates: The further variance of each source's v per unit of time, for a `scale` of 1.
        is_outage: Whether no reading watches these spans.
    """

    spans: Array
    rates: Array
    scale: float
    is_outage: bool = False


@dataclass(frozen=True, eq=False)
class Prior:
    """The variances of a history, in the units of the readings.

    Attributes:
        variances: (3, sources): of v at the start; and the process noise of v, and of v', per unit
            of time. Where the last are all 0, v' is no part of the state.
        shared: Whether the sources are the modes of one field, with one g and one variance.
    """

    noise: float
    variances: Array
    shared: bool = False
    openings: tuple[Opening, ...] = ()

    @property
    def curved(self) -> bool:
        return bool(self.variances[2].any())

    @property
    def opened_rates(self) -> Array:
        """(openings, sources)."""
        rows = [opening.scale * opening.rates for opening in self.openings]
        return np.reshape(rows, (len(rows), self.variances.shape[1]))

    def weights(self, names: list[str]) -> Weights:
        """Each source's (λ₀, λ₁, λ₂), with None for infinity."""
        return {
            name: [self.noise**2 / variance if variance else None for variance in column]
            for name, column in zip(names or [FIELD], self.variances.T.tolist(), strict=False)
        }

    def plain(self, names: list[str], jumps: bool) -> dict[str, dict[str, Any]]:
        """The public `History.prior`."""
        return {name: {"weights": row, "jumps": jumps} for name, row in self.weights(names).items()}


class Lam(float):
    """`History.lam`: one λ₁ that smooths about as much as the `weights`, which scale with it."""

    weights: Weights

    @classmethod
    def of(cls, value: float, weights: Weights) -> "Lam":
        lam = cls(value)
        lam.weights = weights
        return lam

    def __mul__(self, factor: Any) -> Any:
        if not (is_number(factor) and 0 < factor < math.inf):
            return float(self) * factor
        scaled = {
            name: [start, *(part and part * float(factor) for part in rest)]
            for name, (start, *rest) in self.weights.items()
        }
        return Lam.of(float(self) * factor, scaled)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)


def checked_weights(lam: Any, names: list[str], count: int) -> tuple[Array | None, bool]:
    """(λ₀, λ₁, λ₂) of `count` sources, and whether they may also jump.

    A weight that is to be chosen is NaN, and for "auto" there are none.
    """
    if isinstance(lam, str) and lam in ("auto", "evidence"):
        return None, True
    if not count:
        return np.empty((3, 0)), False
    entries = [given := lam.weights if isinstance(lam, Lam) else lam]
    if isinstance(given, Mapping):
        if missing := [name for name in names or [FIELD] if name not in given]:
            raise InputError(f"lam has no entry for {listing(missing)}")
        entries = [given[name] for name in names or [FIELD]]
    jumps = any(isinstance(entry, Mapping) and entry.get("jumps") for entry in entries)
    columns = [_triple(x.get("weights", x) if isinstance(x, Mapping) else x) for x in entries]
    return np.broadcast_to(np.transpose(columns), (3, count)).copy(), jumps


def _triple(entry: Any) -> list[float]:
    if is_number(entry) and 0 < entry < math.inf:
        return [math.nan, entry, math.inf]
    if isinstance(entry, list | tuple) and len(entry) == 3:
        triple = [*entry[:2], math.inf if entry[2] is None else entry[2]]
        if all(is_number(part) and part > 0 for part in triple) and max(triple[:2]) < math.inf:
            return triple
    raise InputError(
        "for a history, lam is 'auto', a positive number, an earlier history's prior, or a mapping "
        f"from each source to a number; not {printable(repr(entry))}"
    )
