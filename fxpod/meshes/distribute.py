"""Sharing out a mesh that rank 0 holds, with its groups."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from fxpod.meshes import compat
from fxpod.meshes.domain import Domain, Groups, Indices
from fxpod.meshes.raw import SIMPLICES, Numbers, SimplexMesh, fingerprints


def distribute(whole: SimplexMesh | None, comm: MPI.Comm) -> Domain:
    """The domain of a mesh that is given on rank 0 and None elsewhere. Collective."""
    outline = comm.bcast(whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    part = whole or outline
    dim = part.dim
    degree = 1 if part.cells.shape[1] == dim + 1 else 2
    owners = np.zeros(len(part.cells), dtype=np.int32)
    if comm.size > 1:
        owners = cell_owners(part.points[part.cells[:, : dim + 1]].mean(axis=1), comm.size)
    mesh = compat.create_mesh(
        comm, SIMPLICES[dim], degree, part.cells, part.points, owners, part.sharing
    )

    original = np.asarray(mesh.topology.original_cell_index)
    cells = _locate(part.cell_groups, np.arange(len(original), dtype=np.int32), original)
    facets = _local_facets(mesh, part.facet_groups)
    return tagged_domain(mesh, cells, facets, part.regions, part.boundaries)


def tagged_domain(
    mesh: Mesh,
    cells: dict[int, Indices],
    facets: dict[int, Indices],
    regions: dict[str, int],
    boundaries: dict[str, int],
) -> Domain:
    """The domain with these local members of each tag, which all ranks list alike. Collective."""
    dim = mesh.topology.dim
    tags = _tags(mesh, dim, cells, "cell_tags"), _tags(mesh, dim - 1, facets, "facet_tags")
    return Domain(mesh, *tags, regions, boundaries, _groups(cells), _groups(facets))


def facets_among(mesh: Mesh, chosen: NDArray[np.bool_]) -> tuple[Indices, Indices]:
    """The local facets whose corners are all chosen nodes, and those corners. Collective.

    Args:
        mesh: A mesh of simplices.
        chosen: A flag for each row of `mesh.geometry.x`.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim - 1, 0)
    vertices = topology.index_map(0)
    node = np.empty(vertices.size_local + vertices.num_ghosts, dtype=np.int32)
    cell_vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    node[cell_vertices] = compat.geometry_dofmap(mesh)[:, : dim + 1]
    corners = topology.connectivity(dim - 1, 0).array.reshape(-1, dim)
    facets = np.flatnonzero(chosen[node][corners].all(axis=1)).astype(np.int32)
    return facets, node[corners[facets]]


def cell_owners(centres: NDArray, ranks: int) -> Indices:
    """A rank for each cell, by cutting the longest extent again and again.

    SCOTCH would cut fewer facets, but it can crash or hang when a rank has no cells.
    """
    owners = np.zeros(len(centres), dtype=np.int32)
    pending = [(np.arange(len(owners)), 0, ranks)]
    while pending:
        cells, first, count = pending.pop()
        owners[cells] = first
        if count > 1 and len(cells) > 1:
            x = centres[cells]
            cells = cells[np.argsort(x[:, x.std(axis=0).argmax()], kind="stable")]
            half = count // 2
            cut = len(cells) * half // count
            pending += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return owners


def _locate(groups: dict[int, NDArray], entities: Indices, keys: NDArray) -> dict[int, Indices]:
    """For each group of keys, the local entities that have one of them."""
    if len(keys) == 0:
        return dict.fromkeys(groups, entities)
    order = np.argsort(keys)
    entities, keys = entities[order], keys[order]
    found = {}
    for tag, wanted in groups.items():
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        found[tag] = np.sort(entities[places[keys[places] == wanted]])
    return found


def _local_facets(mesh: Mesh, groups: dict[int, Numbers]) -> dict[int, Indices]:
    if not groups:
        return {}
    original = np.asarray(mesh.geometry.input_global_indices)
    facets, corners = facets_among(mesh, np.isin(original, np.concatenate(list(groups.values()))))
    wanted = {tag: fingerprints(rows) for tag, rows in groups.items()}
    return _locate(wanted, facets, fingerprints(original[corners]))


def _tags(mesh: Mesh, dim: int, local: dict[int, Indices], name: str) -> MeshTags | None:
    if not local:
        return None
    owned = mesh.topology.index_map(dim).size_local
    sizes = mesh.comm.allreduce(np.array([np.sum(members < owned) for members in local.values()]))
    smallest_first = [tag for _, tag in sorted(zip(sizes, local, strict=True))]
    members = [local[tag] for tag in smallest_first]
    values = np.repeat(np.array(smallest_first, dtype=np.int32), [len(m) for m in members])
    entities, first = np.unique(np.concatenate(members), return_index=True)
    tags = meshtags(mesh, dim, entities, values[first])
    tags.name = name
    return tags


def _groups(local: dict[int, Indices]) -> Groups:
    return {tag: entities.copy for tag, entities in local.items()}
