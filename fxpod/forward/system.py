"""The equation in matrices: C u' + A u = load + data, with some nodes fixed."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fxpod.arrays import Array, is_number
from fxpod.errors import InputError, SolverError, printable
from fxpod.fem import boundary, fields
from fxpod.fem.loads import assemble_load
from fxpod.fem.space import Space
from fxpod.parallel.blocks import Matrix, total
from fxpod.parallel.solver import MASS_OPTIONS, PREFIX, TIGHTEST, Solver

_NOT_UNIQUE = (
    "the steady state is not unique: every connected part of the domain needs a fixed value or a "
    "transfer on some of its boundary, or c > 0"
)


class System:
    """The assembled equation. Everything here is collective.

    The solution is u = start + w. `start` is the initial value with the boundary values put in,
    and w, which is zero at first and on the fixed nodes, answers to the load plus `data`.
    """

    def __init__(
        self,
        space: Space,
        coefficients: Mapping[str, fields.Field],
        conditions: Any,
        options: Mapping[str, Any] | None,
        steady: bool,
    ) -> None:
        self.space, self.comm, self.steady = space, space.comm, steady
        self.options = _checked_options(options)
        self._shifted: tuple[tuple[float, bool], Solver] | None = None
        sample = fields.Coefficients(space)
        a = sample(coefficients["a"], "a", "positive")
        c = sample(coefficients["c"], "c", "non-negative")
        capacity = sample(coefficients["capacity"], "capacity", "positive")
        ambient = sample(coefficients["ambient"], "ambient", "finite")
        edges = boundary.discretise(space, conditions)
        self.fixed = np.flatnonzero(edges.fixed)
        if self.comm.allreduce(len(self.fixed)) == space.size:
            raise InputError(
                "every node has a fixed value, so no source has any effect; refine the mesh"
            )

        self.mass = self._weighted_mass(fem.Constant(space.mesh, 1.0))
        self.stiffness = space.matrix(sum(edges.bilinear, self._stiffness_form(a, c)))
        self.uniform_capacity = None
        if isinstance(capacity, fem.Constant):
            self.uniform_capacity = float(capacity.value)
            self.capacity = (
                self.mass if capacity.value == 1 else self.mass.scaled(float(capacity.value))
            )
        else:
            self.capacity = self._weighted_mass(capacity)

        self.start = self._start(coefficients["initial"], edges)
        terms = edges.linear
        if not any(isinstance(k, fem.Constant) and k.value == 0 for k in (c, ambient)):
            terms = [*terms, c * ambient * space.test * ufl.dx]
        self.data = -self.stiffness(self.start[None])[0]
        if terms:
            self.data += space.vector(sum(terms[1:], terms[0]))
        self.data[self.fixed] = 0
        self.has_data = bool(self.comm.allreduce(bool(self.data.any())))
        if steady:
            self._require_unique()

    def solve(
        self, shift: float, block: Array, accuracy: float = TIGHTEST, single: bool = False
    ) -> Array:
        """Solve with C + shift · A, or with A if steady, for zero on the fixed nodes.

        The block's own entries on the fixed nodes are set to zero.
        """
        key = (shift, single)
        if self._shifted is None or self._shifted[0] not in (key, (shift, True)):
            self.release()
            if self.steady:
                matrix = self.stiffness.scaled(1.0)
            else:
                matrix = self.capacity.plus(shift, self.stiffness)
            self._shifted = key, self.solver(constrain(matrix, self.fixed), single)
        block[:, self.fixed] = 0
        solution = self._shifted[1](block, accuracy)
        solution[:, self.fixed] = 0
        return solution

    def release(self) -> None:
        """Free the factorisation."""
        self._shifted = None
        PETSc.garbage_cleanup(self.comm)

    def solver(self, matrix: Matrix, single: bool = False) -> Solver:
        return Solver(self.comm, matrix, self.space.dim, self.options, single=single)

    @cached_property
    def solve_mass(self) -> Solver:
        """Turns loads into the nodal values of their L² projections."""
        return self._mass_solver(self.mass)

    @cached_property
    def laplacian(self) -> Matrix:
        """∫ ∇u·∇v, on all nodes."""
        one, zero = fem.Constant(self.space.mesh, 1.0), fem.Constant(self.space.mesh, 0.0)
        return self.space.matrix(self._stiffness_form(one, zero))

    @cached_property
    def node_volumes(self) -> Array:
        """∫ v for each basis function."""
        return self.mass(np.ones((1, self.space.owned)))[0]

    @cached_property
    def volume(self) -> float:
        return float(total(self.comm, self.node_volumes.sum()))

    def _weighted_mass(self, weight: Any) -> Matrix:
        return self.space.matrix(weight * self.space.trial * self.space.test * ufl.dx)

    def _stiffness_form(self, a: Any, c: Any) -> Any:
        u, v = self.space.trial, self.space.test
        return ufl.dot(a * ufl.grad(u), ufl.grad(v)) * ufl.dx + c * u * v * ufl.dx

    def _mass_solver(self, matrix: Matrix) -> Solver:
        return Solver(self.comm, matrix, self.space.dim, MASS_OPTIONS, prefix=PREFIX + "mass_")

    def _start(self, initial: fields.Field, edges: boundary.Boundary) -> Array:
        """The nearest function to `initial`, in the norm of C, that has the boundary values."""
        if is_number(initial):
            fields.require(np.array([float(initial)]), "finite", "initial", None)
            start = np.full(self.space.owned, float(initial))
        else:
            start = self.solve_mass(assemble_load(self.space, initial, "initial").vector[None])[0]
        if self.steady:
            return edges.values
        jump = np.where(edges.fixed, edges.values - start, 0)
        if self.comm.allreduce(bool(jump.any())):
            load = -self.capacity(jump[None])
            load[:, self.fixed] = 0
            start += self._mass_solver(constrain(self.capacity.scaled(1.0), self.fixed))(load)[0]
        return np.where(edges.fixed, edges.values, start)

    def _require_unique(self) -> None:
        """A part that nothing anchors has no steady state under a uniform source."""
        ones = np.ones((1, self.space.owned))
        diagonal = self.stiffness.petsc.getDiagonal().array.sum()
        leak, scale, fixed = total(
            self.comm, [self.stiffness(ones).sum(), diagonal, len(self.fixed)]
        )
        if not fixed and leak <= 1e-14 * scale:
            raise InputError(_NOT_UNIQUE)
        try:
            self.solve(math.inf, self.node_volumes[None].copy(), 1e-6)
        except SolverError as error:
            if self.options:
                raise
            raise InputError(_NOT_UNIQUE) from error


def constrain(matrix: Matrix, fixed: Any) -> Matrix:
    """Decouple the owned nodes `fixed` in place, keeping their diagonal and so the scaling."""
    petsc = matrix.petsc
    diagonal = petsc.getDiagonal()
    petsc.zeroRowsColumns((fixed + petsc.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0)
    petsc.setDiagonal(diagonal)
    return matrix


def _checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"petsc_options must be a mapping, not {printable(repr(options))}")
    return {str(key).lstrip("-"): value for key, value in (options or {}).items()}
