"""Reading a large XDMF mesh with each rank taking a part, so that none holds the whole.

It gives the domain that reading on rank 0 would. A file with anything irregular in it, such as
mixed or repeated cells, is left to that reading, which mends it or names the fault.
"""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.meshes import compat, overlap
from fxpod.meshes.clean import cell_pieces, check_volumes, varying_axes
from fxpod.meshes.distribute import facets_among, tagged_domain
from fxpod.meshes.domain import Domain, Indices
from fxpod.meshes.formats.vtk_cells import shape_of, tagged_blocks
from fxpod.meshes.formats.xdmf import items as xdmf
from fxpod.meshes.formats.xdmf.grids import first_mesh, passed_over
from fxpod.meshes.losses import straightened
from fxpod.meshes.raw import (
    SHAPES,
    SIMPLICES,
    Block,
    facet_marks,
    fingerprints,
    in_space,
    occurs_once,
)
from fxpod.meshes.split import simplices
from fxpod.parallel.failure import together
from fxpod.parallel.rows import exchange, fetch, gather

# Below this many cells, rank 0 reads a mesh in less memory than Python and DOLFINx take.
LARGE = 100_000
# Each rank offers the centres of this many cells; the parts then differ by about 1%.
_SAMPLES = 8192

Marks = NDArray[np.uint64]


class _Part(NamedTuple):
    """This rank's rows of a grid, as blocks over the file's node numbers."""

    dim: int
    is_tagged: bool
    blocks: list[Block]


def read_in_parts(path: Path, facets: Path | None, scale: float, comm: MPI.Comm) -> Domain | None:
    """The domain, or None on all ranks if the file is small or irregular. Collective."""
    try:
        with together(comm, "reading"):
            points, parts = _read(path, facets, comm)
        dim = parts[0].dim
        points, cells, centres = _checked_cells(comm, points * scale, parts[0])
    except InputError:
        return None
    corners = np.concatenate(cells)
    degree = 1 if corners.shape[1] == dim + 1 else 2
    tags = {}
    for part in (part for part in parts if part.is_tagged and part.dim >= dim - 1):
        rows = cells if part is parts[0] else _split(comm, points, part, dim)
        tags[part.dim] = _marks_and_tags(part, rows)
    mesh = compat.create_mesh(comm, SIMPLICES[dim], degree, corners, points, _owners(comm, centres))
    del cells, corners, centres, parts

    original = np.asarray(mesh.geometry.input_global_indices)
    groups: list[dict[int, Indices]] = [{}, {}]
    try:
        if dim in tags:
            marks = fingerprints(original[compat.geometry_dofmap(mesh)[:, : dim + 1]])
            groups[0] = _look_up(comm, *tags[dim], marks)
        if dim - 1 in tags:
            sides = facets_among(mesh, np.ones(len(original), dtype=bool))[1]
            groups[1] = _look_up(comm, *tags[dim - 1], fingerprints(original[sides]))
    except InputError:
        return None
    if facets is not None and not groups[1]:
        return None
    return tagged_domain(mesh, groups[0], groups[1], {}, {})


def _require(is_regular: object) -> None:
    if not is_regular:
        raise InputError("the file is small or irregular")


