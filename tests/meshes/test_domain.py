"""Boxes, and domains made of a guest's own objects."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from fxpod.errors import InputError
from fxpod.meshes import box_mesh, compat
from fxpod.meshes.domain import as_domain, boundary_facets, region_cells

pytestmark = pytest.mark.parallel


def owned(mesh, dim, entities):
    return mesh.comm.allreduce(int(np.sum(entities < mesh.topology.index_map(dim).size_local)))


def cell_set(mesh):
    corners = mesh.geometry.x[compat.geometry_dofmap(mesh)].round(9)
    return sorted(mesh.comm.allreduce([sorted(cell) for cell in corners.tolist()]))


@pytest.mark.parametrize("cells", [[1], [5], [1, 1], [2, 5], [3, 1, 2]])
def test_a_box_has_the_cells_of_dolfinx(comm, cells):
    corners = np.array([[-1.0, 0, 2], [1, 3, 2.5]])[:, : len(cells)]
    if len(cells) == 1:
        expected = dolfinx.mesh.create_interval(MPI.COMM_SELF, cells[0], corners.ravel())
    else:
        create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
        expected = create(MPI.COMM_SELF, corners, cells)
    assert cell_set(box_mesh(corners, cells, comm).mesh) == cell_set(expected)


def test_the_sides_of_a_box_far_from_the_origin():
    domain = box_mesh([[5e5, 6e6, 0], [5e5 + 1, 6e6 + 1, 0.1]], [2, 3, 4])
    counts = {
        name: owned(domain.mesh, 2, boundary_facets(domain, name)) for name in domain.boundaries
    }
    assert counts == {"left": 24, "right": 24, "bottom": 16, "top": 16, "front": 12, "back": 12}
    top = dolfinx.mesh.compute_midpoints(domain.mesh, 2, boundary_facets(domain, "top"))
    assert np.allclose(top[:, 1] - 6e6, 1)


def test_one_interval_has_two_ends(comm):
    domain = box_mesh([2, 3], 1)
    for name, position in [("left", 2), ("right", 3)]:
        ends = dolfinx.mesh.compute_midpoints(domain.mesh, 0, boundary_facets(domain, name))
        assert comm.allreduce(ends[:, 0].tolist()) == [position]
    with pytest.raises(InputError, match="Known: left, right"):
        boundary_facets(domain, "top")


@pytest.mark.parametrize(
    ("corners", "cells", "message"),
    [
        ([[0, 0], [1]], 2, "two corners"),
        ([[0, 0], [1, np.inf]], 2, "two corners"),
        ([[0, 1], [1, 1]], 2, "below"),
        ([[0, 0], [1, 1]], [2], "list of 2"),
        ([[0, 0], [1, 1]], 0, "positive"),
        ([[0, 0], [1, 1]], 2.5, "whole"),
        ([[0, 0], [1, 1]], True, "whole"),
        ([[0, 0, 0], [1, 1, 1]], 10**7, "limit"),
        ([1, 1 + 1e-15], 100, "too small"),
    ],
)
def test_a_bad_box_is_refused(corners, cells, message):
    with pytest.raises(InputError, match=message):
        box_mesh(corners, cells)


@pytest.fixture
def guest(comm):
    """A ghosted square whose left half and left side are tagged by their owners only."""
    mesh = dolfinx.mesh.create_unit_square(comm, 6, 6)
    mesh.topology.create_connectivity(1, 2)
    found, tags = {}, {}
    for dim, reach in [(2, 0.51), (1, 0.01)]:
        found[dim] = np.sort(dolfinx.mesh.locate_entities(mesh, dim, lambda x, r=reach: x[0] < r))
        mine = found[dim][found[dim] < mesh.topology.index_map(dim).size_local]
        tags[dim] = dolfinx.mesh.meshtags(mesh, dim, mine, 7)
    return mesh, tags, found


def test_a_guests_tags_reach_the_ghosts(guest):
    mesh, tags, found = guest
    domain = as_domain(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), tags[2], tags[1])
    assert np.array_equal(region_cells(domain, 7), found[2])
    assert np.array_equal(boundary_facets(domain, "7"), found[1])
    with pytest.raises(InputError, match="Known: 7"):
        region_cells(domain, 8)


def test_mesh_data_carries_its_names(guest):
    mesh, tags, _ = guest
    names = {"half": (2, 7), "inlet": (1, 7), "corner": (0, 1)}
    data = SimpleNamespace(mesh=mesh, cell_tags=tags[2], facet_tags=tags[1], physical_groups=names)
    domain = as_domain(data)
    assert (domain.regions, domain.boundaries) == ({"half": 7}, {"inlet": 7})
    assert owned(mesh, 2, region_cells(domain, "half")) == 36


def test_a_guests_tags_replace_the_sides_of_a_box():
    box = box_mesh([[0, 0], [1, 1]], 3)
    tags = dolfinx.mesh.meshtags(box.mesh, 1, boundary_facets(box, "top"), 1)
    domain = as_domain(box, facet_tags=tags)
    assert np.array_equal(boundary_facets(domain, 1), boundary_facets(box, "top"))
    assert domain.boundaries == {}


def test_wrong_tags_are_refused(guest):
    mesh, tags, _ = guest
    with pytest.raises(InputError, match="dimension 2, not 1"):
        as_domain(mesh, cell_tags=tags[1])
    with pytest.raises(InputError, match="another mesh"):
        as_domain(box_mesh([[0, 0], [1, 1]], 6), cell_tags=tags[2])
    with pytest.raises(InputError, match="must be DOLFINx MeshTags"):
        as_domain(mesh, facet_tags=[1, 2])


def test_unsupported_meshes_are_refused_by_name():
    alone = MPI.COMM_SELF
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(3,)))
    refused = {
        "curve in 3D": dolfinx.mesh.create_mesh(alone, [[0, 1]], x=np.eye(3), e=element),
        "float32": dolfinx.mesh.create_unit_square(alone, 1, 1, dtype=np.float32),
        "prism": dolfinx.mesh.create_unit_cube(alone, 1, 1, 1, dolfinx.mesh.CellType.prism),
        "not str": "disk.geo",
    }
    for message, given in refused.items():
        with pytest.raises(InputError, match=message):
            as_domain(given)
