"""The penalty on f, and gradients in its norm."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fxpod.arrays import Array, positive
from fxpod.errors import InputError, unknown
from fxpod.forward.system import System
from fxpod.parallel.blocks import Matrix, total
from fxpod.reduced.model_data import PENALTIES


@dataclass(frozen=True)
class Penalty:
    """‖f‖² + length² ‖∇f‖², where the length of "l2" is 0."""

    name: str
    length: float

    @classmethod
    def checked(cls, system: System, name: Any, length: Any) -> "Penalty":
        if name not in PENALTIES:
            raise InputError(unknown("penalty", name, PENALTIES))
        if name == "l2":
            if length is not None:
                raise InputError("length belongs to penalty='h1', but the penalty is 'l2'")
            return cls(name, 0.0)
        if length is None:
            return cls(name, 0.1**0.5 * system.volume ** (1 / system.space.dim))
        return cls(name, positive(length, "length"))

    def matrix(self, system: System) -> Matrix:
        return system.mass.plus(self.length**2, system.laplacian) if self.length else system.mass


class Representers:
    """Turns adjoint states y into the fields g with ⟨g, f⟩ = ∫ y f in the penalty's product."""

    def __init__(self, system: System, penalty: Penalty, single: bool = False) -> None:
        self._system, self.product = system, penalty.matrix(system)
        self._solver = system.solver(self.product, single) if penalty.length else None

    def __call__(self, states: Array) -> Array:
        return states if self._solver is None else self._solver(self._system.mass(states))

    def dot(self, first: Array, second: Array) -> float:
        return float(total(self._system.comm, np.vdot(first, self.product(second))))

    def typical_norm(self, fields: Array) -> float:
        typical = math.sqrt(self.dot(fields, fields) / len(fields))
        if not typical:
            raise InputError("no sensor responds to any source: all lie where u is fixed")
        return typical