def _read(path: Path, facets: Path | None, comm: MPI.Comm) -> tuple[Array, list[_Part]]:
    """This rank's rows of the points and of each grid. It does not communicate."""

    def share(parent: Element) -> slice:
        count = xdmf.dimensions(parent)[0]
        return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)

    def part(grid: Element, file: Path) -> _Part:
        name, item = xdmf.tags_of(grid, warnings)
        shape = shape_of(xdmf.cell_type(grid))
        nodes = xdmf.nodes_of(grid, file, share(xdmf.child(grid, "Topology")))
        _require(nodes.shape[1] >= SHAPES[shape][1] and np.all((nodes >= 0) & (nodes < size)))
        tags = None if item is None else xdmf.array(item, file, rows=share(item)).ravel()
        _require(tags is None or np.array_equal(tags, tags.astype(np.int32)))
        blocks = tagged_blocks(shape, nodes, tags, name) or [Block(shape, nodes)]
        return _Part(SHAPES[shape][0], item is not None, blocks)

    def only_mesh(file: Path) -> tuple[Element | None, list[Element]]:
        root = xdmf.parse(file)
        _require(len(root.findall(".//Geometry")) <= 1 and not any(passed_over(root)))
        return first_mesh(root)

    _require(all(p is None or p.suffix.lower() in (".xdmf", ".xmf") for p in (path, facets)))
    warnings: list[str] = []
    geometry, grids = only_mesh(path)
    _require(xdmf.dimensions(xdmf.child(grids[0], "Topology"))[0] >= LARGE)
    assert geometry is not None
    size, points = xdmf.dimensions(geometry)[0], xdmf.points_of(geometry, path, share(geometry))
    parts = [part(grid, path) for grid in grids]
    dim = parts[0].dim
    _require(dim == max(each.dim for each in parts) > 0)
    if facets is not None:
        geometry, grids = only_mesh(facets)
        if geometry is not None:
            theirs = xdmf.points_of(geometry, facets, share(geometry))
            _require(np.array_equal(in_space(theirs), in_space(points)))
        parts = [each for each in parts if each.dim == dim]
        parts += [each for grid in grids if (each := part(grid, facets)).dim < dim]
    tagged = [each.dim for each in parts if each.is_tagged]
    _require(len(set(tagged)) == len(tagged) and not warnings)
    _require(all(each.is_tagged or each.dim < dim for each in parts[1:]))
    return points, parts


def _near(comm: MPI.Comm, points: Array, blocks: list[Block]) -> tuple[NDArray, Array, list[Block]]:
    """The nodes that the blocks use, their coordinates, and the blocks over those."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    local = [Block(block.shape, np.searchsorted(used, block.nodes)) for block in blocks]
    return used, fetch(comm, points, used), local


def _split(comm: MPI.Comm, points: Array, part: _Part, dim: int) -> list[NDArray]:
    used, x, blocks = _near(comm, points, part.blocks)
    return [used[simplices(block, x if part.dim == dim else None)] for block in blocks]


def _checked_cells(
    comm: MPI.Comm, points: Array, part: _Part
) -> tuple[Array, list[NDArray], Array]:
    """The points without constant coordinates, each block's simplices, and their centres."""
    used, x, blocks = _near(comm, points, part.blocks)
    bounds = np.concatenate(comm.allgather(np.array([x.min(0), x.max(0)]) if len(x) else x))
    with together(comm, "checking"):
        axes = varying_axes(bounds, part.dim)
        x = x[:, axes]
        pieces = cell_pieces(blocks, x)
        corners = np.concatenate(pieces)[:, : part.dim + 1]
        check_volumes(x, corners)
        _require(pieces[0].shape[1] > part.dim + 1 or not straightened(x, blocks))
    has_repeats = _has_more_than(comm, 1, fingerprints(used[corners]))
    _require(not has_repeats and not _has_more_than(comm, 2, facet_marks(used[corners]).ravel()))
    _check_overlap(comm, x, corners, used, np.ptp(bounds, axis=0).max())
    centres = np.column_stack([along[corners].mean(axis=1) for along in x.T])
    return points[:, axes], [used[piece] for piece in pieces], centres


