"""Mass and stiffness matrices that are applied cell by cell, and never assembled.

On a straight cell with constant coefficients, the element matrix is Σ_k g_k R_k. The reference
matrices R_k are ∫ u v and the ∫ ∂_i u ∂_j v of the reference cell. The geometry factors g_k are
c |J| and the entries of J⁻¹ a J⁻ᵀ |J|: seven numbers for a tetrahedron of any degree.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from fxpod.arrays import Array
from fxpod.fem.space import Space
from fxpod.parallel.blocks import Matrix

# The derivatives of the two functions in a reference matrix: 0 for none, or 1 + the axis.
Orders = tuple[int, int]
_ENTRIES_AT_ONCE = 2**15


class MatrixFreeSpace(Space):
    """For straight cells that fill their space. What has no geometry factors is assembled."""

    is_matrix_free = True

    def matrix(self, form: Any) -> Matrix:
        """With a pattern of its own, which is small for an integral over facets."""
        return MatrixFree(self, {}, [(1.0, self._assembled(form, *self._pattern_of(form)))])

    def mass_matrix(self, weight: Any) -> Matrix:
        values = self._by_cell(weight)
        if values is None:
            return super().mass_matrix(weight)
        sizes = self.cells.volume_element(self.cells.all, self.cells.vertices[None, :1])[:, 0]
        return MatrixFree(self, {(0, 0): values * sizes}, [])

    def stiffness_matrix(self, a: Any, c: Any) -> Matrix:
        values = self._by_cell(a)
        if values is None:
            return super().stiffness_matrix(a, c)
        pairs = [*itertools.combinations_with_replacement(range(self.dim), 2)]
        factors = np.empty((len(pairs), self.cells.count))
        for part in self.chunks():
            edges = np.ascontiguousarray(self.cells.edges(self.cells.all[part]).transpose(1, 2, 0))
            duals = _cofactors(edges)
            if values.ndim == 1:
                fluxes = duals * values[part]
            else:
                fluxes = np.einsum("ckl,ilc->ikc", values[part], duals)
            fluxes /= np.abs((duals[0] * edges[0]).sum(axis=0))
            factors[:, part] = [(duals[i] * fluxes[j]).sum(axis=0) for i, j in pairs]
        keys = [(i + 1, j + 1) for i, j in pairs]
        diffusion = MatrixFree(self, dict(zip(keys, factors, strict=True)), [])
        is_zero = isinstance(c, fem.Constant) and not c.value
        return diffusion if is_zero else diffusion.plus(1.0, self.mass_matrix(c))

    def chunks(self) -> Iterator[slice]:
        step = _ENTRIES_AT_ONCE // self.element.dim
        return (slice(start, start + step) for start in range(0, self.cells.count, step))

    def reference_matrix(self, orders: Orders) -> Array:
        """With its transpose added where that is another matrix, as the tensor a is symmetric."""
        points, weights = basix.make_quadrature(self.cells.type, 2 * self.degree)
        first, second = self.element.tabulate(1, points)[[*orders], ..., 0]
        matrix = (weights * first.T) @ second
        return matrix if orders[0] == orders[1] else matrix + matrix.T

    def _by_cell(self, coefficient: Any) -> Array | None:
        """Its value on each owned cell, or None if it varies within any."""
        count, shape = self.cells.count, coefficient.ufl_shape
        if isinstance(coefficient, fem.Constant):
            return np.broadcast_to(coefficient.value, (count, *shape))
        rows = coefficient.function_space.dofmap.list[:count]
        values = coefficient.x.array.reshape(-1, *shape)
        first = values[rows[:, 0]]
        varies = any((values[column] != first).any() for column in rows.T[1:])
        return None if self.comm.allreduce(varies) else first


class MatrixFree(Matrix):
    """Σ_k g_k R_k on each cell, plus multiples of assembled matrices. It has no PETSc matrix."""

    def __init__(
        self,
        space: MatrixFreeSpace,
        factors: dict[Orders, Array],
        assembled: list[tuple[float, Matrix]],
    ) -> None:
        self._space, self.factors, self.assembled = space, factors, assembled

    @cached_property
    def _references(self) -> Array:
        return np.array([*map(self._space.reference_matrix, self.factors)])

    def __call__(self, block: Array) -> Array:
        result = self._by_cells(block) if self.factors else np.zeros_like(block)
        for weight, matrix in self.assembled:
            result += weight * matrix(block)
        return result

    def _by_cells(self, block: Array) -> Array:
        space, references = self._space, np.hstack([*self._references])
        ghosted = space.with_ghosts(block)
        sums = np.zeros_like(ghosted)
        for part in space.chunks():
            dofs = np.ascontiguousarray(space.dofs[part].T, dtype=np.intp)
            factors = np.array([each[part] for each in self.factors.values()])[:, None]
            for vector, target in zip(ghosted, sums, strict=True):
                scaled = (factors * vector.take(dofs)).reshape(-1, dofs.shape[1])
                np.add.at(target, dofs.ravel(), (references @ scaled).ravel())
        result = ghosted[:, : space.owned]
        for row, target in zip(sums, result, strict=True):
            target[:] = space.summed(row)
        return np.ascontiguousarray(result)

    def diagonal(self) -> Array:
        space = self._space
        sums = np.zeros(space.owned + space.index_map.num_ghosts)
        for part in space.chunks() if self.factors else []:
            factors = np.array([each[part] for each in self.factors.values()])
            shares = factors.T @ self._references.diagonal(axis1=1, axis2=2)
            np.add.at(sums, space.dofs[part].ravel(), shares.ravel())
        diagonals = (weight * matrix.diagonal() for weight, matrix in self.assembled)
        return sum(diagonals, space.summed(sums))

    def plus(self, weight: float, other: Matrix) -> Matrix:
        assert isinstance(other, MatrixFree)
        factors = dict(self.factors)
        for orders, each in other.factors.items():
            factors[orders] = factors.get(orders, 0) + weight * each
        added = [(weight * own, matrix) for own, matrix in other.assembled]
        return MatrixFree(self._space, factors, self.assembled + added)

    def scaled(self, weight: float) -> Matrix:
        return MatrixFree(self._space, {}, []).plus(weight, self)


def _cofactors(edges: Array) -> Array:
    """det J times the gradients of the reference coordinates; both are (d, d, cells)."""
    if len(edges) == 3:
        return np.cross(edges[[1, 2, 0]], edges[[2, 0, 1]], axis=1)
    return np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
