"""The map between the reference cell and this rank's cells, for many points at once."""

import itertools
import math
from functools import cached_property
from typing import Any

import basix
import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.meshes import compat
from fxpod.simplices import determinants, measures

_NEWTON_STEPS = 8
# The share of a cell by which a mesh generator's rounding may move a corner.
ROUNDING = 1e-10


def tabulate(element: Any, reference: Array) -> Array:
    """A Basix element's functions at reference points (..., d), as (..., functions)."""
    if element.dim == reference.shape[-1] + 1:
        # The hat functions of a simplex, many times faster than through Basix.
        dim = reference.shape[-1]
        hats = reference.reshape(-1, dim) @ np.hstack([-np.ones((dim, 1)), np.eye(dim)])
        hats[:, 0] += 1
        return hats.reshape(*reference.shape[:-1], dim + 1)
    if element.degree == 2 and element.dim == math.comb(reference.shape[-1] + 2, 2):
        # On a simplex, the products of two hat functions span the quadratics.
        mixing = np.linalg.inv(_hat_products(element.points))
        return np.moveaxis(np.tensordot(mixing, _hat_products(reference), 1), 0, -1)
    if element.degree == 1:
        # Likewise for a quadrilateral or a hexahedron, whose first axis runs fastest.
        hats = np.ones((1, *reference.shape[:-1]))
        for along in np.moveaxis(reference, -1, 0):
            hats = np.concatenate([hats * (1 - along), hats * along])
        return np.moveaxis(hats, 0, -1)
    return _derivatives(element, reference, 0)[0]


def _hat_products(reference: Array) -> Array:
    axes = np.moveaxis(reference, -1, 0)
    pairs = itertools.combinations_with_replacement([1 - sum(axes), *axes], 2)
    return np.array([first * second for first, second in pairs])


def _derivatives(element: Any, reference: Array, order: int) -> Array:
    flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]))
    if not len(flat):  # a debug build of Basix aborts on no points
        return np.empty(
            (math.comb(flat.shape[1] + order, order), *reference.shape[:-1], element.dim)
        )
    table = element.tabulate(order, flat)
    return table.reshape(len(table), *reference.shape[:-1], element.dim)


