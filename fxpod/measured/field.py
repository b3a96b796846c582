"""A file's data as a callable of x."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from fxpod.arrays import Array, Indices, as_array, format_point, is_number
from fxpod.errors import InputError, listing, unknown

# Two meshes of a curved shape differ at its edge, so data reach this part of their extent further.
MARGIN = 0.01
IN_DEGREES = "its x and y are degrees, and are not projected; gdalwarp -t_srs makes them lengths"


def chosen(kind: str, name: str | None, known: list[str], likely: list[str]) -> str:
    """The array, band or variable that `name` chooses; without one, the only likely one."""
    if name is not None and name not in known:
        raise InputError(unknown(kind, name, known))
    if not known:
        raise InputError("it holds no data on its points or cells")
    if name is None and len(likely) > 1:
        raise InputError(f"it holds several {kind}s; choose one with value: {listing(known)}")
    return likely[0] if name is None else name


@dataclass(frozen=True)
class Samples:
    """Values at points, and the way from them to other points.

    Attributes:
        points: Shape (m, k).
        values: Shape (m, components). NaN marks a gap.
        between: Maps points (n, k) to values (n, components), with NaN where there are no data.
        axes: Which of the file's coordinates the k are. Like a mesh, data lose the constant ones.
        warnings: What the file means that these samples do not.
    """

    points: Array
    values: Array
    between: Callable[[Array], Array]
    axes: Indices
    warnings: tuple[str, ...] = ()

    def nearest(self, x: Array) -> Array:
        tree, values = self._known
        return values[tree.query(x)[1]]

    @cached_property
    def _known(self) -> tuple[Any, Array]:
        known = ~np.isnan(self.values).any(axis=1)
        return cKDTree(self.points[known]), self.values[known]


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """A callable of x, (3, n), that gives (n,) or (components, n). It combines with numbers."""

    _name: str
    _parts: list[Samples]
    _scale: float
    _outside: float | str | None
    _steps: tuple[Callable[[Array], Array], ...] = ()

    __array_ufunc__ = None  # so that NumPy's numbers defer to the operators below

    def __call__(self, x: Any) -> Array:
        x = as_array(x, "x")
        if x.ndim != 2 or not 1 <= len(x) <= 3 or not np.isfinite(x).all():
            raise InputError(f"x must be finite and of the shape (3, n), not {x.shape}")
        x = np.pad(x, [(0, 3 - len(x)), (0, 0)]).T
        values = np.hstack([self._values(part, x) for part in self._parts]).T
        for step in self._steps:
            values = step(values)
        return values[0] if len(values) == 1 else values

    def _values(self, part: Samples, x: Array) -> Array:
        dim = len(part.axes)
        if part.axes[-1] >= dim and x[:, dim:].any():
            names = " and ".join("xyz"[k] for k in part.axes)
            raise InputError(f"{self._name} varies in {names} only, so it needs a mesh in {dim}D")
        local = x[:, :dim] / self._scale
        values = part.between(local) if len(x) else part.values[:0]
        gaps = np.isnan(values).any(axis=1)
        if not gaps.any():
            return values
        if self._outside is None:
            raise InputError(self._uncovered(part, x[gaps, :dim]))
        values[gaps] = part.nearest(local[gaps]) if self._outside == "nearest" else self._outside
        return values

    def _uncovered(self, part: Samples, lost: Array) -> str:
        def span(points: Array) -> str:
            return f"from {format_point(points.min(0), 7)} to {format_point(points.max(0), 7)}"

        return (
            f"{self._name} does not cover the point {format_point(lost[0], 7)}"
            + f", nor others {span(lost)}" * (len(lost) > 1)
            + f"; its data lie {span(part.points * self._scale)}. Check the units (scale), "
            "or give outside a number or 'nearest'"
        )

    def _then(self, number: Any, step: Callable[[Array], Array]) -> Any:
        return replace(self, _steps=(*self._steps, step)) if is_number(number) else NotImplemented

    def __add__(self, number: float) -> "MeasuredField":
        return self._then(number, lambda values: values + number)

    def __mul__(self, number: float) -> "MeasuredField":
        return self._then(number, lambda values: values * number)

    def __sub__(self, number: float) -> "MeasuredField":
        return self._then(number, lambda values: values - number)

    def __truediv__(self, number: float) -> "MeasuredField":
        return self._then(number, lambda values: values / number)

    def __rpow__(self, number: float) -> "MeasuredField":
        return self._then(number, lambda values: number**values)

    def __neg__(self) -> "MeasuredField":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"<the field in {self._name}>"
