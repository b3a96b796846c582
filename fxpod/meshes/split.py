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
    corners = block.corners
    if block.shape in SIMPLICES:
        return corners
    if block.shape == "quadrilateral":
        pieces = _halves(corners, points)
    else:
        pieces = np.concatenate([_cone(corners, face) for face in FACES[block.shape]])
    # A cell with a corner given twice, such as a wedge stored as a hexahedron, has empty pieces.
    return pieces[np.diff(np.sort(pieces), axis=1).all(axis=1)]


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


def _cone(corners: Numbers, face: list[int]) -> Numbers:
    apex, base = corners.min(axis=1), corners[:, face]
    apart = base.min(axis=1) > apex
    apex, base = apex[apart], base[apart]
    if len(face) == 4:
        apex, base = np.repeat(apex, 2), _halves(base)
    return np.column_stack([apex, base])
