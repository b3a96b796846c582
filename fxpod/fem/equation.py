"""The equation as sums of terms: C u' + A u = load + loads, with some nodes fixed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fxpod.arrays import Array, is_number
from fxpod.errors import InputError
from fxpod.fem import boundary, fields
from fxpod.fem.loads import assemble_load
from fxpod.fem.space import Space
from fxpod.fem.terms import Term, gathered
from fxpod.parallel.blocks import Matrix
from fxpod.parallel.solver import MASS_OPTIONS, PREFIX, Solver
from fxpod.study.conditions import Condition
from fxpod.study.symbols import parts_of, require_constant, symbols_in


@dataclass(frozen=True)
class Statement:
    """The equation as its user gave it."""

    a: fields.Field
    c: fields.Field
    capacity: fields.Field
    ambient: fields.Field
    initial: fields.Field
    conditions: list[Condition]


class Equation:
    """The assembled terms, one for each product of symbols. Everything here is collective.

    Attributes:
        capacity, stiffness: The terms of C and A, on all nodes.
        loads: Those that the ambient and the boundary add to the source's load.
        values, initial: Those of u on the `fixed` nodes, and of u at t = 0.
        uniform_capacity: The capacity if it is one number, or else None.
    """

    def __init__(self, space: Space, statement: Statement) -> None:
        self.space, self.statement = space, statement
        for name in ("a", "c", "capacity", "initial"):
            require_constant(getattr(statement, name), name)
        given = [each for each in vars(statement).values() if each is not statement.conditions]
        given += [each for entry in statement.conditions for each in [*vars(entry).values()][1:]]
        self.symbols = symbols_in(given)

        sample = fields.Coefficients(space)
        a = sample(statement.a, "a", "positive")
        c = sample(statement.c, "c", "non-negative")
        capacity = sample(statement.capacity, "capacity", "positive")
        ambient = sample(statement.ambient, "ambient", "finite")
        edges = boundary.discretise(space, statement.conditions)
        self.fixed = np.flatnonzero(edges.fixed)
        if space.comm.allreduce(len(self.fixed)) == space.size:
            raise InputError(
                "every node has a fixed value, so no source has any effect; refine the mesh"
            )

        self.mass = mass_matrix(space, space.constant(1))
        is_uniform = [*capacity] == [()] and isinstance(capacity[()], fem.Constant)
        self.uniform_capacity = float(capacity[()].value) if is_uniform else None
        self.capacity = [Term("capacity", key, self._capacity(capacity[key])) for key in capacity]
        zero = space.constant(0)
        products = dict.fromkeys([*a, *c, *(term.symbols for term in edges.stiffness)])
        inner = (
            Term("a and c", key, stiffness_matrix(space, a.get(key, zero), c.get(key, zero)))
            for key in products
        )
        self.stiffness = gathered([*inner, *edges.stiffness])
        exchange = [
            Term("ambient", first + second, self._load(c[first] * ambient[second]))
            for first in c
            for second in ambient
            if not _is_zero(c[first]) and not _is_zero(ambient[second])
        ]
        self.loads = gathered([*exchange, *edges.loads])
        self.values = gathered(edges.values)
        self.initial = gathered(
            Term("initial", part.symbols, self._projected(part.factor, part.field))
            for part in parts_of(statement.initial)
        )

    @cached_property
    def solve_mass(self) -> Solver:
        """Turns loads into the nodal values of their L² projections."""
        return mass_solver(self.space, self.mass)

    def _capacity(self, weight: Any) -> Matrix:
        if not isinstance(weight, fem.Constant):
            return mass_matrix(self.space, weight)
        return self.mass if weight.value == 1 else self.mass.scaled(float(weight.value))

    def _load(self, field: Any) -> Array:
        return self.space.vector(self.space.integral(field * self.space.test))

    def _projected(self, factor: float, field: fields.Field) -> Array:
        fields.require(np.array([factor]), "finite", "initial", None)
        if is_number(field):
            return np.full(self.space.owned, factor)
        return factor * self.solve_mass(assemble_load(self.space, field, "initial").vector[None])[0]


def mass_matrix(space: Space, weight: Any) -> Matrix:
    return space.matrix(space.integral(weight * space.trial * space.test))


def stiffness_matrix(space: Space, a: Any, c: Any) -> Matrix:
    u, v = space.trial, space.test
    diffusion = space.integral(ufl.dot(a * ufl.grad(u), ufl.grad(v)))
    return space.matrix(diffusion + space.integral(c * u * v))


def mass_solver(space: Space, matrix: Matrix) -> Solver:
    return Solver(space.comm, matrix, space.dim, MASS_OPTIONS, prefix=PREFIX + "mass_")


def _is_zero(coefficient: Any) -> bool:
    return isinstance(coefficient, fem.Constant) and not coefficient.value
