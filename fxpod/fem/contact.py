"""From `Contact` conditions to a mesh with joints, and to their terms of the stiffness."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx.fem import DirichletBC

from fxpod.arrays import is_number
from fxpod.errors import InputError, printable
from fxpod.fem import fields
from fxpod.fem.facets import marker_of
from fxpod.fem.jumps import Jumps
from fxpod.fem.space import Space
from fxpod.fem.terms import Term
from fxpod.meshes import compat
from fxpod.meshes.domain import Domain, Joint, boundary_facets, region_cells
from fxpod.meshes.joints import FIRST, SECOND, facet_nodes, facets_of_cells, opened
from fxpod.parallel.failure import together
from fxpod.study.contact import Contact
from fxpod.study.keys import within
from fxpod.study.symbols import extremes, parts_of, product_at, require_constant


def with_joints(space: Space, conditions: Any, velocity: Any) -> Domain | None:
    """The space's domain, opened at each `Contact`; None if there is none. Collective."""
    entries = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    contacts = {k: each for k, each in enumerate(entries, 1) if isinstance(each, Contact)}
    if not contacts:
        return None
    if velocity is not None:
        raise InputError("a Contact does not go with a velocity; mesh the joint as a thin layer")
    if any(isinstance(each, DirichletBC) for each in entries):
        raise InputError("a Contact makes a new mesh, so give fxpod.Dirichlet for a DirichletBC")
    marks = {}
    for number, contact in contacts.items():
        with within(f"boundary {number}"):
            marks[f"boundary {number}, a contact,"] = _marks(space, contact.where)
    return opened(space.domain, marks)


def contact_terms(space: Space, joint: Joint, conductance: Any, name: str) -> Iterator[Term]:
    """Collective."""
    require_constant(conductance, name)
    jumps, parts, values = Jumps(space, joint), parts_of(conductance), []
    for _, factor, field in parts:
        if not is_number(field) and (not callable(field) or fields.is_ufl(field)):
            raise InputError(f"{name} must be a number, a Parameter or a callable of x")
        with together(space.comm, f"evaluating {name}"):
            shape = 1.0 if is_number(field) else fields.call(field, jumps.points, name)
        values.append(factor * shape * np.ones(len(jumps.weights)))
    with together(space.comm, name):
        for ends in extremes(part.symbols for part in parts):
            scales = [product_at(part.symbols, ends) for part in parts]
            fields.require(np.dot(scales, values), "positive", name, None)
    for part, factors in zip(parts, values, strict=True):
        yield Term(name, part.symbols, space.padded(jumps.matrix(factors)))


def _marks(space: Space, where: Any) -> Any:
    """What `opened` takes."""
    domain, facets = space.domain, facets_of_cells(space.mesh)
    if isinstance(where, list | tuple):
        if len(where) != 2:
            raise InputError(f"a contact lies between two regions, not {printable(where)}")
        first, second = (np.isin(space.cells.all, region_cells(domain, key)) for key in where)
        if space.comm.allreduce(bool((first & second).any())):
            raise InputError(f"the regions {printable(where)} overlap, so no surface parts them")
        flags = np.broadcast_to((FIRST * first + SECOND * second)[:, None], facets.shape)
        return flags.astype(np.int8)
    if (marker := marker_of(space, where)) is None:
        chosen = np.isin(facets, boundary_facets(domain, where))
    else:
        with together(space.comm, "evaluating where"):
            inside = fields.call(marker, space.mesh.geometry.x.T.copy(), "where") != 0
        nodes = compat.geometry_dofmap(space.mesh)[: len(facets), facet_nodes(space.mesh)]
        chosen = inside[nodes].all(axis=2)
    return (chosen * (FIRST + SECOND)).astype(np.int8)
