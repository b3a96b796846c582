"""The differences between DOLFINx versions, found by feature."""

import inspect
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

# Whether more than two cells may share a facet, as where a fin meets a sheet.
BRANCHES = "max_facet_to_cell_links" in inspect.signature(dolfinx.mesh.create_mesh).parameters


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> NDArray[np.int32]:
    """The rows of `mesh.geometry.x` that make each local cell, corners first."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def create_mesh(
    comm: MPI.Comm,
    shape: str,
    degree: int,
    cells: NDArray[np.int64],
    points: NDArray[np.float64],
    owners: NDArray[np.int32],
    sharing: int = 2,
) -> dolfinx.mesh.Mesh:
    """A mesh without ghost cells, split as the caller says. Collective.

    Args:
        comm: The ranks that will hold the mesh.
        shape: The name of the cells' shape.
        degree: The degree of the geometry.
        cells: This rank's part of the cells, as rows of global node numbers.
        points: This rank's part of the nodes.
        owners: The rank that each of `cells` goes to.
        sharing: The most cells that share a facet.
    """

    def partition(*_: Any) -> Any:
        destinations = dolfinx.graph.adjacencylist(owners.reshape(-1, 1))
        return getattr(destinations, "_cpp_object", destinations)

    element = basix.ufl.element("Lagrange", shape, degree, shape=(points.shape[1],))
    # By keyword, as the order of x and e differs.
    return dolfinx.mesh.create_mesh(
        comm,
        cells=cells,
        x=points,
        e=ufl.Mesh(element),
        partitioner=partition if comm.size > 1 else None,
        **({"max_facet_to_cell_links": sharing} if sharing > 2 else {}),
    )
