"""The jump [u] across a joint. A contact adds ∫ conductance [u] [v] to the stiffness."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse

from fxpod.arrays import Array, Indices, Mask, sparse_rows
from fxpod.meshes.domain import Joint
from fxpod.parallel.blocks import Matrix
from fxpod.simplices import measures

if TYPE_CHECKING:
    from fxpod.fem.space import Space

_ROUNDING = 1e-9


class Jumps:
    """[u] at the quadrature points of a joint's facets. Making one, and `matrix`, are collective.

    Attributes:
        points, weights: This rank's quadrature points, (3, n), and their weights.
    """

    def __init__(self, space: "Space", joint: Joint) -> None:
        self._space, cells = space, space.cells
        corners = cells.vertices[np.array(basix.topology(cells.type)[-2])][joint.sides[:, 0]]
        edges, first = corners[:, 1 : cells.dim] - corners[:, :1], joint.cells[:, 0]
        rule, weights = np.zeros((1, 0)), np.ones((len(first), 1))
        if cells.dim > 1:
            facet_type = basix.cell.subentity_types(cells.type)[-2][0]
            rule, weights = basix.make_quadrature(facet_type, 2 * space.degree + 2)
        reference = corners[:, :1] + rule @ edges
        x = cells.push_forward(first, reference)
        if cells.dim > 1:
            # Central differences are exact for a map that is quadratic along each edge.
            ahead, behind = (
                [
                    cells.push_forward(first, reference + s * e[:, None])
                    for e in edges.swapaxes(0, 1)
                ]
                for s in (0.5, -0.5)
            )
            weights = weights * measures(np.subtract(ahead, behind).transpose(2, 3, 0, 1))
        self.points = x.reshape(3, -1)
        self.weights = weights.ravel() * (2 * np.pi * self.points[0] if space.axisymmetric else 1)
        pairs = np.repeat(joint.cells, len(rule), axis=0)
        self._rows = _jump_rows(space, pairs, self.points[: space.gdim].T)[0]

    def matrix(self, factors: Array) -> Matrix:
        """∫ factors [u] [v], with the pattern of the joint alone."""
        space, rows = self._space, self._rows
        columns = np.append(np.arange(*space.index_map.local_range), space.index_map.ghosts)
        rows = scipy.sparse.csr_array(
            (rows.data.copy(), columns[rows.indices], rows.indptr), (rows.shape[0], space.size)
        )
        rows.sort_indices()
        weighted = rows.data * np.repeat(self.weights * factors, np.diff(rows.indptr))
        left, right = (
            Matrix.from_rows(space.comm, space.owned, rows.indptr, rows.indices, values).petsc
            for values in (rows.data, weighted)
        )
        return Matrix(left.transposeMatMult(right))


def are_on_joint(space: "Space", points: Array) -> Mask:
    """Whether u has two values at each point. Collective."""
    from scipy.spatial import cKDTree

    pairs, found = np.vstack([each.cells for each in space.domain.joints]), np.zeros(len(points))
    if len(pairs):
        cells, first = space.cells, pairs[:, 0]
        centres = cells.coordinates.T[cells.nodes[first]].mean(axis=1)
        near = cKDTree(points).query_ball_point(centres, cells.diameters(first))
        rows = np.concatenate([*near]).astype(int)
        jumps, touches = _jump_rows(space, pairs.repeat([*map(len, near)], axis=0), points[rows])
        found[rows[touches & (abs(jumps).sum(axis=1) > 1e-6)]] = 1
    space.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found > 0


def _jump_rows(space: "Space", pairs: Indices, points: Array) -> tuple[Any, Mask]:
    """At each point, u in the first of two cells less u in the second; and if both hold it."""
    cells, width = space.cells, space.owned + space.index_map.num_ghosts
    touches, sides = np.ones(len(points), dtype=bool), []
    if not len(points):
        return scipy.sparse.csr_array((0, width)), touches
    for own in pairs.T:
        reference = cells.pull_back(own, points)
        landed = cells.push_forward(own, reference[:, None])[: cells.gdim, :, 0].T
        slack = _ROUNDING * cells.diameters(own) + 8 * np.spacing(np.abs(points).max())
        touches &= np.linalg.norm(landed - points, axis=1) <= slack
        sides.append(sparse_rows(space.basis(reference), space.dofs[own], width))
    rows = sides[0] - sides[1]
    rows.data[np.abs(rows.data) < 1e-14] = 0
    rows.eliminate_zeros()
    return rows, touches
