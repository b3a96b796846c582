"""The Lagrange space, and the passage between its DOLFINx objects and blocks."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from petsc4py import PETSc

from fxpod.arrays import Array, Indices
from fxpod.errors import InputError, printable
from fxpod.fem.cells import Cells, tabulate
from fxpod.fem.jumps import Jumps
from fxpod.meshes.domain import Domain
from fxpod.parallel.blocks import Matrix, private_comm, total


def require_real(scalar_type: Any) -> None:
    if np.dtype(scalar_type) != np.float64:
        raise InputError(
            f"this DOLFINx and PETSc use {np.dtype(scalar_type).name} numbers; fxpod needs the "
            "real, double-precision build (in the official container: source dolfinx-real-mode)"
        )


def lagrange_space(given: Any, mesh: Any, degree: int | None) -> Any:
    """The user's own space, checked, or a new one on `mesh`."""
    require_real(default_scalar_type)
    if degree not in (None, 1, 2) or isinstance(degree, bool | float):
        raise InputError(f"degree must be 1 or 2, not {printable(repr(degree))}")
    if not isinstance(given, fem.FunctionSpace):
        return fem.functionspace(mesh, ("Lagrange", degree or 1))
    if given.component():
        raise InputError("the space is a view into another; pass W.sub(i).collapse()[0]")
    element = given.ufl_element()
    is_lagrange = element.element_family == basix.ElementFamily.P and not element.discontinuous
    if not is_lagrange or element.reference_value_shape or element.degree not in (1, 2):
        raise InputError(f"the space must be scalar Lagrange of degree 1 or 2, not {element}")
    if not element.basix_element.interpolation_is_identity:
        raise InputError(
            f"the space has a {element.lagrange_variant.name.capitalize()} basis, whose "
            "coefficients are no values at nodes; use a plain Lagrange space"
        )
    if degree not in (None, 1, element.degree):
        raise InputError(f"degree={degree} contradicts the space's degree, {element.degree}")
    return given


