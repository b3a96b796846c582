"""What the formats made for viewing share: their cell names, and which array holds the tags."""

import re
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, listing, printable
from fxpod.meshes.formats.reading import ONE_PIECE
from fxpod.meshes.raw import Block, Data, Numbers, RawMesh, blocks_by_tag, in_space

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
# VTK's codes for the shapes.
TYPES = {
    code: shape
    for shape, codes in {
        "point": (1, 2),
        "interval": (3, 21, 35, 68),
        "triangle": (5, 22, 34, 69),
        "quadrilateral": (8, 9, 23, 28, 30, 70),
        "tetrahedron": (10, 24, 71),
        "pyramid": (14, 27, 74),
        "prism": (13, 26, 31, 32, 73),
        "hexahedron": (11, 12, 25, 29, 33, 72),
    }.items()
    for code in codes
}
# Polylines and polygons that are plain cells, by their type and their number of nodes.
PLAIN = {(4, 2): "interval", (7, 3): "triangle", (7, 4): "quadrilateral"}
# Pixels and voxels count their corners along the axes.
ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
GMSH_TAGS = "gmsh:physical"
TAG_NAMES = re.compile(
    r"physical|region|material|mat_id|subdomain|tag(?!e)|marker|entityid|:ref|name_to_read"
)
NOT_TAGS = re.compile(r"^vtk|^gmsh:(?!physical)|rank|partition|proc|global|original")
GHOSTS = "vtkGhostType"
# Its bits for a cell that another piece owns, that finer cells replace, or that is hidden.
DUPLICATE, REFINED, HIDDEN = 1, 8, 32
HIDDEN_POINT = 2
_NO_NODES = np.empty(0, dtype=np.int64)
# Nodes are one within this part of the largest coordinate: each rank rounds in its own way.
SAME = 1e-14


class Grid(NamedTuple):
    """Cells without tags, and the named arrays on their points and on them."""

    points: NDArray[np.float64]
    blocks: list[Block]
    on_points: dict[str, NDArray]
    on_cells: dict[str, NDArray]
    ghosts: Numbers = _NO_NODES  # the nodes of the cells that another piece owns


def grid_of(
    points: NDArray,
    links: NDArray,
    ends: NDArray,
    types: NDArray,
    on_points: dict[str, NDArray],
    on_cells: dict[str, NDArray],
) -> Grid:
    """The grid of VTK's arrays, without the cells that it marks as no part of this piece."""
    points, links, ends, types = (
        points.astype(float),
        *(a.astype(int) for a in (links, ends, types)),
    )
    if not len(types):
        raise InputError("it holds no cells")
    if len(ends) != len(types) or ends[-1] != len(links):
        raise InputError(f"it does not hold the {len(types)} cells that it declares")
    if links.min() < 0 or links.max() >= len(points):
        raise InputError("a cell refers to a node that does not exist")
    for arrays, count in ((on_points, len(points)), (on_cells, len(types))):
        for name in (name for name, values in arrays.items() if len(values) != count):
            raise InputError(f"'{printable(name)}' does not have the {count} rows of its grid")
    sizes, flags = np.diff(ends, prepend=0), _flags(on_cells, len(types))
    is_hidden = np.maximum.reduceat(
        _flags(on_points, len(points))[links] & HIDDEN_POINT, ends - sizes
    )
    kept = (flags & (DUPLICATE | REFINED | HIDDEN) == 0) & (is_hidden == 0)
    blocks, order = [], [ends[:0]]
    for code, size in (
        divmod(kind, 2**32) for kind in np.unique((types * 2**32 + sizes)[kept]).tolist()
    ):
        shape = TYPES.get(code) or PLAIN.get((code, size)) or shape_of(f"VTK {code}")
        order.append(np.flatnonzero((types == code) & (sizes == size) & kept))
        places = np.array(ORDERS.get(code, range(size))) - size
        blocks.append(Block(shape, links[ends[order[-1], None] + places]))
    on_cells = {name: values[np.concatenate(order)] for name, values in on_cells.items()}
    return Grid(points, blocks, on_points, on_cells, links[np.repeat(flags & DUPLICATE > 0, sizes)])


def _flags(arrays: dict[str, NDArray], count: int) -> Numbers:
    """Before VTK 6.3, any ghost level marks a duplicate."""
    levels = arrays.get("vtkGhostLevels", np.zeros(count)) > 0
    return arrays.get(GHOSTS, levels).ravel().astype(np.int64)


