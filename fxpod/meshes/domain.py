"""A mesh with its regions and boundaries."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fxpod.errors import InputError, unknown
from fxpod.parallel.failure import together

Indices = NDArray[np.int32]
# Tag -> a collective call that gives the group's local entities.
Groups = Mapping[int, Callable[[], Indices]]


class Joint(NamedTuple):
    """This rank's part of an opened inner surface. Each array has a column for each side.

    Attributes:
        cells, sides: The cells, and the number of the facet within each.
    """

    cells: NDArray
    sides: NDArray
    facets: NDArray


@dataclass(frozen=True)
class Domain:
    """A DOLFINx mesh with its tags and their names.

    Attributes:
        mesh: The mesh.
        cell_tags: The cells' tags, if any. A cell in several groups has the smallest one's tag.
        facet_tags: The facets' tags, likewise.
        regions: The tag of each named group of cells.
        boundaries: The tag of each named group of facets.
        joints: The inner surfaces along which the mesh has been opened.
    """

    mesh: Mesh
    cell_tags: MeshTags | None = None
    facet_tags: MeshTags | None = None
    regions: dict[str, int] = field(default_factory=dict)
    boundaries: dict[str, int] = field(default_factory=dict)
    # Whole groups, which may overlap as tags cannot. Where None, the tags are the groups.
    _cell_groups: Groups | None = field(default=None, repr=False, compare=False)
    _facet_groups: Groups | None = field(default=None, repr=False, compare=False)
    joints: tuple[Joint, ...] = field(default=(), repr=False, compare=False)


def as_domain(
    given: Any, cell_tags: MeshTags | None = None, facet_tags: MeshTags | None = None
) -> Domain:
    """The checked domain of whatever holds a mesh. Collective.

    Args:
        given: A `Domain`, a DOLFINx mesh or function space, or `dolfinx.io.gmsh`'s `MeshData`.
        cell_tags: Replaces the cell tags of `given`, and drops their names.
        facet_tags: Replaces the facet tags of `given`, and drops their names.
    """
    domain = _wrap(given)
    if cell_tags is not None and cell_tags is not domain.cell_tags:
        domain = replace(domain, cell_tags=cell_tags, regions={}, _cell_groups=None)
    if facet_tags is not None and facet_tags is not domain.facet_tags:
        domain = replace(domain, facet_tags=facet_tags, boundaries={}, _facet_groups=None)
    mesh = domain.mesh
    with together(mesh.comm, "checking the mesh"):
        _check_mesh(mesh)
        _check_tags("cell_tags", domain.cell_tags, mesh, mesh.topology.dim)
        _check_tags("facet_tags", domain.facet_tags, mesh, mesh.topology.dim - 1)
    return domain


def region_cells(domain: Domain, key: str | int) -> Indices:
    """The local cells of a region, ghosts included, in rising order. Collective.

    Args:
        domain: The domain.
        key: The region's name, its tag, or its tag written as digits.
    """
    groups = domain._cell_groups or _groups_of(domain.mesh, domain.cell_tags)
    return groups[_tag("region", key, domain.regions, groups)]()


def boundary_facets(domain: Domain, key: str | int) -> Indices:
    """The local facets of a boundary, ghosts included, in rising order. Collective.

    The facets' connectivity to cells exists afterwards. A group may hold interior facets.

    Args:
        domain: The domain.
        key: The boundary's name, its tag, or its tag written as digits.
    """
    groups = domain._facet_groups or _groups_of(domain.mesh, domain.facet_tags)
    tag = _tag("boundary", key, domain.boundaries, groups)
    topology = domain.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return groups[tag]()


def exterior_facets(mesh: Mesh) -> Indices:
    """The owned facets of the mesh's outer boundary, in rising order. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    if topology.dim > 1:
        return facets
    # Without ghost cells, DOLFINx takes a vertex between two ranks for an end of the line.
    cells = dolfinx.la.vector(topology.index_map(0))
    ends = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    np.add.at(cells.array, ends, 1)
    cells.scatter_reverse(dolfinx.la.InsertMode.add)
    return facets[cells.array[facets] == 1]


