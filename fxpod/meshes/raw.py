"""Meshes as plain arrays: what a reader gives, and what cleaning makes of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")

# Shape -> its dimension and its number of corners.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass(frozen=True)
class Block:
    """Cells of one shape that are all in the same groups.

    Attributes:
        shape: A key of `SHAPES`.
        nodes: A row of node numbers for each cell, in VTK's order: the corners come first.
        tags: The groups.
    """

    shape: str
    nodes: Numbers
    tags: tuple[int, ...] = ()

    @property
    def dim(self) -> int:
        """The cells' dimension."""
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Numbers:
        """The nodes without those of higher order."""
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass(frozen=True)
class Data:
    """A row of `values` for each of the points if `nodal`, or else for each cell of the blocks."""

    points: NDArray[np.float64]
    blocks: list[Block]
    values: NDArray
    nodal: bool
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class RawMesh:
    """A mesh as its file has it. A cell may be given once for each of its groups.

    Attributes:
        points: The nodes.
        blocks: The cells, of any dimension.
        names: The name of a group, by its dimension and tag.
        fields: For each named array on the points or cells, a call that reads it.
        warnings: What the file means that this mesh does not.
    """

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    fields: dict[str, Callable[[], Data]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The highest dimension of its cells."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


@dataclass(frozen=True)
class SimplexMesh:
    """A mesh that DOLFINx can take.

    Attributes:
        dim: The cells' dimension.
        points: The nodes, with `dim` coordinates, or 3 for a surface.
        cells: A row of node numbers for each cell, in DOLFINx's order.
        cell_groups: The rows of `cells` that each tag has.
        facet_groups: The facets that each tag has, as rows of corners.
        regions: The tag of each named group of cells.
        boundaries: The tag of each named group of facets.
        sharing: The most cells that share a facet; above 2 where a surface branches.
    """

    dim: int
    points: NDArray[np.float64]
    cells: Numbers
    cell_groups: dict[int, Numbers]
    facet_groups: dict[int, Numbers]
    regions: dict[str, int]
    boundaries: dict[str, int]
    sharing: int = 2


def blocks_by_tag(shape: str, nodes: Numbers, tags: NDArray | None) -> list[Block]:
    """Blocks from cells with one tag each, or none."""
    if tags is None:
        return [Block(shape, nodes)]
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    parts = np.split(nodes[order], starts[1:])
    return [Block(shape, part, (int(tag),)) for tag, part in zip(values, parts, strict=False)]


def in_space(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Points or vectors with three coordinates, of which the missing ones are zero."""
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def fingerprints(corners: NDArray) -> NDArray[np.uint64]:
    """A 64-bit hash of each row of node numbers, whatever the order within the row."""
    mixed = corners.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)  # SplitMix64
        mixed *= np.uint64(factor)
    return mixed.sum(axis=-1, dtype=np.uint64)


def facet_marks(corners: Numbers) -> NDArray[np.uint64]:
    """The fingerprint of each facet of each simplex."""
    # A fingerprint is a sum over corners, so a facet's is its cell's less one term.
    return fingerprints(corners)[:, None] - fingerprints(corners[..., None])


def occurs_once(marks: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which fingerprints have no like among them all."""
    distinct, counts = np.unique(marks, return_counts=True)
    if not len(singles := distinct[counts == 1]):
        return np.zeros(marks.shape, dtype=bool)
    return singles.take(np.searchsorted(singles, marks), mode="clip") == marks


def facets_of(corners: Numbers) -> Numbers:
    """The corners of simplices' facets; facet k of a simplex is opposite its corner k."""
    count = corners.shape[1]
    return corners[:, [[j for j in range(count) if j != k] for k in range(count)]]
