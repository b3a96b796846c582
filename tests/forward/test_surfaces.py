"""Surfaces in 3D, against spherical harmonics."""

import math
from functools import cache

import numpy as np
import pytest
from dolfinx import fem

import fxpod
from cases import noisy, relative
from fxpod import InputError, Problem, sources
from fxpod.fem.loads import assemble_load
from fxpod.forward.problem import forward_of
from fxpod.parallel.blocks import total
from fxpod.simplices import gradient_matrix, interpolation_matrix

SPHERE = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete { Volume{1}; }\n'


@pytest.fixture(scope="module")
def sphere(tmp_path_factory):
    path = tmp_path_factory.mktemp("sphere") / "sphere.geo"
    path.write_text(SPHERE)
    return cache(lambda size=0.12: fxpod.read_mesh(path, size=size))


def on_sphere(count, radius=1.0):
    """A Fibonacci lattice."""
    z, angle = np.linspace(-1, 1, 2 * count + 1)[1::2], np.pi * (3 - 5**0.5) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    return radius * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def harmonics(x):
    """Of the degrees 1 and 2, whose eigenvalues are 2 and 6."""
    return np.array([x[2], x[0] * x[1]])


def exact(points, time=0.3, c=1.0):
    rates = np.array([2, 6]) + c
    return -np.expm1(-rates * time) / rates * [1, 2] @ harmonics(points.T)


def source(x):
    return [1, 2] @ harmonics(x)


@pytest.mark.parallel
def test_second_order_on_a_sphere(sphere):
    points = on_sphere(50)
    coarse, fine = (
        relative(Problem(sphere(size), T=0.3, c=1).observe(source, points), exact(points))
        for size in (0.24, 0.12)
    )
    assert fine < min(0.01, coarse / 3)


@pytest.mark.parallel
def test_sensors_a_little_off_the_surface(sphere):
    problem = Problem(sphere(), T=0.3, c=1)
    for radius in (0.95, 1.05):
        found = problem.observe(source, on_sphere(50, radius))
        assert relative(found, exact(on_sphere(50))) < 0.01
    with pytest.raises(InputError, match="outside the mesh"):
        problem.observe(source, on_sphere(50, 1.15))


@pytest.mark.parallel
def test_shapes_and_coefficients_in_three_coordinates(sphere):
    plain = Problem(sphere(), T=math.inf, c=1)
    space = forward_of(plain).system.space
    areas = [
        (sources.disc([0, 0.6, 0.8], 0.5), math.pi * 0.5**2),
        (sources.box([[-2, -2, 0.2], [2, 2, 0.7]]), math.pi),
        (lambda x: x[0] > 0.5, math.pi),
        (sources.point([0.6, 0, 0.81], 3), 3),
    ]
    for field, area in areas:
        found = total(space.comm, assemble_load(space, field, "f").vector.sum())
        assert found == pytest.approx(area, rel=0.01)
    # With a = 1 + z², −∇·(a ∇z) = 4z³.
    points = on_sphere(30)
    for a in (lambda x: 1 + x[2] ** 2, lambda x: np.multiply.outer(np.eye(3), 1 + x[2] ** 2)):
        problem = Problem(sphere(), T=math.inf, a=a, c=1)
        assert (
            relative(problem.observe(lambda x: 4 * x[2] ** 3 + x[2], points), points[:, 2]) < 0.01
        )


@pytest.mark.parallel
@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources", "hybrid"])
def test_every_basis_recovers_the_harmonics(sphere, basis, shared_path, comm):
    problem, points = Problem(sphere(), T=0.3, c=1), on_sphere(80)
    family = {name: lambda x, k=k: harmonics(x)[k] for k, name in enumerate(["z", "xy"])}
    fxpod.build(problem, 1.02 * points, family, basis=basis, output=shared_path / "model.npz")
    model = fxpod.load(shared_path / "model.npz")
    result = model.invert(noisy(exact(points), 2e-3))
    assert relative(result.source, source(result.points.T)) < 0.06
    finer = fem.functionspace(sphere(0.24).mesh, ("Lagrange", 2))
    moved = result.to_function(finer).x.array
    assert relative(moved, source(finer.tabulate_dof_coordinates().T)) < 0.08


def test_a_hot_spot_sharp_drawn_and_exported(sphere, tmp_path):
    import meshio

    centre, points = np.array([0.48, -0.6, 0.64]), on_sphere(150)
    spot = sources.disc(centre, 0.4)
    readings = Problem(sphere(0.08), T=0.3, degree=2).observe(spot, points)
    model = fxpod.build(Problem(sphere(), T=0.3), points)
    result = model.invert(noisy(readings, 1e-3), sharp=True, bounds=(0, None))
    assert result.total == pytest.approx(math.pi * 0.4**2, rel=0.05)
    assert math.dist(result.points[result.source.argmax()], centre) < 0.4
    titles = [axes.get_title() for axes in result.plot().axes]
    assert any("seen from −y" in title for title in titles)
    result.save(tmp_path)
    assert meshio.read(tmp_path / "source.vtu").cells[0].type == "triangle"


def test_online_geometry_on_a_tilted_sheet():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ axes[:2]
    cells, values = np.array([[0, 1, 2], [1, 2, 3]]), np.array([0, 2, 3, 5])
    slopes = (gradient_matrix(points, cells) @ values).reshape(3, -1).T
    assert slopes == pytest.approx(np.tile([2, 3] @ axes[:2], (2, 1)))
    targets = np.array([[0.2, 0.3, 0], [0.9, 0.6, 0.05], [0.5, 0.4, 2]]) @ axes
    matrix, outside = interpolation_matrix(points, cells, targets)
    assert matrix @ values == pytest.approx([1.3, 3.6, 2.2])
    assert outside[0] < 1e-12 < outside[1] < 0.1 < 1 < outside[2]
