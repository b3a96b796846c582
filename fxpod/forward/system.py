"""The equation at fixed parameters: C u' + A u = load + data, with some nodes fixed."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.fem.anchors import is_anchored
from fxpod.fem.equation import Equation, mass_solver
from fxpod.fem.support import Support
from fxpod.fem.terms import matrix_at, vector_at
from fxpod.parallel.blocks import Matrix, total
from fxpod.parallel.solver import PREFIX, TIGHTEST, Solver
from fxpod.reduced.model import propagator

_NOT_UNIQUE = (
    "the steady state is not unique: every connected part of the domain needs a fixed value or a "
    "transfer on some of its boundary, or c > 0"
)
_STAGNANT = (
    "the steady state is not unique where nothing flows, as only dispersion spreads u there; "
    "give a small positive a"
)
# A flow's trial solves come one at a time. Up to this size, their best solver suits blocks too.
_FEW_UNKNOWNS = 60_000
_UPWINDED_MASS_OPTIONS = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-14}


class Forcing(NamedTuple):
    """u = start + w, where w, which is 0 at first and on the fixed nodes, answers to the load."""

    start: Array
    load: Array


class System:
    """The equation for given values of its symbols. Everything here is collective.

    Attributes:
        start, data: The `Forcing` of the initial, boundary and ambient values. A source adds to it.
        storage, diffusion: C and A without advection and upwinding. They are symmetric.
        response: How a mode of a given rate answers the unknown's load.
        weights_loads: Whether `weighted` changes anything.
        forced: The system for the initial and boundary data, if it is another.
    """

    response = staticmethod(propagator.response)
    forced: "System | None" = None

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
        self._kept, self._transposed = _Kept(), False
        self.mass, self.uniform_capacity = equation.mass, equation.uniform_capacity
        self.capacity = self.storage = matrix_at(equation.storage, values)
        self.stiffness = self.diffusion = matrix_at(equation.diffusion, values)
        self.has_flow = equation.transport is not None
        self._upwinding = equation.transport.upwinding if equation.transport else None
        self.is_upwinded = self.weights_loads = self._upwinding is not None
        if self.has_flow:
            self.capacity = matrix_at(equation.capacity, values)
            self.stiffness = matrix_at(equation.stiffness, values)
            reach = np.abs(self.diffusion.diagonal())
            reach += np.abs(self.stiffness.diagonal())
            if steady and self.comm.allreduce(not np.delete(reach, self.fixed).all()):
                raise InputError(_STAGNANT)
        self._operators = self.capacity, self.stiffness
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
        return type(self)(self.equation, {**self.values, **values}, self.options, self.steady)

    @property
    def adjoint(self) -> "System":
        """The system with the transposed matrices. The two share their solvers."""
        if not self.has_flow:
            return self
        twin = copy.copy(self)
        twin.transpose()
        return twin

    def transpose(self) -> None:
        """Turn this system into its adjoint."""
        self._transposed = not self._transposed
        self.capacity, self.stiffness = (
            Matrix(each.petsc.transpose(PETSc.Mat())) if self._transposed else each
            for each in self._operators
        )

    @property
    def shift(self) -> float | None:
        """The γ of the factorisation at hand."""
        return self._kept.key and self._kept.key[0]

    @property
    def cell_peclet(self) -> float:
        """The largest, over the parameters' ranges."""
        return self.equation.transport.peclet if self.equation.transport else 0.0

    def weighted(self, loads: Array, support: Support | None = None) -> Array:
        """∫ f (w + b·∇w) from ∫ f w, with f projected on the space. A flux stays as it is."""
        if not self._upwinding or (support and support.dim < self.space.dim):
            return loads
        return loads + self._upwinding(self.solve_mass(loads))

    def sensitivities(self, states: Array, support: Support | None = None) -> Array:
        """The transpose of `weighted`: from adjoint states to what they make of plain loads."""
        if not self._upwinding or (support and support.dim < self.space.dim):
            return states
        return states + self.solve_mass(self._upwinding.transposed(states))

    def forcing(self, load: Array, fixed: Array, initial: Array | float = 0.0) -> Forcing:
        """For a load, values on the fixed nodes, and an initial value.

        The start is the function nearest to `initial`, in the norm of C, that has those values.
        """
        start, jump = np.zeros(self.space.owned) + initial, np.zeros(self.space.owned)
        jump[self.fixed] = (fixed - start)[self.fixed]
        if not self.steady and self.comm.allreduce(bool(jump.any())):
            right_side = -self.capacity(jump[None])
            right_side[:, self.fixed] = 0
            start += self._capacity_solver()(right_side)[0]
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
        kept, is_small = self._kept, self.has_flow and self.space.size <= _FEW_UNKNOWNS
        if kept.key not in ((shift, single), (shift, True)):
            self.release()
            kept.key = shift, single
        # Transposed solves take twice as long, and a second small factor costs little.
        apart = self._transposed and is_small
        if apart not in kept.solvers:
            capacity, stiffness = (self.capacity, self.stiffness) if apart else self._operators
            matrix = stiffness.scaled(1.0) if self.steady else capacity.plus(shift, stiffness)
            kept.solvers[apart] = Solver(
                self.comm,
                constrain(matrix, self.fixed, self.has_flow),
                self.space.dim,
                self.options,
                single=single or is_small,
                symmetric=not self.has_flow,
                expected=kept.expected,
            )
        kept.solvers[apart].expect(kept.expected)
        kept.expected = 0
        block[:, self.fixed] = 0
        solution = kept.solvers[apart](block, accuracy, self._transposed and not apart)
        solution[:, self.fixed] = 0
        return solution

    def expect(self, solves: int) -> None:
        """Say how many right-hand sides are to come, so that the solver can be chosen for them."""
        self._kept.expected = solves

    def release(self) -> None:
        """Free the factorisation."""
        self._kept.key, self._kept.solvers = None, {}
        PETSc.garbage_cleanup(self.comm)

    def solver(self, matrix: Matrix, single: bool = False, expected: int = 0) -> Solver:
        dim = self.space.dim
        return Solver(self.comm, matrix, dim, self.options, single=single, expected=expected)

    def solve_mass(self, loads: Array) -> Array:
        """The nodal values of the loads' L² projections."""
        return self.equation.solve_mass(loads)

    @cached_property
    def is_anchored(self) -> bool:
        return is_anchored(self.space, self.diffusion, self.fixed)

    @cached_property
    def laplacian(self) -> Matrix:
        """∫ ∇u·∇v, on all nodes."""
        return self.space.stiffness_matrix(self.space.constant(1), self.space.constant(0))

    @cached_property
    def node_volumes(self) -> Array:
        """∫ v for each basis function."""
        return self.mass(np.ones((1, self.space.owned)))[0]

    @cached_property
    def volume(self) -> float:
        return float(total(self.comm, self.node_volumes.sum()))

    def _capacity_solver(self) -> Solver:
        matrix = constrain(self.capacity.scaled(1.0), self.fixed, self.is_upwinded)
        if not self.is_upwinded:
            return mass_solver(self.space, matrix)
        options, prefix = _UPWINDED_MASS_OPTIONS, PREFIX + "mass_"
        return Solver(self.comm, matrix, self.space.dim, options, symmetric=False, prefix=prefix)


@dataclass
class _Kept:
    """The solvers for one shift, by whether they are the transpose's, and the announced solves."""

    key: tuple[float, bool] | None = None
    solvers: dict[bool, Solver] = field(default_factory=dict)
    expected: int = 0


def constrain(matrix: Matrix, fixed: Any, has_flow: bool = False) -> Matrix:
    """Decouple the owned nodes `fixed` in place, keeping their diagonal and so the scaling."""
    petsc = matrix.petsc
    diagonal = petsc.getDiagonal()
    if has_flow:
        # At an inflow, advection cancels the diagonal.
        diagonal.array[fixed] = diagonal.norm(PETSc.NormType.INFINITY)
    petsc.zeroRowsColumns((fixed + petsc.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0)
    petsc.setDiagonal(diagonal)
    return matrix


def _checked_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"petsc_options must be a mapping, not {printable(repr(options))}")
    return {str(key).lstrip("-"): value for key, value in (options or {}).items()}
