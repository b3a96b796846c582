"""From a list of boundary conditions to fixed nodes and surface integrals."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fxpod.arrays import Array, Indices, Mask, is_number
from fxpod.errors import InputError, printable
from fxpod.fem import fields
from fxpod.fem.space import Space
from fxpod.meshes.domain import boundary_facets
from fxpod.parallel.failure import together
from fxpod.study.conditions import Condition, Dirichlet, Neumann, Robin
from fxpod.study.expressions import Expression


@dataclass
class Boundary:
    """The fixed nodes with their values, and the terms that flux and transfer add."""

    fixed: Mask
    values: Array
    bilinear: list[Any]
    linear: list[Any]


def discretise(space: Space, conditions: Sequence[Condition] | Condition | None) -> Boundary:
    """Apply boundary conditions to a space. Collective."""
    entries = _as_list(conditions)
    topology, facet_dim = space.mesh.topology, space.dim - 1
    topology.create_connectivity(facet_dim, space.dim)
    exterior = mesh.exterior_facet_indices(topology)
    winner = np.full(topology.index_map(facet_dim).size_local, -1, dtype=np.int32)
    for number, entry in enumerate(entries):
        winner[_facets(space, entry, f"boundary {number + 1}", exterior)] = number
    named = np.flatnonzero(winner >= 0).astype(np.int32)
    tags = mesh.meshtags(space.mesh, facet_dim, named, winner[named])
    ds = ufl.Measure("ds", domain=space.mesh, subdomain_data=tags)

    boundary = Boundary(np.zeros(space.owned, dtype=bool), np.zeros(space.owned), [], [])
    for number, entry in enumerate(entries):
        name = f"boundary {number + 1}'s"
        dofs = _dofs(space, named[winner[named] == number])
        if isinstance(entry, Dirichlet):
            values = fields.nodal_values(space, entry.value, f"{name} value", dofs)
            owned = dofs < space.owned
            boundary.fixed[dofs[owned]], boundary.values[dofs[owned]] = True, values[owned]
        elif isinstance(entry, Robin):
            transfer = _coefficient(space, entry.transfer, f"{name} transfer", dofs, ds(number))
            ambient = _coefficient(space, entry.ambient, f"{name} ambient", dofs, ds(number))
            _require_non_negative(space, transfer, f"{name} transfer", ds(number))
            boundary.bilinear.append(transfer * space.trial * space.test * ds(number))
            boundary.linear.append(transfer * ambient * space.test * ds(number))
        elif not is_number(entry.flux) or entry.flux != 0:
            flux = _coefficient(space, entry.flux, f"{name} flux", dofs, ds(number))
            boundary.linear.append(flux * space.test * ds(number))
    return boundary


def _as_list(conditions: Any) -> list[Condition]:
    if conditions is None:
        return [Dirichlet("all")]
    entries = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    for entry in entries:
        if not isinstance(entry, Dirichlet | Neumann | Robin):
            raise InputError(
                f"boundary must be a list of Dirichlet, Neumann and Robin, not {printable(entry)}"
            )
    return entries


def _facets(space: Space, entry: Condition, name: str, exterior: Indices) -> Indices:
    """The owned facets that a condition names."""
    where = entry.where
    try:
        if isinstance(where, str) and where not in space.domain.boundaries:
            if where == "all":
                return exterior
            where = Expression(where) if re.search(r"[<>=(]", where) else where
        if callable(where):
            facets = _marked(space, where, exterior)
        else:
            facets = boundary_facets(space.domain, where)
            facets = facets[facets < space.mesh.topology.index_map(space.dim - 1).size_local]
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    if not isinstance(entry, Dirichlet):
        facets = np.intersect1d(facets, exterior)
    if not space.comm.allreduce(len(facets)):
        shown = printable(getattr(where, "text", "the callable" if callable(where) else where))
        raise InputError(f"{name}: '{shown}' selects no part of the boundary")
    return facets


def _marked(space: Space, marker: Any, exterior: Indices) -> Indices:
    """The exterior facets whose vertices all satisfy `marker`."""
    space.mesh.topology.create_connectivity(space.dim, space.dim - 1)
    with together(space.comm, "evaluating where"):
        inside = fields.call(marker, space.mesh.geometry.x.T.copy(), "where") != 0
    if not len(exterior):  # which would crash entities_to_geometry in DOLFINx 0.9
        return exterior
    return exterior[
        inside[mesh.entities_to_geometry(space.mesh, space.dim - 1, exterior)].all(axis=1)
    ]


def _dofs(space: Space, facets: Indices) -> Indices:
    """The owned and ghost nodes on any rank's `facets`."""
    return fem.locate_dofs_topological(space.functions, space.dim - 1, facets)


def _coefficient(space: Space, field: fields.Field, name: str, dofs: Indices, ds: Any) -> Any:
    field = fields.unfolded(field)
    if is_number(field):
        fields.require(np.array([float(field)]), "finite", name, None)
        return fem.Constant(space.mesh, float(field))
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
    function = fem.Function(space.functions)
    function.x.array[dofs] = fields.nodal_values(space, field, name, dofs)
    return function


def _require_non_negative(space: Space, transfer: Any, name: str, ds: Any) -> None:
    if isinstance(transfer, fem.Constant):
        negative = transfer.value < 0
    else:
        # Interpolating a jump with degree 2 undershoots a little.
        negative = space.number(ufl.min_value(transfer, 0) * ds) < -0.02 * space.number(
            transfer * ds
        )
    if negative:
        raise InputError(f"{name} must be non-negative")
