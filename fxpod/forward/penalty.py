"""The penalty on f, and gradients in its norm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fxpod.arrays import Array, positive
from fxpod.errors import InputError, unknown
from fxpod.fem.support import Support
from fxpod.forward.system import System
from fxpod.parallel.blocks import Matrix, total
from fxpod.reduced.model.data import PENALTIES


@dataclass(frozen=True)
class Penalty:
    """‖f‖² + length² ‖∇f‖², where the length of "l2" is 0; over `support` if there is one."""

    name: str
    length: float
    support: Support | None = None

    @classmethod
    def checked(
        cls, system: System, name: Any, length: Any, support: Support | None = None
    ) -> "Penalty":
        if name not in PENALTIES:
            raise InputError(unknown("penalty", name, PENALTIES))
        if name == "l2":
            if length is not None:
                raise InputError("length belongs to penalty='h1', but the penalty is 'l2'")
            return cls(name, 0.0, support)
        if length is None:
            size, dim = system.volume, system.space.dim
            if support:
                size, dim = _measure(system, support), max(support.dim, 1)
            length = 0.1**0.5 * size ** (1 / dim)
        return cls(name, positive(length, "length"), support)

    def mass(self, system: System) -> Matrix:
        """Turns the nodal values of f into its load."""
        return (self.support or system).mass

    def matrix(self, system: System, outside: float = 1.0) -> Matrix:
        """R. Off the support it is diagonal, and there sums to `outside` times the size of that."""
        part = self.support or system
        matrix = part.mass.plus(self.length**2, part.laplacian) if self.length else part.mass
        if self.support:
            matrix = matrix.scaled(1.0)
            diagonal, size = matrix.petsc.getDiagonal(), _measure(system, self.support)
            diagonal.array[~self.support.nodes] = outside * size / system.space.size
            matrix.petsc.setDiagonal(diagonal)
        return matrix


def _measure(system: System, support: Support) -> float:
    return float(total(system.comm, support.mass(np.ones((1, system.space.owned))).sum()))


class Representers:
    """Turns adjoint states y into the fields g with ⟨g, f⟩ = ∫ y f in the penalty's product.

    `single` and `expected` are the `Solver`'s.
    """

    def __init__(
        self, system: System, penalty: Penalty, single: bool = False, expected: int = 0
    ) -> None:
        self._system, self.product = system, penalty.matrix(system)
        self.mass, self._support = penalty.mass(system), penalty.support
        self._solver = system.solver(self.product, single, expected) if penalty.length else None

    def __call__(self, states: Array) -> Array:
        fields = states if self._solver is None else self._solver(self.mass(states))
        return fields * self._support.nodes if self._support else fields

    def dot(self, first: Array, second: Array) -> float:
        return float(total(self._system.comm, np.vdot(first, self.product(second))))
