"""From a mesh as its file has it to checked simplices."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fxpod.arrays import format_point
from fxpod.errors import InputError, printable
from fxpod.meshes import losses, overlap
from fxpod.meshes.compat import BRANCHES
from fxpod.meshes.raw import (
    SHAPES,
    Block,
    Numbers,
    RawMesh,
    SimplexMesh,
    facet_marks,
    facets_of,
    fingerprints,
    occurs_once,
)
from fxpod.meshes.split import simplices, simplices_and_cells
from fxpod.simplices import determinants

# VTK's six-node triangle and ten-node tetrahedron in DOLFINx's order.
CURVED = {
    ("triangle", 6): [0, 1, 2, 4, 5, 3],
    ("tetrahedron", 10): [0, 1, 2, 3, 9, 8, 5, 7, 6, 4],
}
# A coordinate is constant if it varies by less than this part of the mesh's extent.
FLAT = 1e-8


def clean(raw: RawMesh) -> SimplexMesh:
    """Split the cells, drop what is unused or given twice, and refuse what is broken."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = raw.dim
    if dim == 0:
        raise InputError("it holds no cells")
    if not len(raw.points):
        raise InputError("it holds no points. If it holds a mesh's tags, name it as facets")
    for block in blocks:
        if block.nodes.shape[1] < SHAPES[block.shape][1]:
            raise InputError(f"its {block.shape} cells have only {block.nodes.shape[1]} nodes each")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(raw.points) for b in blocks):
        raise InputError("a cell refers to a node that does not exist")
    bodies = [block for block in blocks if block.dim == dim]
    points = raw.points[:, varying_axes(_bounds(raw.points, bodies), dim)]

    pieces = cell_pieces(bodies, points)
    cells, places = _distinct(np.concatenate(pieces), dim)
    parts = np.split(places, np.cumsum([len(piece) for piece in pieces])[:-1])
    cell_groups = {tag: np.unique(rows) for tag, rows in _by_tag(bodies, parts).items()}
    if len(cells) == 0:
        raise InputError("all its cells are degenerate")
    check_volumes(points, cells[:, : dim + 1])
    facets, sharing = _checked_facets(points, cells[:, : dim + 1])
    _check_overlap(points, cells[:, : dim + 1], bodies, raw.warnings)

    if cells.shape[1] == dim + 1:
        raw.warnings.extend(losses.straightened(points, bodies))
    raw.warnings.extend(losses.left_out(raw, cells[:, : dim + 1]))

    sides = [block for block in blocks if block.dim == dim - 1 and block.tags]
    tagged = _by_tag(sides, (simplices(block) for block in sides))
    used, renumbered = np.unique(cells, return_inverse=True)
    facet_groups = {
        tag: np.searchsorted(used, present)
        for tag, rows in tagged.items()
        if len(present := _present(rows, facets))
    }
    if any(not -(2**31) <= tag < 2**31 for tag in (*cell_groups, *facet_groups)):
        raise InputError("a tag does not fit in 32 bits")
    regions = _name(raw.names, dim, cell_groups)
    boundaries = _name(raw.names, dim - 1, facet_groups)
    cells = renumbered.reshape(cells.shape)
    groups = cell_groups, facet_groups, regions, boundaries
    return SimplexMesh(dim, points[used], cells, *groups, sharing)


def _bounds(points: NDArray[np.float64], bodies: list[Block]) -> NDArray[np.float64]:
    used = np.zeros(len(points), dtype=bool)
    for block in bodies:
        used[block.nodes] = True
    return np.array([points[used].min(axis=0), points[used].max(axis=0)])


def varying_axes(points: NDArray[np.float64], dim: int) -> Numbers:
    """The coordinates that a mesh of cells of this dimension keeps."""
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite")
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > FLAT * extent.max() + 8 * np.spacing(abs(points).max(axis=0)))
    if len(axes) < dim:
        raise InputError(f"its {dim}D cells are degenerate: they span only {len(axes)}D")
    if len(axes) > dim == 1:
        raise InputError(
            f"it is a curve in {len(axes)}D, which is not supported. If it bounds the domain, "
            "mesh the inside too (in gmsh, define a Surface and a Physical Surface); "
            "if it is straight, align it with an axis"
        )
    return axes


def cell_pieces(bodies: list[Block], points: NDArray[np.float64]) -> list[Numbers]:
    """Each block's simplices, with their nodes in DOLFINx's order."""
    kinds = {(block.shape, block.nodes.shape[1]) for block in bodies}
    order = CURVED.get(kinds.pop()) if len(kinds) == 1 else None
    return [block.nodes[:, order] if order else simplices(block, points) for block in bodies]


def _distinct(cells: Numbers, dim: int) -> tuple[Numbers, Numbers]:
    """The cells without repeats, in their order, and the place of each given cell among them."""
    corners = np.sort(cells[:, : dim + 1])
    order = np.lexsort(corners.T)
    fresh = np.ones(len(cells), dtype=bool)
    fresh[1:] = np.diff(corners[order], axis=0).any(axis=1)
    original = np.empty_like(order)
    original[order] = order[fresh][np.cumsum(fresh) - 1]
    kept, places = np.unique(original, return_inverse=True)
    return cells[kept], places


