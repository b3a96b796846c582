"""A hierarchical estimate of the mesh's error, in the space of the next degree.

The error e of a solution u is taken to grow at the rate e / τ, so in that space

    (A + C / τ) e = load − A u − C u'.

Conjugate gradients solve this roughly, with a two-level preconditioner: an inner iteration on the
bubbles, which are the basis functions of all nodes but the vertices, and then a solve in the
mesh's own space with the solver at hand. So nothing is factored in the larger space, and on
straight cells nothing is assembled there either.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fxpod.arrays import Array
from fxpod.fem.equation import Equation
from fxpod.fem.fields import is_by_cell
from fxpod.fem.matrix_free import MatrixFreeSpace
from fxpod.fem.space import Space, global_numbers
from fxpod.forward.system import Forcing, System
from fxpod.parallel.blocks import Matrix, total
from fxpod.study.conditions import Robin

# The iterations end when what they would add is about these shares of the error's energy.
_INNER_TOLERANCE, _OUTER_TOLERANCE = 0.005, 0.01
_MOST_INNER, _MOST_OUTER = 100, 10
# A matrix's entries per cell, by dimension and degree. On other cells: (p (p + 2))^d.
_SIMPLEX_ENTRIES = {(2, 2): 23, (2, 3): 77, (3, 2): 39, (3, 3): 216}


class _AssembledSpace(Space):
    def integral(self, integrand: Any, measure: Any = None) -> Any:
        """With the usual Gauss rule: on a hexahedron UFL would take several times the points."""
        if measure is None and not self.cells.is_simplex:
            degree = 2 * (self.degree + self.cells.element.degree - 1) + self.axisymmetric
            measure = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": degree})
        return super().integral(integrand, measure)


class _MatrixFreeSpace(MatrixFreeSpace, _AssembledSpace):
    pass


class EnrichedSystem(System):
    """The equation of a system in a larger space, for residuals only. Making one is collective."""

    is_anchored = True

    @classmethod
    def of(cls, system: System, space: Space) -> System:
        equation = Equation(space, replace(system.equation.statement, initial=0))
        return cls(equation, system.values, None, system.steady)

    def forcing(self, load: Array, fixed: Array, initial: Array | float = 0.0) -> Forcing:
        """The values on the fixed nodes, and the plain load."""
        return Forcing(fixed, load)


def enriched_space(system: System) -> Space:
    """Elements of the next degree on the same cells. Collective."""
    space, kind = system.space, _MatrixFreeSpace if _is_matrix_free(system) else _AssembledSpace
    fine = _with_degree(space, space.degree + 1, kind)
    if space.cells.is_simplex:
        # With the same samples, one integration of a source serves both spaces.
        fine.sampling_degree = space.sampling_degree
    return fine


def lower_system(system: System) -> System | None:
    """The equation with linear elements, if it has quadratic ones and free vertices. Collective."""
    space = system.space
    free = np.delete(_are_vertices(space), system.fixed).any()
    if space.degree == 1 or not space.comm.allreduce(bool(free)):
        return None
    equation = Equation(_with_degree(space, 1, Space), system.equation.statement)
    return System(equation, system.values, system.options, system.steady)


def _with_degree(space: Space, degree: int, kind: type[Space]) -> Space:
    functions = fem.functionspace(space.mesh, ("Lagrange", degree))
    return kind(space.domain, functions, space.axisymmetric, space.cells)


def _is_matrix_free(system: System) -> bool:
    space = system.space
    is_plain = space.cells.is_straight and not space.axisymmetric and not system.has_flow
    return is_plain and space.dim == space.gdim > 1 and not space.domain.joints


def enriched_bytes(system: System) -> float:
    """This rank's memory for the estimate: a little above what was measured."""
    space, equation, degree = system.space, system.equation, system.space.degree + 1
    statement, nodes = equation.statement, space.owned * (degree / space.degree) ** space.dim
    terms = (term.value for term in [*equation.capacity, *equation.stiffness])
    matrices = len({*terms, system.mass, system.capacity, system.stiffness})
    per_cell = (degree * (degree + 2)) ** space.dim
    if space.cells.is_simplex:
        per_cell = _SIMPLEX_ENTRIES.get((space.dim, degree), per_cell)
    coefficients = statement.a, statement.c, statement.capacity
    if _is_matrix_free(system) and all(map(is_by_cell, coefficients)):
        has_transfer = any(isinstance(each, Robin) for each in statement.conditions)
        on_facets = 200 * per_cell * len(equation.named) * has_transfer
        return (100 + 30 * matrices) * space.cells.count + 260 * nodes + on_facets
    # Each sum of terms makes a copy on the way.
    return 1.1 * ((32 * matrices - 8) * per_cell * space.cells.count + 300 * nodes)


