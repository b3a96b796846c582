"""Splitting cells into simplices that fit together.

Each cell and each face is coned from its lowest-numbered corner, so two cells that share a face
cut it along the same diagonal.
"""

import numpy as np
from numpy.typing import NDArray

from fxpod.meshes.raw import SIMPLICES, Block, Numbers, in_space

FACES: dict[str, list[list[int]]] = {
    "point": [],
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "prism": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}


def simplices(block: Block, points: NDArray[np.float64] | None = None) -> Numbers:
    """The corners of the simplices that fill a block's cells. Faces of solids take no `points`."""
    return simplices_and_cells(block, points)[0]


def simplices_and_cells(
    block: Block, points: NDArray[np.float64] | None = None
) -> tuple[Numbers, Numbers]:
    """The same, and the cell that each is a part of."""
    corners, cells = block.corners, np.arange(len(block.nodes))
    if block.shape in SIMPLICES:
        return corners, cells
    if block.shape == "quadrilateral":
        pieces, cells = _halves(corners, points), np.repeat(cells, 2)
    else:
        cones = (_cone(corners, face) for face in FACES[block.shape])
        pieces, cells = map(np.concatenate, zip(*cones, strict=True))
    # A cell with a corner given twice, such as a wedge stored as a hexahedron, has empty pieces.
    full = np.diff(np.sort(pieces), axis=1).all(axis=1)
    return pieces[full], cells[full]


def _halves(quads: Numbers, points: NDArray[np.float64] | None = None) -> Numbers:
    """Two triangles for each quadrilateral."""
    turns = (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4
    quads = np.take_along_axis(quads, turns, axis=1)
    if points is not None:
        # Only one diagonal lies inside a quadrilateral that is not convex.
        spokes = in_space(points[quads[:, 1:]] - points[quads[:, :1]])
        first, second = np.cross(spokes[:, 0], spokes[:, 1]), np.cross(spokes[:, 1], spokes[:, 2])
        outside = (first * second).sum(axis=1) <= 1e-9 * ((first + second) ** 2).sum(axis=1)
        quads[outside] = np.roll(quads[outside], 1, axis=1)
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def _cone(corners: Numbers, face: list[int]) -> tuple[Numbers, Numbers]:
    apex, base = corners.min(axis=1), corners[:, face]
    cells = np.flatnonzero(base.min(axis=1) > apex)
    base = base[cells]
    if len(face) == 4:
        cells, base = np.repeat(cells, 2), _halves(base)
    return np.column_stack([apex[cells], base]), cells
