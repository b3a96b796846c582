"""From a list of boundary conditions to fixed nodes and surface integrals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx.fem import DirichletBC

from fxpod.arrays import Indices, Mask, is_number
from fxpod.errors import InputError, printable
from fxpod.fem import fields
from fxpod.fem.contact import contact_terms
from fxpod.fem.dirichlet import from_dolfinx
from fxpod.fem.facets import (
    facet_load,
    facet_nodes,
    facet_values,
    select_facets,
    weights,
)
from fxpod.fem.space import Space
from fxpod.fem.terms import Term
from fxpod.meshes.domain import exterior_facets
from fxpod.study.conditions import Condition, Dirichlet, Neumann, Robin
from fxpod.study.contact import Contact
from fxpod.study.symbols import Part, extremes, parts_of, product_at, require_constant

# The quadratic through a jump undershoots a little.
_UNDERSHOOT = 0.02


@dataclass
class Boundary:
    """The fixed nodes with their values, and the terms that flux and transfer add.

    Attributes:
        named: The owned facets that have a condition.
    """

    fixed: Mask
    named: Indices
    values: list[Term] = field(default_factory=list)
    stiffness: list[Term] = field(default_factory=list)
    loads: list[Term] = field(default_factory=list)


def as_conditions(space: Space, conditions: Any) -> list[Condition]:
    if conditions is None:
        is_open = space.comm.allreduce(len(exterior_facets(space.mesh)))
        return [Dirichlet("all")] if is_open else []
    entries = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    for k, entry in enumerate(entries):
        if isinstance(entry, DirichletBC):
            entries[k] = from_dolfinx(space, entry, f"boundary {k + 1}")
        elif not isinstance(entry, Dirichlet | Neumann | Robin | Contact):
            raise InputError(
                "boundary must be a list of Dirichlet, Neumann, Robin, Contact and DOLFINx's "
                f"DirichletBC, not {printable(entry)}"
            )
    return entries


def discretise(space: Space, conditions: list[Condition]) -> Boundary:
    """Apply boundary conditions to a space. Collective."""
    chosen = [
        np.empty(0, np.int32)
        if isinstance(entry, Contact)
        else select_facets(space, entry.where, f"boundary {number}", isinstance(entry, Dirichlet))
        for number, entry in enumerate(conditions, 1)
    ]
    winner = np.zeros(max((each.max(initial=-1) + 1 for each in chosen), default=0), dtype=int)
    for number, facets in enumerate(chosen, 1):
        winner[facets] = number
    boundary = Boundary(np.zeros(space.owned, dtype=bool), np.flatnonzero(winner))
    joints = iter(space.domain.joints)
    for number, entry in enumerate(conditions, 1):
        name, facets = f"boundary {number}'s", np.flatnonzero(winner == number).astype(np.int32)
        if isinstance(entry, Dirichlet):
            _fix(space, boundary, facets, entry.value, f"{name} value")
        elif isinstance(entry, Contact):
            name = f"{name} conductance"
            boundary.stiffness += contact_terms(space, next(joints), entry.conductance, name)
        elif isinstance(entry, Robin):
            boundary.stiffness += _transfer(space, facets, entry.transfer, f"{name} transfer")
            for transfer in parts_of(entry.transfer):
                for ambient in parts_of(entry.ambient):
                    parts = {f"{name} transfer": transfer, f"{name} ambient": ambient}
                    boundary.loads += _load(space, facets, parts)
        else:
            for flux in parts_of(entry.flux):
                boundary.loads += _load(space, facets, {f"{name} flux": flux})
    return boundary


def _fix(space: Space, boundary: Boundary, facets: Indices, value: Any, name: str) -> None:
    nodes = facet_nodes(space, facets)
    nodes = nodes[nodes < space.owned]
    boundary.fixed[nodes] = True
    for earlier in boundary.values:
        earlier.value[nodes] = 0
    for part in parts_of(value):
        values = part.factor * facet_values(space, facets, part.field, name)
        fields.require(np.array([part.factor]), "finite", name, None)
        boundary.values.append(Term(name, part.symbols, values))


def _load(space: Space, facets: Indices, parts: dict[str, Part]) -> Iterator[Term]:
    factors = {
        name: part.factor if is_number(part.field) else part.field for name, part in parts.items()
    }
    if all(part.factor for part in parts.values()):
        scale = np.prod([part.factor for part in parts.values() if not is_number(part.field)])
        symbols = sum((part.symbols for part in parts.values()), ())
        yield Term([*parts][-1], symbols, scale * facet_load(space, facets, factors))


def _transfer(space: Space, facets: Indices, transfer: Any, name: str) -> Iterator[Term]:
    require_constant(transfer, name)
    parts = parts_of(transfer)
    numbers = [part for part in parts if is_number(part.field)]
    for ends in extremes(part.symbols for part in parts):
        least = sum(part.factor * product_at(part.symbols, ends) for part in numbers)
        fields.require(np.array([least]), "non-negative", name, None)
    for part in parts:
        signs = {
            np.sign(part.factor * product_at(part.symbols, e)) for e in extremes([part.symbols])
        }
        for weight, ds in weights(space, facets, {name: part.field}):
            if not is_number(part.field):
                _require_sign(space, weight, ds, signs - {0}, name)
            form = space.integral(weight * space.trial * space.test, ds)
            yield Term(name, part.symbols, space.matrix(form).scaled(part.factor))


def _require_sign(space: Space, weight: Any, ds: Any, signs: set[float], name: str) -> None:
    for sign in signs:
        signed = space.constant(sign) * weight
        if space.number(ufl.min_value(signed, 0) * ds) < -_UNDERSHOOT * space.number(signed * ds):
            raise InputError(f"{name} must be non-negative")
