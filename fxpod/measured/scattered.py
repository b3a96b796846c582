"""Values at points, interpolated within the points' convex hull."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
from scipy.spatial import ConvexHull

from fxpod.arrays import Array, format_point
from fxpod.errors import InputError
from fxpod.measured.field import MARGIN, Samples

# Points are flat in a direction in which they spread by less than this part of their extent.
_FLAT = 1e-6


def scattered(points: Array, values: Array, method: str | None) -> Samples:
    """Points that fill a grid are interpolated on it, and others on their Delaunay simplices."""
    points, values = _distinct(points[~np.isnan(values)], values[~np.isnan(values)])
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > _FLAT * extent.max())
    if not len(axes):
        raise InputError("it has a value at one point only")
    points, centre = points[:, axes], points[:, axes].mean(axis=0)
    _, spread, directions = np.linalg.svd((points - centre) / extent[axes], full_matrices=False)
    rank = int(np.sum(spread > _FLAT * spread[0]))
    if rank < min(len(axes), 2):
        raise InputError("its points lie on a line, so they cover no area")
    # Points in a slanting plane are interpolated within it.
    frame = (
        np.eye(rank) if rank == len(axes) else np.linalg.qr((directions[:rank] * extent[axes]).T)[0]
    )
    local = (points - centre) @ frame
    into_hull, inside = _hull(local), _interpolant(local, values, method)

    def between(x: Array) -> Array:
        near = into_hull((x - centre) @ frame)
        moved = abs(near @ frame.T + centre - x) / extent[axes]
        found = inside(near).clip(values.min(), values.max())  # so that rounding keeps a sign
        return np.where(moved.max(axis=1) <= MARGIN, found, np.nan)[:, None]

    return Samples(points, values[:, None], between, axes)


def _distinct(points: Array, values: Array) -> tuple[Array, Array]:
    distinct, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    others = values[first[same.ravel()]]
    if (differs := ~np.isclose(values, others, rtol=1e-6, atol=0)).any():
        row = differs.argmax()
        raise InputError(
            f"it has two values at {format_point(points[row])}: {others[row]:g} and {values[row]:g}"
        )
    return distinct, values[first]


def _interpolant(points: Array, values: Array, method: str | None) -> Any:
    if method == "nearest":
        return NearestNDInterpolator(points, values)
    ticks = [np.unique(along) for along in points.T]
    if math.prod(map(len, ticks)) > len(points):
        return LinearNDInterpolator(points, values)
    table = values[np.lexsort(points.T[::-1])].reshape([len(along) for along in ticks])
    return RegularGridInterpolator(ticks, table, bounds_error=False)


def _hull(points: Array) -> Callable[[Array], Array]:
    """A call that draws points towards the origin until they are in the hull, which holds it."""
    if points.shape[1] == 1:
        planes = 1 / np.array([[points.min()], [points.max()]])
    else:
        equations = np.unique(ConvexHull(points).equations, axis=0)
        planes = equations[:, :-1] / -equations[:, -1:]

    def into_hull(x: Array) -> Array:
        pieces = np.array_split(x, 1 + len(x) * len(planes) // 2**22)
        reach = np.concatenate([(piece @ planes.T).max(axis=1, initial=0) for piece in pieces])
        return x / np.maximum(reach * (1 + 1e-13), 1)[:, None]

    return into_hull
