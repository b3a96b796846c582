"""The data on the points or the cells of a mesh file."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.errors import InputError
from fxpod.measured.field import MARGIN, Samples, chosen
from fxpod.meshes.clean import CURVED, varying_axes
from fxpod.meshes.formats.reading import ONE_PIECE
from fxpod.meshes.raw import Block, Data
from fxpod.meshes.read import naming, read_raw
from fxpod.meshes.split import simplices_and_cells
from fxpod.simplices import interpolation_matrix, split

# A curved edge bulges out of its cell by less than this part of the cell.
_BULGE = 0.3
# Names that can mean nothing but tags, so that the array beside them needs no choosing.
_TAGS = re.compile(
    r"(cell|facet|point|mesh|medit)?[\W_]*"
    r"(physical|region|material|mat(?=_id)|subdomain|tag|marker|entity|(?<=:)ref|name_to_read)s?"
    r"[\W_]*(id|index|number|tag|marker)?s?",
    re.IGNORECASE,
)
# Values on nodes that are left out count if they differ by this part of the field's range.
_DETAIL = 0.01


def read_on_mesh(path: Path, names: list[str | None], method: str | None) -> list[Samples]:
    with naming(path):
        mesh = read_raw(path)
        known = list(mesh.fields)
        likely = [name for name in known if not _TAGS.fullmatch(name)] or known
        arrays = [mesh.fields[chosen("array", name, known, likely)]() for name in names]
        parts = [_samples(data, method) for data in arrays]
    notes = tuple(note for note in mesh.warnings if note.startswith(ONE_PIECE))
    return [replace(part, warnings=notes + part.warnings) for part in parts]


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
    given = _components(data.values.reshape(len(data.values), -1).astype(float), axes)
    values = given[rows]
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

    if not data.nodal:
        return Samples(corners[own].mean(axis=1), values[:: dim + 1], between, axes, data.warnings)
    notes = data.warnings
    every = np.concatenate([block.nodes.ravel() for block in data.blocks if block.dim == dim])
    if method != "nearest" and len(spare := np.setdiff1d(every, nodes)):
        spare = spare[:: 1 + len(spare) // 10_000]
        miss = np.nan_to_num(abs(between(data.points[spare][:, axes]) - given[spare])).max()
        if miss > _DETAIL * (np.nanmax(given) - np.nanmin(given)) + 1e-9 * np.nanmax(abs(given)):
            notes += (
                f"only its cells' corners are read, which changes values by up to {miss:.2g}; "
                "save it on linear cells or on quadratic simplices",
            )
    return Samples(corners, values, between, axes, notes)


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
    if values.shape[1] == 9:
        values = _unpadded(values, len(axes))
    kept = {3: axes, 9: (3 * axes[:, None] + axes).ravel()}
    return values[:, kept.get(values.shape[1], slice(None))]


def _unpadded(values: Array, dim: int) -> Array:
    """DOLFINx writes a 2 × 2 tensor, or a symmetric one's lower triangle, first and then zeros.

    As 3 × 3 tensors these would have xz or yx, but neither zx nor any more of their last rows.
    """
    count = 1 + np.flatnonzero(np.nan_to_num(values).any(axis=0)).max(initial=0)
    if dim == 2 and count in (3, 4):
        return values[:, [0, 1, 1, 2] if count == 3 else [0, 1, 2, 3]]
    return values[:, [0, 1, 3, 1, 2, 4, 3, 4, 5]] if count == 6 else values