def outer_facets(domain: Domain) -> Indices:
    """`exterior_facets`, without the two sides of any joint. Collective."""
    facets = exterior_facets(domain.mesh)
    for joint in domain.joints:
        facets = facets[~np.isin(facets, joint.facets)]
    return facets


def group_tags(domain: Domain) -> tuple[list[int], list[int]]:
    """The tags of the regions, and of the boundaries. Collective."""
    return (
        sorted(domain._cell_groups or _groups_of(domain.mesh, domain.cell_tags)),
        sorted(domain._facet_groups or _groups_of(domain.mesh, domain.facet_tags)),
    )


def _wrap(given: Any) -> Domain:
    if isinstance(given, Domain):
        return given
    if isinstance(given, Mesh):
        return Domain(given)
    if isinstance(given, dolfinx.fem.FunctionSpace):
        return Domain(given.mesh)
    if isinstance(getattr(given, "mesh", None), Mesh) and hasattr(given, "physical_groups"):
        top, groups = given.mesh.topology.dim, given.physical_groups.items()
        regions = {name: int(tag) for name, (dim, tag) in groups if dim == top}
        boundaries = {name: int(tag) for name, (dim, tag) in groups if dim == top - 1}
        return Domain(given.mesh, given.cell_tags, given.facet_tags, regions, boundaries)
    raise InputError(
        "the domain must be the result of read_mesh, or a DOLFINx mesh or function space, "
        f"not {type(given).__name__}"
    )


def _check_mesh(mesh: Mesh) -> None:
    if mesh.ufl_domain() is None:
        raise InputError("the mesh has mixed cells or no UFL domain, which is not supported")
    shape, dim = mesh.topology.cell_type.name, mesh.topology.dim
    if shape in ("point", "prism", "pyramid"):
        raise InputError(f"the mesh has {shape} cells, which are not supported")
    if dim == 1 < mesh.geometry.dim:
        raise InputError(
            f"the mesh is a curve in {mesh.geometry.dim}D, which is not supported. "
            "If it is straight, create it with one coordinate (gdim=1)"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"the mesh has {mesh.geometry.x.dtype} coordinates; they must be float64")


def _check_tags(label: str, tags: Any, mesh: Mesh, dim: int) -> None:
    if tags is None:
        return
    if not isinstance(tags, MeshTags):
        raise InputError(f"{label} must be DOLFINx MeshTags, not {type(tags).__name__}")
    if tags.dim != dim:
        raise InputError(f"{label} must mark entities of dimension {dim}, not {tags.dim}")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not mesh.topology._cpp_object:
        raise InputError(f"{label} belong to another mesh")
    if np.any(tags.values != np.round(tags.values)):
        raise InputError(f"{label} must hold whole numbers")


def _tag(kind: str, key: str | int, names: dict[str, int], groups: Groups) -> int:
    if isinstance(key, str) and names.get(key) in groups:
        return names[key]
    if re.fullmatch(r"-?[0-9]{1,19}", str(key)) and int(key) in groups:
        return int(key)
    known = [name for name, tag in names.items() if tag in groups]
    raise InputError(unknown(kind, key, [*known, *sorted(groups)]))


def _groups_of(mesh: Mesh, tags: MeshTags | None) -> Groups:
    if tags is None:
        return {}
    values = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values))))
    return {int(value): partial(_tagged, mesh, tags, value) for value in values}


def _tagged(mesh: Mesh, tags: MeshTags, value: int) -> Indices:
    # A guest may have tagged a shared entity on only one of its ranks.
    mesh.topology.create_entities(tags.dim)
    marks = dolfinx.la.vector(mesh.topology.index_map(tags.dim))
    marks.array[tags.indices[tags.values == value]] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    return np.flatnonzero(marks.array).astype(np.int32)