def viewed(pieces: list[Grid]) -> RawMesh:
    """One mesh from the pieces of a file that was made for viewing, with tags from cell data."""
    whole_numbers = {
        name: None
        for piece in pieces
        for name, values in piece.on_cells.items()
        if values.dtype.kind in "iu" and values.size == len(values)
    }
    warnings: list[str] = []
    name = tag_array(whole_numbers, warnings)
    points = np.concatenate([piece.points for piece in pieces])
    merged, blocks, ghosts = _first_copies(points), [], []
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    for piece, start in zip(pieces, starts, strict=False):
        tags = piece.on_cells.get(name) if name is not None else None
        first = 0
        for block in piece.blocks:
            if block.nodes.min(initial=0) < 0 or block.nodes.max(initial=0) >= len(piece.points):
                raise InputError("a cell refers to a node that does not exist")
            own = None if tags is None else tags.ravel()[first : first + len(block.nodes)]
            blocks += tagged_blocks(block.shape, merged[block.nodes + start], own, name)
            first += len(block.nodes)
        ghosts.append(merged[piece.ghosts + start])
    used = np.concatenate([merged[:0], *(block.nodes.ravel() for block in blocks)])
    if not np.isin(np.concatenate(ghosts), used).all():
        warnings.append(f"{ONE_PIECE}: it has ghost cells of others. Read the .pvtu or .pvd file")
    fields = {
        label: partial(_data, pieces, label, nodal)
        for nodal in (True, False)
        for piece in pieces
        for label in (piece.on_points if nodal else piece.on_cells)
        if not label.startswith(("vtk", "gmsh:"))
    }
    return RawMesh(points, blocks, fields=dict(fields), warnings=warnings)


def _data(pieces: list[Grid], name: str, nodal: bool) -> Data:
    """An array on the pieces that have it. Of pieces with the same cells, the last counts."""
    latest = {
        (piece.points.tobytes(), *(block.nodes.tobytes() for block in piece.blocks)): piece
        for piece in pieces
        if name in (piece.on_points if nodal else piece.on_cells)
    }
    parts = [
        Data(p.points, p.blocks, (p.on_points if nodal else p.on_cells)[name], nodal)
        for p in latest.values()
    ]
    data = joined(parts)
    flags = np.concatenate(
        [_flags(piece.on_points, len(piece.points)) for piece in latest.values()]
    )
    if nodal and (is_ghost := flags & DUPLICATE > 0).any():
        # A ghost point may hold a stale value, so it takes its owner's.
        places, owners = _first_copies(data.points), np.full(len(flags), -1)
        owners[places[~is_ghost]] = np.flatnonzero(~is_ghost)
        stale = np.flatnonzero(is_ghost & (owners[places] >= 0))
        data.values[stale] = data.values[owners[places[stale]]]
    return data


def joined(parts: list[Data]) -> Data:
    """One array from its parts on several grids."""
    if len({part.nodal for part in parts}) > 1:
        raise InputError("the array is on the points of one grid and on the cells of another")
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    blocks = [
        Block(block.shape, block.nodes + start)
        for part, start in zip(parts, starts, strict=False)
        for block in part.blocks
    ]
    points = np.concatenate([in_space(part.points) for part in parts])
    return Data(points, blocks, np.concatenate([part.values for part in parts]), parts[0].nodal)


def symmetric_order(labels: list[str]) -> list[int] | None:
    """The places of VTK's xx, yy, zz, xy, yz, xz among components named like SXY or S12."""
    digits = (label.strip().lower()[-2:].translate(str.maketrans("xyz", "123")) for label in labels)
    pairs, wanted = ["".join(sorted(pair)) for pair in digits], ["11", "22", "33", "12", "23", "13"]
    return [pairs.index(pair) for pair in wanted] if sorted(pairs) == sorted(wanted) else None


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


def tag_array(names: Iterable[str], warnings: list[str]) -> str | None:
    """Which of the arrays of whole numbers on the cells holds their tags, if any."""
    names = [name for name in names if not NOT_TAGS.search(name.lower())]
    likely = [name for name in names if TAG_NAMES.search(name.lower())]
    if likely[1:]:
        warnings.append(
            f"its groups are those of '{printable(likely[0])}', not {listing(likely[1:])}"
        )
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
