"""Opening a mesh along inner surfaces, so that each side has nodes of its own.

Around each node, the cells that hang together through facets of no joint share one copy of it. So
the rim of a surface that ends inside the body stays closed, and three parts that meet get three.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from fxpod.arrays import Array, Indices
from fxpod.errors import InputError
from fxpod.meshes import compat
from fxpod.meshes.distribute import cell_owners, tagged_domain
from fxpod.meshes.domain import Domain, Joint, boundary_facets, group_tags, region_cells
from fxpod.parallel.failure import together
from fxpod.parallel.rows import gather

# A facet belongs to a joint if one of its two cells marks it FIRST, and the other SECOND.
FIRST, SECOND = 1, 2


class _Opened(NamedTuple):
    """The new mesh. A *side* is a cell's number times its count of facets, plus the facet's."""

    cells: Indices
    points: Array
    owners: Any
    joints: list[Indices]
    sharing: int


def facets_of_cells(mesh: Mesh) -> Indices:
    """(owned cells, facets of a cell), in Basix's order. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, len(facet_nodes(mesh)))
    return facets[: topology.index_map(dim).size_local]


def facet_nodes(mesh: Mesh) -> Indices:
    """Which of a cell's geometric nodes lie on each of its facets, the corners first."""
    return np.array([sorted(nodes) for nodes in _element(mesh).entity_closure_dofs[-2]])


def opened(domain: Domain, marks: dict[str, Any]) -> Domain:
    """A new domain with the same groups, and with `joints`. It passes through rank 0. Collective.

    Args:
        marks: By each joint's name in messages, the owned cells' marks for their facets.
    """
    mesh, comm, dim = domain.mesh, domain.mesh.comm, domain.mesh.topology.dim
    facets, numbers = facets_of_cells(mesh), mesh.geometry.index_map()
    nodes = np.append(np.arange(*numbers.local_range), numbers.ghosts)
    cells = gather(comm, nodes[compat.geometry_dofmap(mesh)[: len(facets)]])
    points = gather(comm, mesh.geometry.x[: numbers.size_local, : mesh.geometry.dim])
    # The new cells are numbered by their centres, whatever the old partition.
    order = np.lexsort(points[cells].mean(axis=1).T)

    def members(flags: Any) -> Indices:
        return comm.bcast(np.flatnonzero(gather(comm, flags)[order]))

    regions, boundaries = group_tags(domain)
    own = np.arange(len(facets))
    in_regions = {tag: members(np.isin(own, region_cells(domain, tag))) for tag in regions}
    on_facets = {tag: members(np.isin(facets, boundary_facets(domain, tag))) for tag in boundaries}
    marks = {name: gather(comm, each)[order].ravel() for name, each in marks.items()}
    whole = _Opened(cells, points, np.empty(0, np.int32), [], 2)
    with together(comm, "opening the joints"):
        if comm.rank == 0:
            whole = _split(mesh, cells[order], points, marks)
    pairs, sharing = comm.bcast((whole.joints, whole.sharing))
    shape, degree = mesh.topology.cell_type.name, _element(mesh).degree
    mesh = compat.create_mesh(comm, shape, degree, whole.cells, whole.points, whole.owners, sharing)

    facets, count = facets_of_cells(mesh), facets.shape[1]
    original = np.asarray(mesh.topology.original_cell_index)
    local = np.full(mesh.topology.index_map(dim).size_global, -1)
    local[original] = np.arange(len(original))

    def here(sides: Indices) -> tuple[Indices, Indices]:
        cells, numbers = np.divmod(sides[local[sides.T[0] // count] >= 0], count)
        return local[cells], numbers

    mesh.topology.create_connectivity(dim - 1, dim)
    found = tagged_domain(
        mesh,
        {k: np.flatnonzero(np.isin(original, v)).astype(np.int32) for k, v in in_regions.items()},
        {tag: np.unique(facets[here(sides[:, None])]) for tag, sides in on_facets.items()},
        domain.regions,
        domain.boundaries,
    )
    return replace(found, joints=tuple(Joint(*here(each), facets[here(each)]) for each in pairs))


def _element(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def _split(mesh: Mesh, cells: Indices, points: Array, marks: dict[str, Any]) -> _Opened:
    on_facet = facet_nodes(mesh)
    count, corners = len(on_facet), len(basix.topology(_element(mesh).cell_type)[-2][0])
    # For each side, the places in `cells` of its nodes, in the order of the nodes' numbers.
    places = np.arange(cells.size).reshape(cells.shape)[:, on_facet].reshape(-1, on_facet.shape[1])
    keys = np.sort(cells.ravel()[places[:, :corners]], axis=1)
    vertices = places[:, :corners]
    places = np.take_along_axis(places, np.argsort(cells.ravel()[places], axis=1), axis=1)
    order = np.lexsort(keys.T)
    is_pair = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    pairs = np.column_stack([order[:-1], order[1:]])[is_pair]
    sharing = np.bincount(np.append(0, np.cumsum(~is_pair)))

    joint_of = np.full(len(pairs), -1)
    for number, (name, flags) in enumerate(marks.items()):
        first, second = flags[pairs].T
        chosen = ((first & FIRST) * (second & SECOND) + (first & SECOND) * (second & FIRST)) > 0
        if not chosen.any():
            raise InputError(
                f"{name} has no facet inside the domain. Parts must share their nodes where they "
                "touch, as after 'Coherence;' in a .geo file. For a boundary, use a transfer"
            )
        if (np.bincount(pairs.ravel())[pairs[chosen]] > 1).any():
            raise InputError(f"{name} lies where more than two sheets meet, which is not supported")
        joint_of[chosen] = number
    copies = _components(cells.size, *places[pairs[joint_of < 0].T])
    # A facet whose corners all lie on the rim cannot open.
    ends = np.sort(copies[vertices[pairs]], axis=2)
    is_open = (ends[:, 0] != ends[:, 1]).any(axis=1)
    for number, name in enumerate(marks):
        if not is_open[joint_of == number].any():
            raise InputError(
                f"{name} has no node of its own at which u could jump; refine the mesh"
            )
    copies = _components(cells.size, *places[pairs[~is_open].T])
    moved = np.empty((copies.max() + 1, points.shape[1]))
    moved[copies] = points[cells.ravel()]

    # The two cells of a joint's facet go to one rank.
    groups = _components(len(cells), *(pairs[is_open].T // count))
    owners = cell_owners(points[cells].mean(axis=1), mesh.comm.size)
    owners = owners[np.unique(groups, return_index=True)[1][groups]]
    joints = [pairs[is_open & (joint_of == number)] for number in range(len(marks))]
    new = copies.reshape(cells.shape).astype(np.int64)
    return _Opened(new, moved, owners, joints, int(sharing.max()))


def _components(size: int, first: Indices, second: Indices) -> Indices:
    links = np.ones(first.size, dtype=bool), (first.ravel(), second.ravel())
    return connected_components(scipy.sparse.coo_array(links, (size, size)), directed=False)[1]
