"""The simplices in which a point source may lie. They may have fewer dimensions than space."""

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, sparse_rows
from fxpod.reduced.model_data import Nodal
from fxpod.simplices import determinants

# The cells around this many nearest nodes are searched for a point.
_NEAREST = 6


class Region:
    """The mesh, or its part within the support: cells, or else faces for a flux."""

    def __init__(self, nodal: Nodal) -> None:
        self.points, self.cells = nodal.points, nodal.cells
        if nodal.support is not None:
            inside = nodal.support[self.cells]
            most = inside.sum(axis=1).max()
            whole = inside.sum(axis=1) == most
            self.cells = np.unique(self.cells[whole][inside[whole]].reshape(-1, most), axis=0)
        self.dim = self.cells.shape[1] - 1
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        squares = determinants(edges @ edges.transpose(0, 2, 1)) if self.dim else 1.0
        self.volumes = np.sqrt(np.abs(squares)) / math.factorial(self.dim) * np.ones(len(edges))
        # Cells by nodes, 1 where the node is a corner.
        self.incidence = sparse_rows(np.ones(self.cells.shape), self.cells, len(self.points))
        self.node_volumes = self.volumes @ self.incidence / (self.dim + 1)
        self.nodes = np.flatnonzero(self.node_volumes)
        self.extent = float(np.linalg.norm(np.ptp(self.points[self.nodes], axis=0)))

    @cached_property
    def mass(self) -> Any:
        """The mass matrix of linear elements. Its pattern tells which nodes are neighbours."""
        shares = self.volumes / ((self.dim + 1) * (self.dim + 2))
        mass = (self.incidence.T @ (self.incidence * shares[:, None])).tocsr()
        mass.data[mass.indices == mass.tocoo().row] *= 2
        return mass

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.points[self.nodes])

    @cached_property
    def _cells_of(self) -> Any:
        return self.incidence.T.tocsr()

    def around(self, nodes: Indices) -> Indices:
        """The cells that have one of these nodes."""
        starts, cells = self._cells_of.indptr, self._cells_of.indices
        return np.unique(np.concatenate([cells[starts[node] : starts[node + 1]] for node in nodes]))

    def nearest(self, point: Array) -> tuple[Indices, Array]:
        """The corners of the cell nearest to a point, and the weights of its nearest place."""
        near = self.tree.query(point, np.arange(min(_NEAREST, len(self.nodes))) + 1)[1]
        cells = self.cells[self.around(self.nodes[near])]
        offsets = self.points[cells] - point
        least, best, weights = math.inf, 0, np.zeros(self.dim + 1)
        for size in range(self.dim + 1, 0, -1):
            faces = np.array(list(combinations(range(self.dim + 1), size)))
            corners = offsets[:, faces].reshape(-1, size, len(point))
            edges = corners[:, 1:] - corners[:, :1]
            along = np.linalg.solve(
                edges @ edges.transpose(0, 2, 1), -edges @ corners[:, 0, :, None]
            )
            shares = np.hstack([1 - along.sum(axis=1), along[..., 0]])
            gaps = np.linalg.norm((shares[:, None] @ corners)[:, 0], axis=1)
            gaps[shares.min(axis=1) < -1e-9] = math.inf
            if gaps.min() < least:
                least, (best, face) = gaps.min(), divmod(int(gaps.argmin()), len(faces))
                weights[:] = 0
                weights[faces[face]] = shares[gaps.argmin()]
            if least < 1e-12 * self.extent:
                break
        return cells[best], weights
