"""Warnings for what of a file's mesh does not survive as simplices of one dimension."""

from itertools import combinations

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import listing
from fxpod.meshes.raw import Block, Numbers, RawMesh, fingerprints
from fxpod.meshes.split import simplices

EDGES = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 6}
EDGES |= {"pyramid": 8, "prism": 9, "hexahedron": 12}
# An edge that bends by this part of its length is one of 40 on a circle, which lose 0.4% of it.
BENT = 0.02


def straightened(points: Array, bodies: list[Block]) -> list[str]:
    """The warning, if any, for cells whose corners miss their curved edges."""
    bend = 0.0
    for block in bodies:
        count, edges = block.corners.shape[1], EDGES.get(block.shape, 0)
        if not edges or block.nodes.shape[1] < count + edges:
            continue
        # Formats order the edges differently, but all list their nodes right after the corners.
        x = points[block.nodes[:, : count + edges]]
        nearest = np.full((len(x), edges), np.inf)
        for start, end in combinations(range(count), 2):
            chord, arm = x[:, [end]] - x[:, [start]], x[:, count:] - x[:, [start]]
            square = (chord**2).sum(axis=2).clip(min=1e-300)
            off = arm - ((arm * chord).sum(axis=2) / square)[..., None] * chord
            nearest = np.minimum(nearest, np.linalg.norm(off, axis=2) / np.sqrt(square))
        bend = max(bend, nearest.max(initial=0))
    return [
        f"its curved cells are made straight, which moves an edge by {bend:.0%} of its length. "
        "Only six-node triangles alone, or ten-node tetrahedra alone, stay curved"
    ] * bool(bend > BENT)


def left_out(raw: RawMesh, corners: Numbers) -> list[str]:
    """The warning, if any, for groups of shells or beams that are no part of the cells."""
    lost: dict[str | int, None] = {}
    for dim in range(1, corners.shape[1] - 1):
        blocks = [b for b in raw.blocks if b.dim == dim and b.tags and len(b.nodes)]
        member = np.zeros(len(raw.points), dtype=bool)
        for block in blocks:
            member[block.corners] = True
        near = corners[member[corners].sum(axis=1) > dim]
        own = fingerprints(near[:, list(combinations(range(corners.shape[1]), dim + 1))])
        marks = [fingerprints(simplices(block)) for block in blocks]
        strays = np.setdiff1d(np.concatenate([own[:0, 0], *marks]), own)
        for block, each in zip(blocks, marks, strict=True):
            if np.isin(each, strays).any():
                lost |= {raw.names.get((dim, tag)) or tag: None for tag in block.tags}
    return [
        f"left out cells of the groups {listing(lost)}: they have fewer dimensions than the mesh, "
        "and are no faces or edges of its cells"
    ] * bool(lost)
