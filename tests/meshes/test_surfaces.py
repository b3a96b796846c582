"""Surfaces in 3D keep their three coordinates."""

import math

import numpy as np
import pytest
from measures import boundary, measure, region, write

from fxpod.errors import InputError
from fxpod.meshes import compat, read_mesh
from fxpod.meshes.clean import clean
from fxpod.meshes.distribute import distribute
from fxpod.meshes.raw import Block, RawMesh
from support import reference

PIPE = """SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1}; Extrude{0, 0, 3}{Curve{1};}
Physical Surface("wall") = {1}; Physical Curve("inlet") = {1}; Mesh.MeshSizeMax = 0.25;"""


def domain_of(comm, points, quads):
    raw = RawMesh(np.array(points, dtype=float), [Block("quadrilateral", np.array(quads))])
    whole = clean(raw)
    return distribute(None if comm.rank else whole, comm)


def test_a_pipe(comm, shared_path):
    domain = read_mesh(write(comm, shared_path / "a.geo", PIPE))
    assert (domain.mesh.topology.dim, domain.mesh.geometry.dim) == (2, 3)
    assert region(domain, "wall") == pytest.approx(6 * math.pi, rel=3e-3)
    assert boundary(domain, "inlet") == pytest.approx(2 * math.pi, rel=3e-3)


def test_a_slanting_section_keeps_its_coordinates():
    domain = read_mesh(reference("meshes/ogs_section.vtu"))
    assert domain.mesh.geometry.dim == 3
    assert sum(
        region(domain, k) for k in set(domain.mesh.comm.allreduce(domain.cell_tags.values.tolist()))
    ) == pytest.approx(measure(domain.mesh, 2))


def test_a_slanting_dart_is_cut_along_its_inner_diagonal(comm):
    domain = domain_of(comm, [[0, 0, 0], [0.6, 0.8, 1], [1.2, 1.6, 0], [0.6, 0.8, 2]], [range(4)])
    assert measure(domain.mesh, 2) == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("reach", [0.1, 1, 5])
def test_a_fin_on_a_sheet_has_no_edge_at_its_root(comm, reach):
    tips = [[0, 0], [-1, 0], [reach, 0], [0, 2]]
    points = [[x, y, z] for x, z in tips for y in (0, 1)]
    quads = [[0, 1, k + 1, k] for k in (2, 4, 6)]
    if not compat.BRANCHES:
        with pytest.raises(InputError, match="branches"):
            domain_of(comm, points, quads)
        return
    mesh = domain_of(comm, points, quads).mesh
    assert (measure(mesh, 2), measure(mesh, 1)) == pytest.approx((3 + reach, 3 + 2 * (3 + reach)))
