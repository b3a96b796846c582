"""Where a new sensor may go."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, Mask, is_number
from fxpod.errors import InputError, printable
from fxpod.reduced.model.parts import is_inside
from fxpod.study.expressions import Expression


class Sites(NamedTuple):
    """The candidates' positions, those that are allowed, and the least distance between two."""

    positions: Array
    allowed: Mask
    spacing: float

    @classmethod
    def checked(cls, positions: Array, spacing: Any, exclude: Any) -> "Sites":
        if not (is_number(spacing) and 0 <= spacing < math.inf):
            raise InputError(f"spacing must be a distance, not {printable(repr(spacing))}")
        allowed, dim = np.ones(len(positions), dtype=bool), positions.shape[1]
        given = [] if exclude is None else exclude
        for entry in given if isinstance(given, list | tuple) else [given]:
            shape: Any = Expression(entry) if isinstance(entry, str) else entry
            if not callable(shape):
                raise InputError(
                    "exclude takes a box, a disc, an expression or a callable of x, not "
                    f"{printable(repr(entry))}; a model does not know the mesh's regions"
                )
            if hasattr(shape, "lower") and len(shape.lower) != (2 if shape.extrudes else dim):
                raise InputError(f"exclude has {len(shape.lower)} coordinates, and the mesh {dim}")
            allowed &= ~is_inside(shape, positions)
        # The slack keeps neighbours on a grid of exactly this spacing.
        return cls(positions, allowed, float(spacing) * (1 - 1e-9))

    def free(self, taken: list[int]) -> Indices:
        """The candidates that may join those that are taken."""
        free = self.allowed.copy()
        free[taken] = False
        for position in self.positions[taken] if self.spacing else ():
            free &= np.linalg.norm(self.positions - position, axis=1) >= self.spacing
        return np.flatnonzero(free)

    def thinned(self, taken: list[int], wanted: Iterable[int], count: int) -> list[int]:
        """`taken`, and then each of `wanted` that may join them, up to `count` in all."""
        taken, rest = list(taken), np.fromiter(wanted, int)
        while len(taken) < count and len(rest := rest[np.isin(rest, self.free(taken))]):
            taken.append(int(rest[0]))
        return taken

    def packed(self, kept: list[int], count: int) -> list[int]:
        """`count` sensors, filled in from one corner."""
        found = self.thinned(kept, range(len(self.positions)), count)
        if len(found) < count:
            raise InputError(
                f"room was found for only {len(found)} of the {count} sensors; lower the spacing "
                "or the count, or exclude less"
            )
        return found
