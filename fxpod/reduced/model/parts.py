"""Integrals of a nodal field over a part of the domain."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.errors import InputError, printable
from fxpod.reduced.model.data import Nodal
from fxpod.reduced.model.region import Region
from fxpod.simplices import clip, split, volumes

# Cells that the part's edge crosses are halved until there are this many pieces, or this often.
_MOST_PIECES = 150_000
_MOST_HALVINGS = 12
# A callable does not tell its extent, so it is tried on at least this many pieces.
_FEWEST_PIECES = 20_000


def weights_in(nodal: Nodal, shape: Any) -> Array:
    """The v for which v · f is the integral of f where `shape` is not zero."""
    if isinstance(shape, Mapping | str | int):
        raise InputError(
            "a model does not know the mesh's regions. Give total_in a shape or a callable of x, "
            "or integrate result.to_function(V) over the region with DOLFINx"
        )
    if not callable(shape):
        raise InputError(
            f"total_in needs a shape with a volume, or a callable of x, not {printable(shape)}"
        )
    points = nodal.points
    cells = nodal.cells if nodal.support is None else nodal.derived(Region).cells
    dim, corners = points.shape[1], cells.shape[1]
    if corners == 1:  # a flux at the ends of an interval
        return is_inside(shape, points) * nodal.arrays["volumes"]
    sizes = volumes(points[cells])
    whole = np.bincount(cells.ravel(), np.repeat(sizes / corners, corners), len(points))
    if hasattr(shape, "lower") and len(shape.lower) != (min(dim, 2) if shape.extrudes else dim):
        raise InputError(f"the shape has {len(shape.lower)} coordinates, and the mesh {dim}")

    # Each corner of a piece holds its position, and then its barycentric coordinates in its cell.
    near, inside = cells[_near(points[cells], shape)], np.zeros(len(points))
    own = np.broadcast_to(np.eye(corners), (len(near), corners, corners))
    pieces = np.dstack([points[near], own])
    parts = _in_box if getattr(shape, "detail", 0) is None else _by_halving
    for found, index in parts(pieces, dim, shape):
        shares = volumes(found[..., :dim])[:, None] * found[..., dim:].mean(axis=1)
        inside += np.bincount(near[index].ravel(), shares.ravel(), len(points))
    if not inside.any():
        raise InputError("the shape is zero on the whole mesh; check its position and its units")
    if "volumes" not in nodal.arrays:
        return inside
    true = nodal.arrays["volumes"]
    if nodal.support is not None:
        return inside / np.where(whole, whole, 1) * true
    # A body of revolution has a density that is linear in x. Other elements than linear simplices
    # then leave a small rest, which makes the whole domain give the total.
    linear = np.vstack([np.ones(len(points)), points[:, 0] - points[:, 0].mean()])
    density = np.linalg.lstsq(linear * whole @ linear.T, linear @ true, rcond=None)[0] @ linear
    return inside * density + inside.sum() / whole.sum() * (true - whole * density)


def _in_box(pieces: Array, dim: int, box: Any) -> Iterator[tuple[Array, Indices]]:
    """The parts of simplices that lie in a box, and the index of the simplex of each."""
    # The slack keeps a flux on a face of the box.
    index, slack = np.arange(len(pieces)), 1e-12 * (box.upper - box.lower).max()
    for axis in range(dim):
        for sign, end in ((1, box.lower[axis]), (-1, box.upper[axis])):
            pieces, kept = clip(pieces, sign * (pieces[..., axis] - end) + slack)
            index = index[kept]
    yield pieces, index


def _by_halving(pieces: Array, dim: int, shape: Any) -> Iterator[tuple[Array, Indices]]:
    """Like `_in_box`, for any shape."""
    index, children, searching = np.arange(len(pieces)), 2 ** (pieces.shape[1] - 1), True
    for halvings in reversed(range(_MOST_HALVINGS + 1)):
        searching &= len(pieces) < _FEWEST_PIECES and halvings > 0
        places = pieces[..., :dim]
        centres = places.mean(axis=1, keepdims=True)
        inside, crossed = is_inside(shape, centres), np.full(len(pieces), searching)
        if halvings and not searching:
            # Slightly inward, so that an edge along the mesh's own lines crosses nothing.
            crossed = (is_inside(shape, places + 1e-6 * (centres - places)) != inside).any(axis=1)
            crossed &= crossed.sum() * children <= _MOST_PIECES
        yield pieces[inside[:, 0] & ~crossed], index[inside[:, 0] & ~crossed]
        if not crossed.any():
            return
        pieces = split(pieces[crossed]).reshape(-1, *pieces.shape[1:])
        near = _near(pieces[..., :dim], shape)
        pieces, index = pieces[near], np.repeat(index[crossed], children)[near]


def _near(corners: Array, shape: Any) -> Any:
    """Which simplices meet the box that a shape lies in. A plain callable has none."""
    if not hasattr(shape, "lower"):
        return np.ones(len(corners), dtype=bool)
    corners = corners[..., : len(shape.lower)]
    return ((corners.max(axis=1) >= shape.lower) & (corners.min(axis=1) <= shape.upper)).all(axis=1)


def is_inside(shape: Any, places: Array) -> Any:
    flat = places.reshape(-1, places.shape[-1])
    values = np.asarray(shape(np.pad(flat, ((0, 0), (0, 3 - flat.shape[1]))).T))
    if values.shape not in ((), (len(flat),)):
        raise InputError(f"the callable must give one value per point, not shape {values.shape}")
    return np.broadcast_to(values != 0, len(flat)).reshape(places.shape[:-1])
