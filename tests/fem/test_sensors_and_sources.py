"""Points in the mesh, and the integrals of sources."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import fxpod
from cases import grid, scattered, unit_mesh
from fxpod import InputError, Problem, sources
from fxpod.fem.loads import assemble_load
from fxpod.fem.sensors import Sensors, are_inside
from fxpod.meshes import box_mesh
from fxpod.parallel.blocks import total
from support import ROOT, reference

pytestmark = pytest.mark.parallel


def space_of(domain, degree=1):
    return Problem(domain, T=1, degree=degree)._system.space


def coordinates_at(space, points):
    return Sensors(space, points).read(space.points[: space.dim, : space.owned]).T


def integral(space, field):
    return total(space.comm, assemble_load(space, field, "f").vector.sum())


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("dim", "options"),
    [(1, {}), (2, {}), (3, {}), (3, {"cell_type": mesh.CellType.hexahedron})],
)
def test_sensors_on_nodes_facets_and_the_boundary_count_once(dim, options, degree):
    space = space_of(unit_mesh(dim, 4, **options), degree)
    lattice = (grid(9, dim) * 9 - 0.5) / 8
    points = np.vstack([lattice, scattered(50, dim)])
    assert coordinates_at(space, points) == pytest.approx(points, abs=1e-12)
    assert total(
        space.comm, Sensors(space, points).spread(np.ones((1, len(points)))).sum()
    ) == pytest.approx(len(points))


def test_one_cell_near_the_sensors_and_one_sensor_elsewhere():
    """A search among one cell can stray into memory, where zeros are a box around the origin."""
    space = space_of(box_mesh([[1], [2]], 100_000))
    for x in np.linspace(1.0100011, 1.9900011, 20):
        assert are_inside(space, np.array([[x], [0]])).tolist() == [True, False]


def test_sensors_on_a_curved_boundary_are_accepted_and_those_beyond_refused():
    space = space_of(fxpod.read_mesh(ROOT / "meshes/disk.geo", size=0.2))
    angles = np.linspace(0, 6, 50)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    assert coordinates_at(space, rim) == pytest.approx(rim, abs=0.008)
    rim[7] = 0.74, 0.74
    with pytest.raises(InputError, match=r"row 7 .*\(0.74, 0.74\) is outside"):
        Sensors(space, rim)


def test_curved_cells():
    space = space_of(fxpod.read_mesh(reference("meshes/skfem_quadratic_tri.msh")), 2)
    angles = np.linspace(0, 6, 40)
    points = 0.499 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert coordinates_at(space, points) == pytest.approx(points, abs=1e-10)
    assert integral(space, lambda x: 1 + x[0]) == pytest.approx(np.pi / 4, rel=1e-4)


def test_sensors_in_the_wrong_units_get_both_boxes():
    with pytest.raises(InputError, match=r"(?s)outside the mesh.*\[100, 900\].*\[0, 1\].*unit"):
        Problem(unit_mesh(2, 4), T=1).observe(1, 1000 * grid(5))


def test_sensors_must_agree_between_ranks(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(InputError, match="same on every rank"):
        Problem(unit_mesh(2, 4), T=1).observe(1, scattered(5, seed=comm.rank))


@pytest.mark.parametrize("radius", [0.2, 0.02, 0.002, 0.0007])
def test_a_disc_keeps_its_integral_however_small(radius):
    space = space_of(unit_mesh(2, 8))
    for x0, y0 in [(0.5, 0.5), *scattered(3) * 0.5 + 0.25]:
        plain = lambda x, x0=x0, y0=y0: (x[0] - x0) ** 2 + (x[1] - y0) ** 2 <= radius**2  # noqa: E731
        for field in (plain, sources.disc((x0, y0), radius)):
            assert integral(space, field) == pytest.approx(np.pi * radius**2, rel=1e-3)


@pytest.mark.parametrize(
    ("dim", "field", "expected", "tolerance"),
    [
        (1, sources.box([0.3, 0.3001], 2), 2e-4, 1e-10),
        (2, sources.disc([0.3, 0.4], 1e-7), np.pi * 1e-14, 1e-3),
        (2, sources.box([[0.11, 0.23], [0.57, 0.234]]), 0.46 * 0.004, 1e-10),
        (3, sources.box([[0.11, 0.2, -1], [0.57, 0.93, 0.31]]), 0.46 * 0.73 * 0.31, 1e-10),
        (1, lambda x: x[0] > 0.123, 0.877, 2e-4),
        (2, sources.point([0.3, 0.4], 3), 3, 1e-12),
        (2, sources.image([[1, 2], [3, 0]], [[0.1, 0.1], [0.7, 0.5]]), 6 * 0.06, 1e-3),
        (2, sources.letter("I"), 0.64 * 385 * 1493 / 2048**2, 2e-3),  # the font's own units
        (2, lambda x: np.exp(x[0]), math.e - 1, 1e-8),
        (3, sources.disc([0.3, 0.4, 0.5], 0.03), 4 / 3 * np.pi * 0.03**3, 2e-3),
        (3, lambda x: ((x - 0.4) ** 2).sum(axis=0) < 0.04, 4 / 3 * np.pi * 0.2**3, 2e-3),
    ],
)
def test_integrals(dim, field, expected, tolerance):
    assert integral(space_of(unit_mesh(dim, 5)), field) == pytest.approx(
        expected, rel=tolerance, abs=0
    )


def test_a_jump_in_ufl_and_a_named_region():
    domain = fxpod.read_mesh(ROOT / "meshes/plate.geo", size=0.1)
    space, x = space_of(domain), ufl.SpatialCoordinate(domain.mesh)
    assert integral(space, ufl.conditional(x[0] < 0.123, 1.0, 0.0)) == pytest.approx(0.123, 5e-3)
    narrow = ufl.exp(-((x[0] - 0.21) ** 2 + (x[1] - 0.17) ** 2) / 0.015**2)
    assert integral(space, narrow) == pytest.approx(np.pi * 0.015**2, 1e-3)
    assert integral(space, 0 * x[0]) == 0
    parts = [integral(space, sources.region(name, 2)) for name in ("copper", "board")]
    assert sum(parts) == pytest.approx(2 * integral(space, 1))
    assert min(parts) > 0


def test_an_image_file_is_upright_and_bright_is_strong(shared_path, comm):
    from PIL import Image

    path = shared_path / f"{comm.rank}.png"
    Image.fromarray(np.array([[255, 0], [0, 51]], dtype=np.uint8)).save(path)
    x = np.array([[0.25, 0.75, 0.75, 1.5], [0.75, 0.75, 0.25, 0.5], [0, 0, 0, 0]])
    assert sources.image(path, value=10)(x) == pytest.approx([10, 0, 2, 0])
