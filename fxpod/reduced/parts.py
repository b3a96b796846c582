"""Integrals of a nodal field over a part of the domain."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.reduced.model_data import Nodal
from fxpod.simplices import split, volumes

# Cells that the part's edge crosses are halved until there are this many pieces, or this often.
_MOST_PIECES = 400_000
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
    points, cells = nodal.points, nodal.cells
    dim, corners = points.shape[1], cells.shape[1]
    sizes = volumes(points[cells])
    whole = np.bincount(cells.ravel(), np.repeat(sizes / corners, corners), len(points))
    if hasattr(shape, "lower") and len(shape.lower) != (min(dim, 2) if shape.extrudes else dim):
        raise InputError(f"the shape has {len(shape.lower)} coordinates, and the mesh {dim}")

    # Each corner of a piece holds its position, and then its barycentric coordinates in its cell.
    origin = np.flatnonzero(_near(points[cells], shape))
    own = np.broadcast_to(np.eye(corners), (len(origin), corners, corners))
    pieces, inside, children = (
        np.dstack([points[cells[origin]], own]),
        0 * whole,
        2 ** (corners - 1),
    )
    searching = True
    for halvings in range(_MOST_HALVINGS + 1):
        searching &= len(pieces) < _FEWEST_PIECES and halvings < _MOST_HALVINGS
        centres = pieces.mean(axis=1)
        shares = _is_inside(shape, centres[:, :dim]).astype(float)
        crossed = np.full(len(pieces), searching)
        if not searching and halvings < _MOST_HALVINGS:
            # Slightly inward, so that an edge along the mesh's own lines crosses nothing.
            inward = pieces[..., :dim] + 1e-6 * (centres[:, None, :dim] - pieces[..., :dim])
            crossed = (_is_inside(shape, inward) != shares[:, None]).any(axis=1)
            crossed &= crossed.sum() * children <= _MOST_PIECES
        shares *= ~crossed * sizes[origin] / children**halvings
        parts = shares[:, None] * centres[:, dim:]
        inside += np.bincount(cells[origin].ravel(), parts.ravel(), len(points))
        if not crossed.any():
            break
        pieces = split(pieces[crossed]).reshape(-1, *pieces.shape[1:])
        near = _near(pieces[..., :dim], shape)
        pieces, origin = pieces[near], np.repeat(origin[crossed], children)[near]
    if not inside.any():
        raise InputError("the shape is zero on the whole mesh; check its position and its units")
    # The model's own volumes know the elements' degree, and a body of revolution.
    if "volumes" in nodal.arrays:
        return inside / whole * np.ravel(nodal.arrays["volumes"])
    if "penalty_values" in nodal.arrays:
        return inside / whole * nodal.penalty.sum(axis=1)
    return inside


def _near(corners: Array, shape: Any) -> Any:
    """Which simplices meet the box that a shape lies in. A plain callable has none."""
    if not hasattr(shape, "lower"):
        return np.ones(len(corners), dtype=bool)
    corners = corners[..., : len(shape.lower)]
    return ((corners.max(axis=1) > shape.lower) & (corners.min(axis=1) < shape.upper)).all(axis=1)


def _is_inside(shape: Any, places: Array) -> Any:
    flat = places.reshape(-1, places.shape[-1])
    values = np.asarray(shape(np.pad(flat, ((0, 0), (0, 3 - flat.shape[1]))).T))
    if values.shape not in ((), (len(flat),)):
        raise InputError(f"the callable must give one value per point, not shape {values.shape}")
    return np.broadcast_to(values != 0, len(flat)).reshape(places.shape[:-1])
