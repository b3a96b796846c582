"""What the formats made for viewing share: their cell names, and which array holds the tags."""

import re
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.raw import Block, Data, Numbers, RawMesh, blocks_by_tag

# How the formats' names for a shape start.
STEMS = {
    "point": "point",
    "vertex": "point",
    "polyvertex": "point",
    "line": "interval",
    "polyline": "interval",
    "edge": "interval",
    "curve": "interval",
    "tria": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "prism": "prism",
    "hex": "hexahedron",
}
GMSH_TAGS = "gmsh:physical"
TAG_NAMES = re.compile(
    r"physical|region|material|mat_id|subdomain|tag|marker|entityid|:ref|name_to_read"
)
NOT_TAGS = re.compile(r"^vtk|^gmsh:(?!physical)|rank|partition|proc|global|original")
# Nodes are one within this part of the largest coordinate: each rank rounds in its own way.
SAME = 1e-14


class Grid(NamedTuple):
    """Cells without tags, and the named arrays on their points and on them."""

    points: NDArray[np.float64]
    blocks: list[Block]
    on_points: dict[str, NDArray]
    on_cells: dict[str, NDArray]


def viewed(grid: Grid) -> RawMesh:
    """The mesh of a file that was made for viewing, with tags from an array on its cells."""
    points, blocks, on_points, on_cells = grid
    if any(b.nodes.min(initial=0) < 0 or b.nodes.max(initial=0) >= len(points) for b in blocks):
        raise InputError("a cell refers to a node that does not exist")
    name = tag_array(k for k, v in on_cells.items() if v.dtype.kind in "iu" and v.size == len(v))
    merged, tagged, start = _first_copies(points), [], 0
    for block in blocks:
        tags = None if name is None else on_cells[name].ravel()[start : start + len(block.nodes)]
        tagged += tagged_blocks(block.shape, merged[block.nodes], tags, name)
        start += len(block.nodes)
    fields = {
        label: partial(Data, points, blocks, values, nodal)
        for arrays, nodal in ((on_points, True), (on_cells, False))
        for label, values in arrays.items()
        if not label.startswith(("vtk", "gmsh:"))
    }
    return RawMesh(points, tagged, fields=dict(fields))


def _first_copies(points: NDArray[np.float64]) -> Numbers:
    """Such files repeat nodes, for each cell or each rank, which would cut the domain apart."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import cKDTree

    distinct, which = np.unique(
        np.nan_to_num(points, posinf=0, neginf=0), axis=0, return_inverse=True
    )
    pairs = cKDTree(distinct).query_pairs(SAME * abs(distinct).max(), output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(distinct),) * 2)
    places = csgraph.connected_components(links, directed=False)[1][which.ravel()]
    return np.unique(places, return_index=True)[1][places]


def shape_of(name: str) -> str:
    """Our name for a cell type of XDMF, meshio or gmsh."""
    plain = name.lower().removeprefix("vtk_lagrange_")
    for stem, shape in STEMS.items():
        if plain.startswith(stem):
            return shape
    raise InputError(f"cells of the type '{printable(name)}' are not supported")


def tag_array(names: Iterable[str]) -> str | None:
    """Which of the arrays of whole numbers on the cells holds their tags, if any."""
    names = [name for name in names if not NOT_TAGS.search(name.lower())]
    likely = [name for name in names if TAG_NAMES.search(name.lower())]
    return likely[0] if likely else names[0] if len(names) == 1 else None


def tagged_blocks(
    shape: str, nodes: Numbers, tags: NDArray | None, name: str | None
) -> list[Block]:
    """Blocks from cells and their values in the array `name`."""
    if tags is not None and tags.shape != (len(nodes),):
        raise InputError(f"'{printable(name)}' does not hold one value for each cell")
    blocks = blocks_by_tag(shape, nodes, tags)
    if name == GMSH_TAGS:  # where 0 means no group
        return [Block(shape, b.nodes) if b.tags == (0,) else b for b in blocks]
    return blocks
