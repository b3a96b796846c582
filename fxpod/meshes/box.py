"""Regular meshes of an interval, a rectangle or a box."""

import math
from functools import partial
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes import compat
from fxpod.meshes.distribute import facets_among
from fxpod.meshes.domain import Domain, Indices
from fxpod.meshes.limits import check_cell_count
from fxpod.meshes.raw import SIMPLICES
from fxpod.parallel.failure import together

SIDES = ("left", "right", "bottom", "top", "front", "back")

# DOLFINx's own split of a brick. Bit k of a corner's number is its step along axis k.
SPLITS = {
    1: [[0, 1]],
    2: [[0, 1, 3], [0, 2, 3]],
    3: [[0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]],
}


def box_mesh(corners: ArrayLike, cells: ArrayLike, comm: MPI.Comm | None = None) -> Domain:
    """A box of intervals, triangles or tetrahedra. Collective.

    The sides are left and right (x), bottom and top (y), front and back (z), with the tags 1 to
    6. `boundary_facets` finds them when asked; `facet_tags` is None, as numbering the facets
    costs more than the mesh does.

    Args:
        corners: Two opposite corners, the lower first. In 1D also two numbers.
        cells: The number of divisions of each axis, or one number for all.
        comm: The ranks that hold the mesh; by default all.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm, "making the box"):
        low, high = _checked_corners(corners)
        dim = len(low)
        counts = _checked_counts(cells, dim)
    check_cell_count(math.prod(counts) * len(SPLITS[dim]), "ask for fewer cells", comm)
    with together(comm, "making the box"):
        ticks = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, counts, strict=True)]
        if any(np.any(np.diff(axis) <= 0) for axis in ticks):
            raise InputError("the box's cells are too small to tell their corners apart")
        nodes, points = _cells(counts, comm), _points(ticks, comm)
        owners = np.full(len(nodes), comm.rank, dtype=np.int32)
    mesh = compat.create_mesh(comm, SIMPLICES[dim], 1, nodes, points, owners)
    ends = np.column_stack([low, high]).ravel()
    sides = {k + 1: partial(_side, mesh, k // 2, end) for k, end in enumerate(ends)}
    return Domain(mesh, boundaries=dict(zip(SIDES, sides, strict=False)), _facet_groups=sides)


def _checked_corners(corners: Any) -> NDArray[np.float64]:
    try:
        box = np.array(corners, dtype=np.float64)
    except (TypeError, ValueError):
        box = np.empty(0)
    box = box[:, None] if box.ndim == 1 else box
    if box.shape not in ((2, 1), (2, 2), (2, 3)) or not np.isfinite(box).all():
        raise InputError(
            "a box is two corners of 1 to 3 finite coordinates, such as [[0, 0], [2, 1]], "
            f"not {printable(corners)}"
        )
    if np.any(box[0] >= box[1]):
        raise InputError(f"the box's first corner must be below its second: {box.tolist()}")
    return box


def _checked_counts(cells: Any, dim: int) -> list[int]:
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    given = list(cells) if isinstance(cells, list | tuple) else [cells] * dim
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in given)
    if len(given) != dim or not whole or min(given) < 1:
        raise InputError(
            f"cells must be a positive whole number, or a list of {dim} for this {dim}D box, "
            f"not {printable(cells)}"
        )
    return [int(n) for n in given]


def _share(count: int, comm: MPI.Comm) -> NDArray[np.int64]:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _cells(counts: list[int], comm: MPI.Comm) -> NDArray[np.int64]:
    """This rank's slab, cut across the axis with the most divisions."""
    dim = len(counts)
    strides = np.cumprod([1, *(n + 1 for n in counts[:-1])])
    axes = np.argsort(counts, kind="stable")[::-1]
    bricks = np.unravel_index(_share(math.prod(counts), comm), [counts[k] for k in axes])
    first = strides[axes] @ np.array(bricks)
    steps = (np.array(SPLITS[dim])[..., None] >> np.arange(dim) & 1) @ strides
    return (first[:, None, None] + steps).reshape(-1, dim + 1)


def _points(ticks: list[NDArray[np.float64]], comm: MPI.Comm) -> NDArray[np.float64]:
    shape = [len(axis) for axis in ticks]
    places = np.unravel_index(_share(math.prod(shape), comm), shape, order="F")
    return np.column_stack([axis[place] for axis, place in zip(ticks, places, strict=True)])


def _side(mesh: Mesh, axis: int, position: float) -> Indices:
    # Exact, since linspace keeps its ends; a tolerance would fail far from the origin.
    return facets_among(mesh, mesh.geometry.x[:, axis] == position)[0]
