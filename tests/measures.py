"""The sizes of a mesh's regions and boundaries."""

import math
import re
import warnings

import dolfinx
import numpy as np
import ufl

from fxpod.meshes import read_mesh
from fxpod.meshes.domain import boundary_facets, region_cells


def measure(mesh, dim, entities=None):
    """The total size of straight entities; by default of all cells, or of the whole boundary."""
    topology = mesh.topology
    topology.create_connectivity(dim, topology.dim)
    count = topology.index_map(dim).size_local
    if entities is None:
        whole = dim == topology.dim
        entities = np.arange(count) if whole else dolfinx.mesh.exterior_facet_indices(topology)
    mine = entities[entities < count].astype(np.int32)
    topology.create_entity_permutations()
    if len(mine) == 0:  # on which some versions of entities_to_geometry crash
        return mesh.comm.allreduce(0.0)
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, mine)[:, : dim + 1]]
    edges = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(dim)
    return mesh.comm.allreduce(sizes.sum())


def region(domain, key):
    return measure(domain.mesh, domain.mesh.topology.dim, region_cells(domain, key))


def boundary(domain, key):
    return measure(domain.mesh, domain.mesh.topology.dim - 1, boundary_facets(domain, key))


def curved_volume(mesh):
    form = dolfinx.fem.form(1 * ufl.dx(mesh))
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def write(comm, path, text):
    if comm.rank == 0:
        path.write_text(text)
    return path


def read(path, *patterns):
    """The domain of a file that gives just these warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        domain = read_mesh(path)
    notes = [str(each.message) for each in caught if each.category is UserWarning]
    assert len(notes) == len(patterns) and all(map(re.search, patterns, notes)), notes
    return domain