def _check_overlap(comm: MPI.Comm, x: Array, corners: NDArray, used: NDArray, width: float) -> None:
    """The checks of `clean`, for which rank 0 holds only the cells at the boundary."""
    is_surface, rounding = corners.shape[1] == x.shape[1], overlap.ROUNDING * width
    if not is_surface:
        _require(not _has_more_than(comm, 1, overlap.sided_marks(x, corners, used).ravel()))
    marks = facet_marks(used[corners]).ravel()
    own = np.arange(len(marks), dtype=np.int32), np.full(len(marks), comm.rank, np.int32)
    marks, facets, askers = exchange(comm, _home(comm, marks), marks, *own)
    is_single, is_outer = occurs_once(marks), np.zeros(corners.shape, dtype=bool)
    is_outer.flat[exchange(comm, askers[is_single], facets[is_single])[0]] = True
    rim = overlap.at_boundary(corners, is_outer)
    whole = overlap.Cells(gather(comm, used[rim]), gather(comm, x[rim]))
    with together(comm, "checking"):
        found = overlap.probes(whole, rounding) if comm.rank == 0 else None
    sample = corners[:: 1 + len(corners) // overlap.SAMPLES] if is_surface else corners[:0]
    parts = [comm.bcast(found), *comm.allgather((used[sample], x[sample]))]
    probes = overlap.Cells(*map(np.concatenate, zip(*parts, strict=True)))
    with together(comm, "checking"):
        overlap.check_probes(probes, x, corners, used, rounding)


def _home(comm: MPI.Comm, marks: Marks) -> Indices:
    """The rank at which equal fingerprints meet."""
    return (marks % np.uint64(comm.size)).astype(np.int32)


def _has_more_than(comm: MPI.Comm, copies: int, marks: Marks) -> bool:
    marks = np.sort(exchange(comm, _home(comm, marks), marks)[0])
    return comm.allreduce(bool(np.any(marks[copies:] == marks[:-copies])), MPI.LOR)


def _marks_and_tags(part: _Part, pieces: list[NDArray]) -> tuple[Marks, Indices]:
    kept = [piece[: len(piece) * len(b.tags)] for b, piece in zip(part.blocks, pieces, strict=True)]
    tags = np.array([sum(block.tags) for block in part.blocks], dtype=np.int32)
    marks = np.concatenate([fingerprints(piece[:, : part.dim + 1]) for piece in kept])
    return marks, np.repeat(tags, [len(piece) for piece in kept])


def _look_up(comm: MPI.Comm, marks: Marks, tags: Indices, local: Marks) -> dict[int, Indices]:
    """For each tag that any rank finds, the local entities whose fingerprint has it."""
    marks, tags = exchange(comm, _home(comm, marks), marks, tags)
    own = np.arange(len(local), dtype=np.int32), np.full(len(local), comm.rank, np.int32)
    asked, entities, askers = exchange(comm, _home(comm, local), local, *own)
    _require(comm.allreduce(bool(np.isin(marks, asked).all()), MPI.LAND))
    order = np.argsort(marks)
    first, last = marks[order].searchsorted(asked), marks[order].searchsorted(asked, "right")
    question = np.repeat(np.arange(len(asked)), last - first)
    answer = order[first[question] + np.arange(len(question)) - np.searchsorted(question, question)]
    entities, tags = exchange(comm, askers[question], entities[question], tags[answer])
    every = np.unique(np.concatenate(comm.allgather(np.unique(tags))))
    return {int(tag): np.unique(entities[tags == tag]) for tag in every}


def _owners(comm: MPI.Comm, centres: Array) -> Indices:
    """A rank for each cell, by cutting a common sample's longest extent again and again."""
    drawn = np.random.default_rng(comm.rank).permutation(len(centres))[:_SAMPLES]
    owners = np.zeros(len(centres), dtype=np.int32)
    pending = [
        (np.arange(len(centres)), np.concatenate(comm.allgather(centres[drawn])), 0, comm.size)
    ]
    while pending:
        cells, sample, first, count = pending.pop()
        owners[cells] = first
        if count > 1 and len(sample) > 1:
            half, axis = count // 2, sample.std(axis=0).argmax()
            cut = np.quantile(sample[:, axis], half / count)
            low, below = centres[cells, axis] <= cut, sample[:, axis] <= cut
            pending.append((cells[low], sample[below], first, half))
            pending.append((cells[~low], sample[~below], first + half, count - half))
    return owners