class Space:
    """A scalar Lagrange space on a domain. Methods are collective unless they say otherwise.

    Attributes:
        sampling_degree: That of the polynomials which the quadrature of a source keeps exact.
        is_matrix_free: Whether its matrices are applied cell by cell where they can be.
    """

    is_matrix_free = False

    def __init__(
        self, domain: Domain, functions: Any, axisymmetric: bool = False, cells: Cells | None = None
    ) -> None:
        self.domain = domain
        self.mesh = domain.mesh
        self.functions = functions
        self.comm = private_comm(self.mesh.comm)
        self.cells = cells or Cells(self.mesh, axisymmetric)
        self.dim, self.gdim = self.cells.dim, self.cells.gdim
        self.element = functions.ufl_element().basix_element
        self.degree = self.element.degree
        self.sampling_degree = 2 * self.degree + 2 * (not self.cells.is_affine) + axisymmetric
        self.index_map = functions.dofmap.index_map
        self.owned = self.index_map.size_local
        self.size = self.index_map.size_global
        self.dofs = functions.dofmap.list[: self.cells.count]
        self.trial, self.test = ufl.TrialFunction(functions), ufl.TestFunction(functions)
        self.axisymmetric = axisymmetric
        if axisymmetric:
            _require_radius(self)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The corners of the mesh's bounding box."""
        x = self.cells.coordinates
        local = np.array([-x.min(axis=1, initial=np.inf), x.max(axis=1, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, local, MPI.MAX)
        return -local[0], local[1]

    def integral(self, integrand: Any, measure: Any = None) -> Any:
        """The form of an integral, over the body of revolution if there is one. Not collective."""
        if self.axisymmetric:
            integrand = 2 * np.pi * ufl.SpatialCoordinate(self.mesh)[0] * integrand
        return integrand * (ufl.Measure("dx", self.mesh) if measure is None else measure)

    def constant(self, value: Any) -> Any:
        """Not collective."""
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def matrix(self, form: Any) -> Matrix:
        """All of a space's matrices have one pattern, that of the cells and of any joints."""
        matrix = self._assembled(form, *self._pattern)
        return self.padded(matrix) if self.domain.joints else matrix

    def padded(self, matrix: Matrix) -> Matrix:
        """A matrix of the cells or of a joint, with zeros in the rest of the whole pattern."""
        whole = self._whole_pattern.duplicate(copy=False)
        whole.axpy(1.0, matrix.petsc, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return Matrix(whole)

    @cached_property
    def _whole_pattern(self) -> Any:
        form = self.integral(self.constant(1) * self.trial * self.test)
        whole = self._assembled(form, *self._pattern).petsc.copy()
        for jumps in (Jumps(self, joint) for joint in self.domain.joints):
            links = jumps.matrix(np.ones(len(jumps.weights))).petsc
            whole.axpy(1.0, links, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return whole

    def mass_matrix(self, weight: Any) -> Matrix:
        return self.matrix(self.integral(weight * self.trial * self.test))

    def stiffness_matrix(self, a: Any, c: Any) -> Matrix:
        u, v = self.trial, self.test
        diffusion = self.integral(ufl.dot(a * ufl.grad(u), ufl.grad(v)))
        return self.matrix(diffusion + self.integral(c * u * v))

    def _assembled(self, form: Any, assembled: Any, starts: Indices, columns: Indices) -> Matrix:
        assembled.set_value(0.0)
        fem.assemble_matrix(assembled, fem.form(form))
        assembled.scatter_reverse()
        values = assembled.data[: starts[-1]]
        if self.comm.size == 1:
            return Matrix.around(self.comm, starts, columns, values.copy())
        return Matrix.from_rows(self.comm, self.owned, starts, columns, values)

    def release(self) -> None:
        """Free what only assembly needs; it is made again when needed. Not collective."""
        vars(self).pop("_pattern", None)
        vars(self).pop("_whole_pattern", None)

    @cached_property
    def _pattern(self) -> tuple[Any, Indices, Indices]:
        return self._pattern_of(self.integral(self.constant(1) * self.trial * self.test))

    def _pattern_of(self, form: Any) -> tuple[Any, Indices, Indices]:
        """A matrix to assemble into, and its owned rows' starts and global columns."""
        assembled = fem.create_matrix(fem.form(form))
        starts = assembled.indptr[: self.owned + 1]
        columns = assembled.indices[: starts[-1]]
        if self.comm.size > 1:
            columns = global_numbers(assembled.index_map(1)).astype(PETSc.IntType)[columns]
        return assembled, starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False)

    def vector(self, form: Any) -> Array:
        return self.summed(fem.assemble_vector(fem.form(form)).array)

    def number(self, form: Any) -> float:
        return float(total(self.comm, fem.assemble_scalar(fem.form(form))))

    def summed(self, ghosted: Array) -> Array:
        """The owned entries of a vector, with every rank's share of them added in."""
        vector = self._vector
        vector.array[:] = ghosted
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.owned].copy()

    def with_ghosts(self, block: Array) -> Array:
        """A block with the entries of the ghost nodes appended."""
        vector, ghosted = self._vector, np.empty((len(block), len(self._vector.array)))
        for row, target in zip(block, ghosted, strict=True):
            vector.array[: self.owned] = row
            vector.scatter_forward()
            target[:] = vector.array
        return ghosted

    @cached_property
    def _vector(self) -> Any:
        return la.vector(self.index_map)

    def scatter(self, cells: Indices, shares: Array) -> Array:
        """Sum one row of `shares` per cell into a ghosted vector. Not collective."""
        length = self.owned + self.index_map.num_ghosts
        return np.bincount(self.dofs.take(cells, axis=0).ravel(), shares.ravel(), length)

    def basis(self, reference: Array) -> Array:
        """The basis functions at reference points. Not collective."""
        return tabulate(self.element, reference)

    def function(self, values: Array, name: str) -> Any:
        function = fem.Function(self.functions, name=name)
        function.x.array[: self.owned] = values
        function.x.scatter_forward()
        return function

    @cached_property
    def points(self) -> Array:
        """The owned and ghost nodes, (3, n). Not collective.

        Unlike DOLFINx's, these are the same to the bit whichever cell gives them, so they can
        be sorted into an order that does not depend on the partition.
        """
        weights = np.round(tabulate(self.cells.element, self.element.points), 13)
        points = np.zeros((3, self.owned + self.index_map.num_ghosts))
        for dofs, row in zip(self.functions.dofmap.list.T, weights, strict=True):
            used = np.flatnonzero(row)
            for axis, along in enumerate(self.cells.coordinates):
                terms = along[self.cells.nodes_with_ghosts[:, used]] * row[used]
                points[axis, dofs] = (np.sort(terms) if len(used) > 2 else terms).sum(axis=1)
        return points


def _require_radius(space: Space) -> None:
    lower, upper = space.bounds
    if space.gdim > 2 or space.dim < space.gdim:
        raise InputError("axisymmetric needs a mesh in 1D or 2D, whose x is the radius")
    if lower[0] < -1e-9 * upper[0]:
        raise InputError(
            f"with axisymmetric, x is the radius, but the mesh reaches x = {lower[0]:g}; "
            "keep only the half with x ≥ 0"
        )


def global_numbers(index_map: Any) -> Indices:
    """The global number of each owned and ghost entry."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