class Cells:
    """The cells that this rank owns. Only the constructor is collective.

    Reference points have the shape (cells, points, d), or (1, points, d) if all cells share them.

    Attributes:
        dim, gdim: The dimension d of the cells, and the number g of coordinates: 2 and 3 on a
            surface.
        axisymmetric: Whether x is a radius, and integrals are over the body of revolution.
        sample_points: By the rule's degree, where the quadrature first samples any source.
    """

    def __init__(self, mesh: Any, axisymmetric: bool = False) -> None:
        self.dim, self.gdim = mesh.topology.dim, mesh.geometry.dim
        self.axisymmetric = axisymmetric
        self.sample_points: dict[int, list[Array]] = {}
        self.count = mesh.topology.index_map(self.dim).size_local
        self.all = np.arange(self.count, dtype=np.int32)
        self.nodes_with_ghosts = compat.geometry_dofmap(mesh)
        self.nodes = self.nodes_with_ghosts[: self.count]
        self.coordinates = np.ascontiguousarray(mesh.geometry.x[:, : self.gdim].T)
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.type = self.element.cell_type
        self.vertices = basix.geometry(self.type)
        self.is_simplex = len(self.vertices) == self.dim + 1
        self.is_affine = self.element.dim == self.dim + 1
        # Whether every cell, on every rank, is an affine image of the reference cell.
        self.is_straight = self.is_affine or all(mesh.comm.allgather(self._are_parallelepipeds()))

    @cached_property
    def simplices(self) -> Array:
        """The reference cell as simplices of equal volume, (pieces, d + 1, d)."""
        if self.is_simplex:
            return self.vertices[None]
        paths = np.eye(self.dim)[np.array(list(itertools.permutations(range(self.dim))))]
        return np.pad(paths.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners, each (g, cells), of boxes that hold the cells."""
        lower = np.full((self.gdim, self.count), np.inf)
        upper = -lower
        for node in self.nodes.T:
            x = self.coordinates.take(node, axis=1)
            np.minimum(lower, x, out=lower)
            np.maximum(upper, x, out=upper)
        bulge = 0.2 * (upper - lower) if self.element.degree > 1 else 0
        return lower - bulge, upper + bulge

    def release(self) -> None:
        """Free what only sources and sensors need; it is made again when needed."""
        self.sample_points.clear()
        vars(self).pop("bounds", None)

    def diameters(self, cells: Indices) -> Array:
        corners = self.nodes[cells, : len(self.vertices)].T
        longest = np.zeros(len(cells))
        for first, second in itertools.combinations(corners, 2):
            longest = np.maximum(
                longest, sum((x[first] - x[second]) ** 2 for x in self.coordinates)
            )
        return np.sqrt(longest)

    def push_forward(self, cells: Indices, reference: Array) -> Array:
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

    def volume_element(self, cells: Indices, reference: Array) -> Array:
        """|det J|, times 2πx if axisymmetric, in a shape that broadcasts to (cells, points)."""
        if self.is_straight:
            dx = self._straight_determinants[cells, None].repeat(
                1 if self.is_affine else reference.shape[1], axis=1
            )
        else:
            dx = measures(self._tangents(cells, reference))
        if self.axisymmetric:
            return 2 * np.pi * self.push_forward(cells, reference)[0] * dx
        return dx

    def pull_back(self, cells: Indices, points: Array) -> Array:
        """The reference coordinates, (n, d), of one point per cell, moved into the cell."""
        if self.is_straight:
            origins = self.coordinates[:, self.nodes[cells, 0]].T
            return self._clip(_solve(self.edges(cells), points - origins))
        reference = np.tile(self.vertices.mean(axis=0), (len(cells), 1))
        for _ in range(_NEWTON_STEPS):
            gap = points - self.push_forward(cells, reference[:, None])[: self.gdim, :, 0].T
            step = _solve(self._tangents(cells, reference[:, None])[:, 0], gap)
            reference = np.clip(reference + np.nan_to_num(step), -0.25, 1.25)
        return self._clip(reference)

    def edges(self, cells: Indices) -> Array:
        """The edges from each cell's first corner along the reference axes, (cells, d, g)."""
        ends = np.flatnonzero(self.vertices.sum(axis=1) <= 1)
        corners = self.coordinates.T[self.nodes[cells][:, ends]]
        return corners[:, 1:] - corners[:, :1]

    def _are_parallelepipeds(self) -> bool:
        if self.element.degree > 1:
            return False
        ends = np.flatnonzero(self.vertices.sum(axis=1) == 1)
        skew = size = np.zeros(self.count)
        for along in self.coordinates:
            spokes = along[self.nodes.T] - along[self.nodes[:, 0]]
            skew = np.maximum(skew, np.abs(spokes - self.vertices @ spokes[ends]).max(axis=0))
            size = np.maximum(size, np.abs(spokes).max(axis=0))
        return bool((skew <= ROUNDING * size).all())

    def _clip(self, reference: Array) -> Array:
        if not self.is_simplex:
            return np.clip(reference, 0, 1)
        inside = np.maximum(reference, 0)
        total = inside.sum(axis=1) + np.maximum(1 - reference.sum(axis=1), 0)
        return inside / total[:, None]

    def _corners(self, cells: Indices) -> Array:
        return self.coordinates[:, self.nodes[cells]].transpose(1, 2, 0)

    def _tangents(self, cells: Indices, reference: Array) -> Array:
        """Jᵀ, (cells, points, d, g). It lies in the element's space, so nodal values give it."""
        gradients = _derivatives(self.element, self.element.points, 1)[1:].transpose(1, 0, 2)
        nodal = gradients.reshape(-1, self.element.dim) @ self._corners(cells)
        nodal = nodal.reshape(len(cells), self.element.dim, self.dim * self.gdim)
        tangents = tabulate(self.element, reference) @ nodal
        return tangents.reshape(len(cells), reference.shape[1], self.dim, self.gdim)

    @cached_property
    def _straight_determinants(self) -> Array:
        parts = np.array_split(self.all, 1 + self.count // 2**16)
        return np.concatenate([measures(self.edges(part)) for part in parts])


def _solve(tangents: Array, right: Array) -> Array:
    """The combinations of stacked `tangents` that come nearest to `right`, by Cramer's rule."""
    if tangents.shape[1] < tangents.shape[2]:
        tangents, right = tangents @ tangents.swapaxes(1, 2), (tangents @ right[..., None])[..., 0]
    solution = np.empty_like(right)
    for row in range(right.shape[1]):
        replaced = tangents.copy()
        replaced[:, row] = right
        solution[:, row] = determinants(replaced)
    with np.errstate(divide="ignore", invalid="ignore"):
        return solution / determinants(tangents)[:, None]