def interpolation(space: Space, target: Space) -> Matrix:
    """From nodal values in one space to those in another on the same cells. Collective."""
    dofs = target.functions.dofmap.list
    places = np.empty(target.owned + target.index_map.num_ghosts, np.min_scalar_type(dofs.size))
    places[dofs.ravel()] = np.arange(dofs.size, dtype=places.dtype)
    cells, nodes = np.divmod(places[: target.owned], dofs.shape[1])
    table = space.basis(target.element.points)
    rows = scipy.sparse.csr_array(np.where(np.abs(table) > 1e-12, table, 0))[nodes]
    local = space.functions.dofmap.list[np.repeat(cells, np.diff(rows.indptr)), rows.indices]
    columns = global_numbers(space.index_map)[local]
    return Matrix.from_rows(space.comm, space.owned, rows.indptr, columns, rows.data)


def _are_vertices(space: Space) -> Array:
    found = np.zeros(space.owned + space.index_map.num_ghosts, dtype=bool)
    found[space.functions.dofmap.list[:, : len(space.cells.vertices)]] = True
    return found[: space.owned]


def corrected(
    fine: System,
    prolongation: Matrix,
    forcing: Forcing,
    states: Array,
    rates: Array,
    growth: float,
    solve: Callable[[Array], Array],
) -> Array:
    """The solutions u + e in the larger space. Collective.

    Args:
        forcing: In the larger space, one row per solution.
        states, rates: The solutions and their rates of change, in the mesh's own space.
        growth: τ, which is infinite for a steady state.
        solve: Solves roughly with A + C / τ in the mesh's own space.
    """
    solution, operator = prolongation(states), fine.stiffness
    solution[:, fine.fixed] = forcing.start[:, fine.fixed]
    residual = forcing.load - fine.stiffness(solution)
    if math.isfinite(growth):
        residual -= fine.capacity(prolongation(rates))
        operator = operator.plus(1 / growth, fine.capacity)
    residual[:, fine.fixed] = 0

    def apply(block: Array) -> Array:
        image = operator(block)
        image[:, fine.fixed] = 0
        return image

    jacobi = np.where(_are_vertices(fine.space), 0, 1 / operator.diagonal())
    outer = _Descent(fine.comm, solution, residual)
    for number in range(_MOST_OUTER):
        step, left, energy = _on_bubbles(fine.comm, apply, jacobi, residual, outer.energy)
        if number and (energy <= _OUTER_TOLERANCE * outer.energy).all():
            return solution + step
        coarse = prolongation(solve(prolongation.transposed(left)))
        coarse[:, fine.fixed] = 0
        step += coarse
        outer.step(step, apply(coarse) + residual - left)
        del left, coarse
    return solution


class _Descent:
    """Flexible conjugate gradients for each row of a block, which is updated in place.

    Attributes:
        energy: For each row, eᵀ B e of all steps e together.
    """

    def __init__(self, comm: MPI.Comm, solution: Array, residual: Array) -> None:
        self._comm, self.solution, self.residual = comm, solution, residual
        self.energy = np.zeros(len(solution))
        self._last: tuple[Array, Array, Array] | None = None

    def step(self, direction: Array, image: Array) -> Array:
        """Along a direction p with the image B p, which are both overwritten. Returns α."""
        if self._last:
            previous, previous_image, curvature = self._last
            beta = _ratio(self.dot(previous, image), curvature)[:, None]
            direction -= beta * previous
            image -= beta * previous_image
        curvature = self.dot(direction, image)
        alpha = _ratio(self.dot(direction, self.residual), curvature)
        self.solution += alpha[:, None] * direction
        self.residual -= alpha[:, None] * image
        self.energy += alpha**2 * curvature
        self._last = direction, image, curvature
        return alpha

    def dot(self, first: Array, second: Array) -> Array:
        return total(self._comm, np.einsum("ij,ij->i", first, second))


def _on_bubbles(
    comm: MPI.Comm, apply: Callable[[Array], Array], jacobi: Array, residual: Array, known: Array
) -> tuple[Array, Array, Array]:
    """Jacobi's conjugate gradients, until the error left is small beside the `known` energy.

    Returns the solution, its residual and its energy.
    """
    descent = _Descent(comm, np.zeros_like(residual), residual.copy())
    direction, reach = jacobi * residual, np.zeros(len(residual))
    for _ in range(_MOST_INNER):
        # The steps' lengths add up to about the inverse of the least eigenvalue, which is small
        # on thin cells and for tensors.
        reach += np.abs(descent.step(direction, apply(direction)))
        direction = jacobi * descent.residual
        left = reach * descent.dot(direction, descent.residual)
        if (left <= _INNER_TOLERANCE * (known + descent.energy)).all():
            break
    return descent.solution, descent.residual, descent.energy


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
