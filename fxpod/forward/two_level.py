"""The mesh's error in a solution, by one multigrid cycle in the space of the next degree.

The cycle smooths the solution's residual there, and corrects on the mesh's own space with the
factorisation at hand. So nothing is factored or solved in the larger space.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fxpod.arrays import Array
from fxpod.fem.equation import Equation
from fxpod.fem.space import Space, global_numbers
from fxpod.forward.sources import Source
from fxpod.forward.system import Forcing, System
from fxpod.parallel.blocks import Matrix, total
from fxpod.study.conditions import Robin
from fxpod.study.shapes import BoundaryValue
from fxpod.study.symbols import parts_of

_SMOOTHING_STEPS = 4
# A matrix's entries per cell, by dimension and degree. On other cells: (p (p + 2))^d.
_SIMPLEX_ENTRIES = {(2, 2): 23, (2, 3): 77, (3, 2): 39, (3, 3): 216}


class _Enriched(Space):
    def integral(self, integrand: Any, measure: Any = None) -> Any:
        """With the usual Gauss rule: on a hexahedron UFL would take several times the points."""
        if measure is None and not self.cells.is_simplex:
            degree = 2 * (self.degree + self.cells.element.degree - 1) + self.axisymmetric
            measure = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": degree})
        return super().integral(integrand, measure)


def enriched_bytes(system: System, sources: Iterable[Source]) -> float:
    """This rank's memory for `enriched` and `correction`: a little above what was measured."""
    space, equation, degree = system.space, system.equation, system.space.degree + 1
    per_cell = (degree * (degree + 2)) ** space.dim
    if space.cells.is_simplex:
        per_cell = _SIMPLEX_ENTRIES.get((space.dim, degree), per_cell)
    terms = (term.value for term in [*equation.capacity, *equation.stiffness])
    matrices = len({*terms, system.mass, system.capacity, system.stiffness})
    given = [part.field for source in sources for part in parts_of(source.field)]
    given += equation.statement.conditions
    # Each sum of terms makes a copy on the way, as do a transfer and a fixed value other than 0.
    has_more = system.has_data or any(isinstance(each, Robin | BoundaryValue) for each in given)
    per_entry = 32 * (matrices + has_more) - 8
    nodes = space.owned * (degree / space.degree) ** space.dim
    return 1.1 * (per_entry * per_cell * space.cells.count + 300 * nodes)


def enriched(system: System) -> tuple[System, Matrix]:
    """The same equation with elements of the next degree, and the map into those. Collective."""
    space = system.space
    functions = fem.functionspace(space.mesh, ("Lagrange", space.degree + 1))
    fine = _Enriched(space.domain, functions, space.axisymmetric)
    prolongation = _prolongation(space, fine)
    equation = Equation(fine, system.equation.statement)
    return System(equation, system.values, None, system.steady), prolongation


def _prolongation(space: Space, fine: Space) -> Matrix:
    dofs = fine.functions.dofmap.list
    places = np.empty(fine.owned + fine.index_map.num_ghosts, dtype=np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    cells, nodes = np.divmod(places[: fine.owned], dofs.shape[1])
    values = space.basis(fine.element.points)[nodes]
    columns = global_numbers(space.index_map)[space.functions.dofmap.list[cells]]
    used = np.abs(values) > 1e-12
    starts = np.append(0, used.sum(axis=1).cumsum())
    return Matrix.from_rows(space.comm, space.owned, starts, columns[used], values[used])


def correction(
    fine: System,
    prolongation: Matrix,
    forcing: Forcing,
    states: Array,
    rates: Array,
    time: float,
    respond: Callable[[Array], Array],
) -> Array:
    """The solutions in the larger space at one time. Collective.

    The error is taken to have grown evenly, so it solves with A + C / time.

    Args:
        forcing: In the larger space, one row per solution.
        states, rates: The solutions and their rates of change, in the mesh's own space.
        respond: Turns residuals on the mesh's own space into corrections.
    """
    change = prolongation(states) - forcing.start
    change[:, fine.fixed] = 0
    residual = forcing.load - fine.stiffness(change)
    operator = fine.stiffness
    if math.isfinite(time):
        residual -= fine.capacity(prolongation(rates))
        operator = operator.plus(1 / time, fine.capacity)
    scaling = 1 / operator.petsc.getDiagonal().array
    scaling[fine.fixed] = 0

    def smooth() -> None:
        for _ in range(_SMOOTHING_STEPS):
            step = scaling * residual
            image = operator(step)
            pull, push = total(fine.comm, [(step * each).sum(axis=1) for each in (residual, image)])
            lengths = np.divide(pull, push, out=np.zeros_like(pull), where=push > 0)[:, None]
            change[:] += lengths * step
            residual[:] -= lengths * image

    smooth()
    residual[:, fine.fixed] = 0
    step = prolongation(respond(prolongation.transposed(residual)))
    change += step
    residual -= operator(step)
    smooth()
    return forcing.start + change
