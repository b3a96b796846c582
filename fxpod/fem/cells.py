"""The map between the reference cell and this rank's cells, for many points at once."""

import itertools
from functools import cached_property
from typing import Any

import basix
import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.meshes import compat
from fxpod.simplices import determinants, volumes

_NEWTON_STEPS = 8


def tabulate(element: Any, reference: Array) -> Array:
    """A Basix element's functions at reference points (..., d), as (..., functions)."""
    if element.dim == reference.shape[-1] + 1:
        # The hat functions of a simplex, many times faster than through Basix.
        dim = reference.shape[-1]
        hats = reference.reshape(-1, dim) @ np.hstack([-np.ones((dim, 1)), np.eye(dim)])
        hats[:, 0] += 1
        return hats.reshape(*reference.shape[:-1], dim + 1)
    return _derivatives(element, reference, 0)[0]


def _derivatives(element: Any, reference: Array, order: int) -> Array:
    flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]))
    table = element.tabulate(order, flat)
    return table.reshape(len(table), *reference.shape[:-1], element.dim)


class Cells:
    """The cells that this rank owns.

    Reference points have the shape (cells, points, d), or (1, points, d) if all cells share them.
    """

    def __init__(self, mesh: Any) -> None:
        self.dim = mesh.topology.dim
        self.count = mesh.topology.index_map(self.dim).size_local
        self.all = np.arange(self.count, dtype=np.int32)
        self.nodes_with_ghosts = compat.geometry_dofmap(mesh)
        self.nodes = self.nodes_with_ghosts[: self.count]
        self.coordinates = np.ascontiguousarray(mesh.geometry.x[:, : self.dim].T)
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.type = self.element.cell_type
        self.vertices = basix.geometry(self.type)
        self.is_simplex = len(self.vertices) == self.dim + 1
        self.is_affine = self.element.dim == self.dim + 1

    @cached_property
    def simplices(self) -> Array:
        """The reference cell as simplices of equal volume, (pieces, d + 1, d)."""
        if self.is_simplex:
            return self.vertices[None]
        paths = np.eye(self.dim)[np.array(list(itertools.permutations(range(self.dim))))]
        return np.pad(paths.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners, each (d, cells), of boxes that hold the cells."""
        lower, upper = np.full((self.dim, self.count), np.inf), np.empty((self.dim, self.count))
        upper[:] = -np.inf
        for node in self.nodes.T:
            x = self.coordinates.take(node, axis=1)
            np.minimum(lower, x, out=lower)
            np.maximum(upper, x, out=upper)
        bulge = 0.2 * (upper - lower) if self.element.degree > 1 else 0
        return lower - bulge, upper + bulge

    def diameters(self, cells: Indices) -> Array:
        corners = self.nodes[cells, : len(self.vertices)].T
        longest = np.zeros(len(cells))
        for first, second in itertools.combinations(corners, 2):
            longest = np.maximum(
                longest, sum((x[first] - x[second]) ** 2 for x in self.coordinates)
            )
        return np.sqrt(longest)

    def push(self, cells: Indices, reference: Array) -> Array:
        """Physical points, (3, cells, points), as DOLFINx hands them to a callable."""
        weights = tabulate(self.element, reference)
        nodes = self.nodes.take(cells, axis=0)
        x = np.zeros((3, len(cells), reference.shape[1]))
        for axis, along in enumerate(self.coordinates):
            if len(weights) == 1:
                np.matmul(along.take(nodes), weights[0].T, out=x[axis])
            else:
                np.einsum("cv,cpv->cp", along.take(nodes), weights, out=x[axis])
        return x

    def stretch(self, cells: Indices, reference: Array) -> Array:
        """|det J|, in a shape that broadcasts to (cells, points)."""
        if self.is_affine:
            return self._affine_stretch[cells, None]
        return np.abs(determinants(self._jacobians(cells, reference)))

    def pull(self, cells: Indices, points: Array) -> Array:
        """The reference coordinates, (n, d), of one point per cell, moved into the cell."""
        if self.is_affine:
            corners = self._corners(cells)
            edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
            return self._clip(_solve(edges, points - corners[:, 0]))
        reference = np.tile(self.vertices.mean(axis=0), (len(cells), 1))
        for _ in range(_NEWTON_STEPS):
            gap = points - self.push(cells, reference[:, None])[: self.dim, :, 0].T
            step = _solve(self._jacobians(cells, reference[:, None])[:, 0], gap)
            reference = np.clip(reference + np.nan_to_num(step), -0.25, 1.25)
        return self._clip(reference)

    def _clip(self, reference: Array) -> Array:
        if not self.is_simplex:
            return np.clip(reference, 0, 1)
        inside = np.maximum(reference, 0)
        total = inside.sum(axis=1) + np.maximum(1 - reference.sum(axis=1), 0)
        return inside / total[:, None]

    def _corners(self, cells: Indices) -> Array:
        return self.coordinates[:, self.nodes[cells]].transpose(1, 2, 0)

    def _jacobians(self, cells: Indices, reference: Array) -> Array:
        slopes = _derivatives(self.element, reference, 1)[1:].transpose(1, 2, 3, 0)
        return self._corners(cells).transpose(0, 2, 1)[:, None] @ slopes

    @cached_property
    def _affine_stretch(self) -> Array:
        parts = np.array_split(self.all, 1 + self.count // 2**16)
        sizes = np.concatenate([volumes(self._corners(part)) for part in parts])
        return sizes / volumes(self.vertices)


def _solve(matrices: Array, right: Array) -> Array:
    """Cramer's rule on a stack of small systems."""
    solution = np.empty_like(right)
    for column in range(right.shape[1]):
        replaced = matrices.copy()
        replaced[:, :, column] = right
        solution[:, column] = determinants(replaced)
    with np.errstate(divide="ignore", invalid="ignore"):
        return solution / determinants(matrices)[:, None]
