"""Parts of the boundary, and integrals over them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from fxpod.arrays import Array, Indices, is_number
from fxpod.errors import InputError, printable
from fxpod.fem import fields
from fxpod.fem.cells import tabulate
from fxpod.fem.space import Space
from fxpod.meshes.domain import boundary_facets, outer_facets
from fxpod.parallel.failure import together
from fxpod.study.expressions import Expression

# A callable is sampled this far from a facet's middle toward its nodes: on an edge, at the Gauss
# points. So a jump between two facets stays sharp.
_REACH = 0.6**0.5
# Before a boundary's name or tag, this leaves out its facets inside the domain.
OUTER = "outer:"


@dataclass(frozen=True, eq=False)
class Facets:
    """A `where` that is a rank's owned facets."""

    owned: Indices
    text: str = "the DirichletBC"


def marker_of(space: Space, where: Any) -> Any:
    """The callable of x that `where` is or spells, if any."""
    if isinstance(where, str) and re.search(r"[<>=(]", where):
        is_name = where in space.domain.boundaries or where.startswith(OUTER)
        return None if is_name else Expression(where)
    return where if callable(where) else None


def select_facets(space: Space, where: Any, name: str, interior: bool = False) -> Indices:
    """The owned facets that `where` names. Tagged ones inside are refused unless `interior`.

    Collective, like all that follows.
    """
    topology, exterior = space.mesh.topology, outer_facets(space.domain)
    word = where if isinstance(where, str) and where not in space.domain.boundaries else ""
    try:
        if word.lower() == "all":
            if not space.comm.allreduce(len(exterior)):
                raise InputError("the surface is closed, so it has no boundary")
            return exterior
        if isinstance(where, Facets):
            facets = where.owned
        elif (marker := marker_of(space, where)) is not None:
            facets = _marked(space, marker, exterior)
        elif word.startswith(OUTER):
            tagged = boundary_facets(space.domain, word.removeprefix(OUTER))
            facets = np.intersect1d(tagged, exterior)
        else:
            facets = boundary_facets(space.domain, where)
            facets = facets[facets < topology.index_map(space.dim - 1).size_local]
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    kept = facets if interior else np.intersect1d(facets, exterior)
    shown = printable(getattr(where, "text", "the callable" if callable(where) else where))
    if not space.comm.allreduce(len(kept)):
        raise InputError(f"{name}: '{shown}' selects no part of the boundary")
    if inside := space.comm.allreduce(len(facets) - len(kept)):
        raise InputError(
            f"{name}: {inside} facets of '{shown}' lie inside the domain, where no flux or "
            f"transfer can act; write '{OUTER}{shown}' for its part on the boundary"
        )
    return kept


def facet_nodes(space: Space, facets: Indices) -> Indices:
    """The owned and ghost nodes on any rank's `facets`."""
    return fem.locate_dofs_topological(space.functions, space.dim - 1, facets)


def facet_values(space: Space, facets: Indices, field: fields.Field, name: str) -> Array:
    """A field at the owned nodes of some facets, and 0 at the others."""
    nodes, values = facet_nodes(space, facets), np.zeros(space.owned)
    values[nodes[nodes < space.owned]] = fields.nodal_values(space, field, name, nodes)[
        nodes < space.owned
    ]
    return values


def facet_measure(space: Space, facets: Indices) -> Any:
    facets = np.sort(facets).astype(np.int32)
    tags = mesh.meshtags(space.mesh, space.dim - 1, facets, np.zeros_like(facets))
    return ufl.Measure("ds", domain=space.mesh, subdomain_data=tags, subdomain_id=0)


def facet_load(space: Space, facets: Indices, factors: Mapping[str, fields.Field]) -> Array:
    """∫ v times the product of some named fields."""
    forms = (
        space.integral(weight * space.test, ds) for weight, ds in weights(space, facets, factors)
    )
    return np.sum([space.vector(form) for form in forms], axis=0)


