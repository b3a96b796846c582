"""The data on the points or the cells of a mesh file."""

from itertools import combinations
from pathlib import Path

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.errors import InputError, listing, unknown
from fxpod.measured.field import MARGIN, Samples
from fxpod.meshes.clean import CURVED, varying_axes
from fxpod.meshes.formats.through_meshio import read_with_meshio
from fxpod.meshes.formats.vtk_cells import TAG_NAMES
from fxpod.meshes.raw import Block, Data
from fxpod.meshes.read import naming, read_raw
from fxpod.meshes.split import simplices_and_cells
from fxpod.simplices import interpolation_matrix, split

# A curved edge bulges out of its cell by less than this part of the cell.
_BULGE = 0.3


def read_on_mesh(path: Path, names: list[str | None], method: str | None) -> list[Samples]:
    with naming(path):
        fields = (read_with_meshio if path.suffix.lower() == ".msh" else read_raw)(path).fields
        return [_samples(fields[_chosen(list(fields), name)](), method) for name in names]


def _chosen(known: list[str], name: str | None) -> str:
    if name is not None and name not in known:
        raise InputError(unknown("array", name, known))
    if not known:
        raise InputError("it holds no data on its points or cells")
    likely = [each for each in known if not TAG_NAMES.search(each.lower())] or known
    if name is None and len(likely) > 1:
        raise InputError(f"it holds several arrays; choose one with value: {listing(known)}")
    return likely[0] if name is None else name


def _samples(data: Data, method: str | None) -> Samples:
    counts = [len(block.nodes) for block in data.blocks]
    if len(data.values) != (len(data.points) if data.nodal else sum(counts)):
        raise InputError(f"the array has {len(data.values)} rows, which fit no part of the mesh")
    dim = max(block.dim for block in data.blocks)
    pieces = [
        (_simplices(block, data), start)
        for block, start in zip(data.blocks, np.cumsum([0, *counts]), strict=False)
        if block.dim == dim
    ]
    nodes = np.concatenate([corners for (corners, _), _ in pieces])
    cells = np.concatenate([start + rows for (_, rows), start in pieces])
    axes = varying_axes(data.points[np.unique(nodes)], dim)
    # Every simplex gets corners of its own, so that the values may jump.
    corners = data.points[:, axes][nodes.ravel()]
    own = np.arange(nodes.size).reshape(nodes.shape)
    rows = nodes.ravel() if data.nodal else np.repeat(cells, dim + 1)
    values = _components(data.values.reshape(len(data.values), -1).astype(float), axes)[rows]
    reach = np.linalg.norm(np.ptp(corners, axis=0))

    def between(x: Array) -> Array:
        weights, outside = interpolation_matrix(corners, own, x)
        if data.nodal and method != "nearest":
            found = weights @ values
        else:
            heaviest = weights.data.reshape(len(x), -1).argmax(axis=1)
            found = values[weights.indices[weights.indptr[:-1] + heaviest]]
        gap = np.linalg.norm(weights @ corners - x, axis=1)
        found[(gap > MARGIN * reach) | (outside > _BULGE)] = np.nan
        return found

    if data.nodal:
        return Samples(corners, values, between, axes)
    return Samples(corners[own].mean(axis=1), values[:: dim + 1], between, axes)


def _simplices(block: Block, data: Data) -> tuple[Indices, Indices]:
    """The nodes of each simplex, and its cell. The nodes on the edges of a simplex count too."""
    order = CURVED.get((block.shape, block.nodes.shape[1]))
    if order is None:
        return simplices_and_cells(block, data.points)
    corners = np.eye(block.dim + 1)
    edges = reversed(list(combinations(corners, 2)))
    places = np.array([*corners, *((first + second) / 2 for first, second in edges)])
    children = abs(split(corners)[:, :, None] - places).sum(axis=3).argmin(axis=2)
    nodes = block.nodes[:, order][:, children].reshape(-1, block.dim + 1)
    return nodes, np.arange(len(nodes)) // len(children)


def _components(values: Array, axes: Indices) -> Array:
    """Files give vectors and tensors in 3D; keep the components along the mesh."""
    if values.shape[1] == 6:  # symmetric: xx, yy, zz, xy, yz, xz
        values = values[:, [0, 3, 5, 3, 1, 4, 5, 4, 2]]
    kept = {3: axes, 9: (3 * axes[:, None] + axes).ravel()}
    return values[:, kept.get(values.shape[1], slice(None))]
