"""The equation at fixed parameters: C u' + A u = load + data, with some nodes fixed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.fem.anchors import is_anchored
from fxpod.fem.equation import Equation, mass_solver, stiffness_matrix
from fxpod.fem.terms import matrix_at, vector_at
from fxpod.parallel.blocks import Matrix, total
from fxpod.parallel.solver import TIGHTEST, Solver

_NOT_UNIQUE = (
    "the steady state is not unique: every connected part of the domain needs a fixed value or a "
    "transfer on some of its boundary, or c > 0"
)


class Forcing(NamedTuple):
    """u = start + w, where w, which is 0 at first and on the fixed nodes, answers to the load."""

    start: Array
    load: Array


class System:
    """The equation for given values of its symbols. Everything here is collective.

    Attributes:
        start, data: The `Forcing` of the initial, boundary and ambient values. A source adds to it.
    """

    def __init__(
        self,
        equation: Equation,
        values: Mapping[str, float],
        options: Mapping[str, Any] | None,
        steady: bool,
    ) -> None:
        self.equation, self.values, self.steady = equation, values, steady
        self.space, self.comm, self.fixed = equation.space, equation.space.comm, equation.fixed
        self.options = _checked_options(options)
        self._shifted: tuple[tuple[float, bool], Solver] | None = None
        self._expected_solves = 0
        self.mass, self.uniform_capacity = equation.mass, equation.uniform_capacity
        self.capacity = matrix_at(equation.capacity, values)
        self.stiffness = matrix_at(equation.stiffness, values)
        if steady and not self.is_anchored:
            raise InputError(_NOT_UNIQUE)
        loads, fixed, initial = (
            vector_at(terms, values, self.space.owned)
            for terms in (equation.loads, equation.values, [] if steady else equation.initial)
        )
        self.start, self.data = self.forcing(loads, fixed, initial)
        self.has_data = bool(self.comm.allreduce(bool(self.data.any())))

    def at(self, values: Mapping[str, float]) -> "System":
        """The same equation, with other values of some symbols."""
        return System(self.equation, {**self.values, **values}, self.options, self.steady)

    @property
    def adjoint(self) -> "System":
        """The system with the transposed matrices."""
        return self

    def forcing(self, load: Array, fixed: Array, initial: Array | float = 0.0) -> Forcing:
        """For a load, values on the fixed nodes, and an initial value.

        The start is the function nearest to `initial`, in the norm of C, that has those values.
        """
        start, jump = np.zeros(self.space.owned) + initial, np.zeros(self.space.owned)
        jump[self.fixed] = (fixed - start)[self.fixed]
        if not self.steady and self.comm.allreduce(bool(jump.any())):
            pull = -self.capacity(jump[None])
            pull[:, self.fixed] = 0
            start += mass_solver(self.space, constrain(self.capacity.scaled(1.0), self.fixed))(
                pull
            )[0]
        start[self.fixed] = fixed[self.fixed]
        load = load - self.stiffness(start[None])[0]
        load[self.fixed] = 0
        return Forcing(start, load)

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
        self._shifted[1].expect(self._expected_solves)
        self._expected_solves = 0
        block[:, self.fixed] = 0
        solution = self._shifted[1](block, accuracy)
        solution[:, self.fixed] = 0
        return solution

    def expect(self, solves: int) -> None:
        """Say how many right-hand sides are to come, so that the solver can be chosen for them."""
        self._expected_solves = solves

    def release(self) -> None:
        """Free the factorisation."""
        self._shifted = None
        PETSc.garbage_cleanup(self.comm)

    def solver(self, matrix: Matrix, single: bool = False) -> Solver:
        return Solver(self.comm, matrix, self.space.dim, self.options, single=single)

    def solve_mass(self, loads: Array) -> Array:
        """The nodal values of the loads' L² projections."""
        return self.equation.solve_mass(loads)

    @cached_property
    def is_anchored(self) -> bool:
        return is_anchored(self.space, self.stiffness, self.fixed)

    @cached_property
    def laplacian(self) -> Matrix:
        """∫ ∇u·∇v, on all nodes."""
        return stiffness_matrix(self.space, self.space.constant(1), self.space.constant(0))

    @cached_property
    def node_volumes(self) -> Array:
        """∫ v for each basis function."""
        return self.mass(np.ones((1, self.space.owned)))[0]

    @cached_property
    def volume(self) -> float:
        return float(total(self.comm, self.node_volumes.sum()))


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