def weights(
    space: Space, facets: Indices, factors: Mapping[str, fields.Field]
) -> Iterator[tuple[Any, Any]]:
    """The product of some named fields, with a measure, for each of a few groups of `facets`.

    A callable lives in the facet's cell, so two facets of one cell go into different groups.
    """
    factors = {name: fields.unfolded(field) for name, field in factors.items()}
    groups = [facets]
    if any(callable(field) and not fields.is_ufl(field) for field in factors.values()):
        cells = _cells_and_sides(space, facets)[0]
        order = np.argsort(cells)
        turns = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
        most = max(space.comm.allgather(turns.max(initial=0)))
        groups = [facets[order[turns == turn]] for turn in range(most + 1)]
    for group in groups:
        ds = facet_measure(space, group)
        each = (_coefficient(space, field, name, group, ds) for name, field in factors.items())
        yield ufl.product(list(each)), ds


def _marked(space: Space, marker: Any, exterior: Indices) -> Indices:
    """The exterior facets whose vertices all satisfy `marker`."""
    dim = space.dim
    space.mesh.topology.create_connectivity(dim, dim - 1)
    with together(space.comm, "evaluating where"):
        inside = fields.call(marker, space.mesh.geometry.x.T.copy(), "where") != 0
    if not len(exterior):  # which would crash entities_to_geometry in DOLFINx 0.9
        return exterior
    return exterior[inside[mesh.entities_to_geometry(space.mesh, dim - 1, exterior)].all(axis=1)]


def _cells_and_sides(space: Space, facets: Indices) -> tuple[Indices, Indices]:
    """Each exterior facet's cell, and its number within that cell."""
    topology, dim = space.mesh.topology, space.dim
    topology.create_connectivity(dim, dim - 1)
    upward, downward = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
    cells = upward.array[upward.offsets[facets]]
    sides = downward.array.reshape(-1, len(basix.topology(space.cells.type)[dim - 1]))
    return cells, (sides[cells] == facets[:, None]).argmax(axis=1)


def _coefficient(space: Space, field: fields.Field, name: str, facets: Indices, ds: Any) -> Any:
    if is_number(field):
        fields.require(np.array([float(field)]), "finite", name, None)
        return space.constant(field)
    if fields.is_ufl(field):
        fields.require_on_mesh(space, field, name)
        if not np.isfinite(space.number(field * ds)):
            raise InputError(f"{name} must be finite")
        return field
    if isinstance(field, Mapping):
        function = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        rows = function.function_space.dofmap.list[: space.cells.count, 0]
        function.x.array[rows] = fields.by_region(space, field, name)
        function.x.scatter_forward()
        return function
    if not callable(field):
        raise fields.refuse(field, name)
    return _sampled(space, field, name, facets)


def _sampled(space: Space, field: Any, name: str, facets: Indices) -> Any:
    """On each facet, the quadratic through the callable's values at points inside the facet."""
    function = fem.Function(fem.functionspace(space.mesh, ("DG", 2)))
    element = function.function_space.ufl_element().basix_element
    cells, sides = _cells_and_sides(space, facets)
    hats = basix.create_element(basix.ElementFamily.P, space.cells.type, 1)
    shares = tabulate(hats, element.points)
    with together(space.comm, f"evaluating {name}"):
        for side, corners in enumerate(basix.topology(space.cells.type)[-2]):
            nodes, chosen = shares[:, corners].sum(axis=1) > 1 - 1e-9, cells[sides == side]
            middle = element.points[nodes].mean(axis=0)
            reference = middle + _REACH * (element.points[nodes] - middle)
            x = space.cells.push_forward(chosen, reference[None]).reshape(3, -1)
            values = fields.call(field, x, name)
            fields.require(values, "finite", name, x[: space.gdim].T.__getitem__)
            fit = np.linalg.inv(tabulate(element, reference)[:, nodes])
            rows = function.function_space.dofmap.list[chosen][:, nodes]
            function.x.array[rows] = values.reshape(rows.shape) @ fit.T
    return function