def _by_tag(blocks: list[Block], parts: Iterable[Numbers]) -> dict[int, Numbers]:
    groups = defaultdict(list)
    for block, part in zip(blocks, parts, strict=True):
        for tag in block.tags:
            groups[tag].append(part)
    return {tag: np.concatenate(groups[tag]) for tag in sorted(groups)}


def _place(corners: NDArray[np.float64]) -> str:
    return format_point(corners.mean(axis=0), 8)


def check_volumes(points: NDArray[np.float64], corners: Numbers) -> None:
    """Refuse simplices that are flat."""
    dim = corners.shape[1] - 1
    origins = points[corners[:, 0]]
    edges = points[corners[:, 1:]] - origins[:, None]
    reach = abs(edges).max(axis=(1, 2))
    # A height that rounding the coordinates could have made is no height.
    rounding = 8 * np.spacing(abs(origins).max(axis=1) + reach)
    if dim == points.shape[1]:
        sizes = abs(determinants(edges))
    else:
        sizes = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    flat = np.flatnonzero(sizes <= rounding * reach ** (dim - 1))
    if len(flat):
        measure = ("length", "area", "volume")[dim - 1]
        raise InputError(
            f"the cell at {_place(points[corners[flat[0]]])} is degenerate: it has no {measure} "
            f"({len(flat)} of {len(corners)} cells are)"
        )


def _check_overlap(
    points: NDArray[np.float64], corners: Numbers, bodies: list[Block], warnings: list[str]
) -> None:
    is_surface = corners.shape[1] == points.shape[1]
    if not is_surface and len(folds := _repeated(overlap.sided_marks(points, corners))):
        if (warped := _warped_cell(points, bodies)) is not None:
            warnings.append(
                f"the cell at {_place(warped)} is so warped that its tetrahedra overlap, and "
                "count some volume twice; export tetrahedra or smaller cells"
            )
            return
        cell = np.argwhere(overlap.sided_marks(points, corners) == folds[0])[0, 0]
        raise overlap.refusal(points[corners[cell]].mean(axis=0))
    rounding = overlap.ROUNDING * np.ptp(_bounds(points, bodies), axis=0).max()
    rim = overlap.at_boundary(corners, occurs_once(facet_marks(corners)))
    probes = overlap.probes(overlap.Cells(rim, points[rim]), rounding)
    if is_surface:
        sample = np.concatenate([probes.nodes, corners[:: 1 + len(corners) // overlap.SAMPLES]])
        probes = overlap.Cells(sample, points[sample])
    overlap.check_probes(probes, points, corners, np.arange(len(points)), rounding)


def _repeated(marks: NDArray[np.uint64]) -> NDArray[np.uint64]:
    marks = np.sort(marks, axis=None)
    return marks[1:][marks[1:] == marks[:-1]]


def _warped_cell(points: NDArray[np.float64], bodies: list[Block]) -> NDArray[np.float64] | None:
    """The corners of a solid whose own tetrahedra overlap, if there is one."""
    for block in (block for block in bodies if block.dim == 3):
        pieces, cells = simplices_and_cells(block, points)
        marks = overlap.sided_marks(points, pieces) + fingerprints(cells[:, None])[:, None]
        if len(folds := _repeated(marks)):
            return points[block.corners[cells[np.argwhere(marks == folds[0])[0, 0]]]]
    return None


def _checked_facets(
    points: NDArray[np.float64], corners: Numbers
) -> tuple[NDArray[np.uint64], int]:
    """The sorted fingerprints of all facets, and the most cells that share one."""
    marks = facet_marks(corners)
    facets = np.sort(marks, axis=None)
    crowded = facets[2:][facets[2:] == facets[:-2]]
    is_surface = corners.shape[1] == points.shape[1]
    if len(crowded) and not (is_surface and BRANCHES):
        cell, side = np.argwhere(marks == crowded[0])[0]
        where = _place(points[facets_of(corners[[cell]])[0, side]])
        if is_surface:
            raise InputError(f"the surface branches at {where}, which needs DOLFINx 0.10 or newer")
        raise InputError(f"cells overlap: more than two share the facet at {where}")
    return facets, 2 + int(np.unique(crowded, return_counts=True)[1].max(initial=0))


def _present(rows: Numbers, facets: NDArray[np.uint64]) -> Numbers:
    """Those of `rows` that are among the sorted `facets`, once each."""
    marks, first = np.unique(fingerprints(rows), return_index=True)
    return rows[first[facets.take(np.searchsorted(facets, marks), mode="clip") == marks]]


def _name(
    names: dict[tuple[int, int], str], dim: int, groups: dict[int, Numbers]
) -> dict[str, int]:
    tags: dict[str, int] = {}
    for tag in groups:
        name = names.get((dim, tag))
        if name and tags.setdefault(name, tag) != tag:
            raise InputError(
                f"the groups {tags[name]} and {tag} are both named '{printable(name)}'"
            )
    return tags
