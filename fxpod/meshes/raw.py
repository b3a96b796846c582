"""Meshes as plain arrays: what a reader gives, and what cleaning makes of it."""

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
class RawMesh:
    """A mesh as its file has it. `names` maps a group's dimension and tag to its name."""

    points: NDArray[np.float64]
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)


@dataclass(frozen=True)
class SimplexMesh:
    """A mesh that DOLFINx can take.

    Attributes:
        points: The nodes, with as many coordinates as the cells have dimensions.
        cells: A row of node numbers for each cell, in DOLFINx's order.
        cell_groups: The rows of `cells` that each tag has.
        facet_groups: The facets that each tag has, as rows of corners.
        regions: The tag of each named group of cells.
        boundaries: The tag of each named group of facets.
    """

    points: NDArray[np.float64]
    cells: Numbers
    cell_groups: dict[int, Numbers]
    facet_groups: dict[int, Numbers]
    regions: dict[str, int]
    boundaries: dict[str, int]


def blocks_by_tag(shape: str, nodes: Numbers, tags: NDArray | None) -> list[Block]:
    """Blocks from cells with one tag each, or none."""
    if tags is None:
        return [Block(shape, nodes)]
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    parts = np.split(nodes[order], starts[1:])
    return [Block(shape, part, (int(tag),)) for tag, part in zip(values, parts, strict=False)]


def fingerprints(corners: NDArray) -> NDArray[np.uint64]:
    """A 64-bit hash of each row of node numbers, whatever the order within the row."""
    mixed = corners.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)  # SplitMix64
        mixed *= np.uint64(factor)
    return mixed.sum(axis=-1, dtype=np.uint64)


def facets_of(corners: Numbers) -> Numbers:
    """The corners of simplices' facets; facet k of a simplex is opposite its corner k."""
    count = corners.shape[1]
    return corners[:, [[j for j in range(count) if j != k] for k in range(count)]]
