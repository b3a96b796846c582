"""The forward solver against closed-form solutions."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import j0, jn_zeros

import fxpod
from cases import relative, scattered, unit_mesh
from fxpod import Dirichlet, Neumann, Problem, Robin
from support import ROOT

pytestmark = pytest.mark.parallel
PI = np.pi


def sines(dim):
    return lambda x: np.prod(np.sin(PI * x[:dim]), axis=0)


def error(problem, f, exact, points):
    return relative(problem.observe(f, points), exact(points.T))


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


@pytest.mark.parametrize(("dim", "cells"), [(1, 16), (2, 8), (3, 6)])
def test_second_order_in_h(dim, cells):
    rate, points = dim * PI**2, scattered(400, dim)
    scale = -math.expm1(-0.1 * rate) / rate
    errors = [
        error(
            Problem(unit_mesh(dim, n), T=0.1), sines(dim), lambda x: scale * sines(dim)(x), points
        )
        for n in (cells, 2 * cells)
    ]
    assert orders(errors) == pytest.approx([2], abs=0.15)


@pytest.mark.parametrize("shape", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_third_order_in_a_users_quadratic_space(shape):
    spaces = [fem.functionspace(unit_mesh(2, n, cell_type=shape), ("Lagrange", 2)) for n in (4, 8)]
    errors = [
        error(Problem(V, T=math.inf), sines(2), lambda x: sines(2)(x) / (2 * PI**2), scattered(900))
        for V in spaces
    ]
    assert orders(errors) == pytest.approx([3], abs=0.2)


def variable_problem(domain, **options):
    """With a = 1 + x and c = 2 + y, the source that keeps u = sin πx sin πy as it is."""

    def operator(x):
        along_x = PI * np.cos(PI * x[0]) * np.sin(PI * x[1])
        return (2 * PI**2 * (1 + x[0]) + 2 + x[1]) * sines(2)(x) - along_x

    return Problem(domain, a=lambda x: 1 + x[0], c=lambda x: 2 + x[1], **options), operator


def test_second_order_with_variable_a_and_c():
    errors = []
    for cells in (8, 16, 32):
        problem, operator = variable_problem(unit_mesh(2, cells), T=0.05, initial=sines(2))
        errors.append(error(problem, operator, sines(2), scattered(400)))
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def test_first_order_in_dt_with_variable_a_and_c():
    # On (1, e), sin(π ln x) / √x is an eigenfunction of −(x² u')', and c keeps it one.
    domain = mesh.create_interval(unit_mesh(1, 4).comm, 200, [1.0, math.e])
    shape = lambda x: np.sin(PI * np.log(x[0])) / np.sqrt(x[0])  # noqa: E731
    capacity, rate = lambda x: 1 + x[0] / 2, 12.0
    fields = {"a": lambda x: x[0] ** 2, "capacity": capacity, "degree": 2}
    fields["c"] = lambda x: rate * capacity(x) - PI**2 - 0.25
    exact = lambda x: -math.expm1(-0.1 * rate) / rate * shape(x)  # noqa: E731
    source, points = lambda x: capacity(x) * shape(x), 1 + 1.7 * scattered(50, 1)
    errors = [
        error(Problem(domain, T=0.1, dt=dt, **fields), source, exact, points)
        for dt in (0.01, 0.005, 0.0025, None)
    ]
    assert orders(errors[:3]) == pytest.approx([1, 1], abs=0.05)
    assert errors[3] < 1e-6


def test_orders_on_the_disk():
    root = jn_zeros(0, 1)[0]
    shape = lambda x: j0(root * np.hypot(x[0], x[1]))  # noqa: E731
    exact = lambda x: -math.expm1(-0.3 * root**2) / root**2 * shape(x)  # noqa: E731
    points = 1.4 * scattered(400) - 0.7
    coarse, fine = (fxpod.read_mesh(ROOT / "meshes/disk.geo", size=h) for h in (0.08, 0.02))
    in_h = [error(Problem(domain, T=0.3), shape, exact, points) for domain in (coarse, fine)]
    in_dt = [error(Problem(fine, T=0.3, dt=dt), shape, exact, points) for dt in (0.03, 0.015)]
    assert orders(in_h) / 2 == pytest.approx([2], abs=0.15)
    assert orders(in_dt) == pytest.approx([1], abs=0.1)


@pytest.mark.parametrize("kind", ["matrix", "callable", "ufl"])
def test_anisotropy_is_exact_on_a_quadratic(kind):
    domain, matrix = unit_mesh(2, 4), np.array([[2.0, 0.5], [0.5, 1.0]])
    a = {
        "matrix": matrix,
        "callable": lambda x: matrix[..., None] + 0 * x[0],
        "ufl": ufl.as_matrix(matrix.tolist()),
    }[kind]
    exact = lambda x: x[0] ** 2 + 3 * x[0] * x[1]  # noqa: E731
    problem = Problem(domain, T=math.inf, a=a, degree=2, boundary=[Dirichlet("all", exact)])
    assert error(problem, -7, exact, scattered(20)) < 1e-12


def test_flux_transfer_and_later_entries_winning():
    # 3 flows in on the left and out on the right: u = 10 + 3/4 + (3/2)(1 − x).
    boundary = [Dirichlet("all", 99), Neumann("all"), Neumann("x == 0", 3)]
    boundary.append(Robin(lambda x: np.isclose(x[0], 1), 4, lambda x: 10 * x[0]))
    problem = Problem(unit_mesh(2, 5), T=math.inf, a=2, boundary=boundary)
    assert error(problem, 0, lambda x: 10.75 + 1.5 * (1 - x[0]), scattered(20)) < 1e-12


@pytest.mark.parametrize(("dt", "decay"), [(None, math.exp(-0.5)), (0.4, 1 / (1.2**2 * 1.1))])
def test_an_insulated_body_relaxes_to_ambient_with_a_short_last_step(dt, decay):
    problem = Problem(
        unit_mesh(2, 3), T=1, dt=dt, c=2, capacity=4, ambient=5, initial=1, boundary=[]
    )
    assert problem.solve(6).x.array == pytest.approx(8 - 7 * decay, rel=1e-10)


def test_two_materials_by_a_guests_own_tags():
    domain = unit_mesh(2, 8)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
    ends = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    sides = np.rint(mesh.compute_midpoints(domain, 1, ends)[:, 0]).astype(np.int32) + 7
    problem = Problem(
        domain,
        T=math.inf,
        a={1: 1.0, 2: 3.0},
        boundary=[Dirichlet(7, 0), Dirichlet(8, 4)],
        cell_tags=mesh.meshtags(domain, 2, cells, (1 + right).astype(np.int32)),
        facet_tags=mesh.meshtags(domain, 1, ends, sides),
    )
    assert error(problem, 0, lambda x: np.minimum(6 * x[0], 2 + 2 * x[0]), scattered(30)) < 1e-12


def test_a_point_source_gives_greens_function():
    problem = Problem(unit_mesh(1, 10), T=math.inf)
    green = lambda x: 2 * np.minimum(x[0] * 0.67, 0.33 * (1 - x[0]))  # noqa: E731
    assert (
        error(problem, fxpod.sources.point([0.33], 2), green, np.c_[[0.1, 0.3, 0.4, 0.9]]) < 1e-12
    )


def test_readings_at_their_own_times():
    points, times = scattered(40, 1), np.geomspace(1e-3, 2, 40)
    found = Problem(unit_mesh(1, 100), degree=2).observe(sines(1), points, times)
    exact = -np.expm1(-(PI**2) * times) / PI**2 * sines(1)(points.T)
    assert found == pytest.approx(exact, rel=1e-5)


def test_every_kind_of_field_gives_the_same_answer():
    domain = unit_mesh(2, 6)
    x, function = ufl.SpatialCoordinate(domain), fem.Function(fem.functionspace(domain, ("P", 1)))
    function.interpolate(lambda x: 1 + x[0])
    found = []
    for field in (lambda x: 1 + x[0], function, 1 + x[0]):
        fields = dict.fromkeys(("a", "c", "capacity", "ambient", "initial"), field)
        boundary = [
            Robin("all", field, field),
            Neumann("y == 0", field),
            Dirichlet("y == 1", field),
        ]
        problem = Problem(domain, T=0.1, dt=0.02, boundary=boundary, **fields)
        found.append(problem.observe(field, scattered(10)))
    assert relative(found[1], found[0]) < 1e-10
    assert relative(found[2], found[0]) < 1e-10


def test_backward_euler_matches_a_plain_dolfinx_loop():
    from dolfinx.fem.petsc import LinearProblem

    V = fem.functionspace(unit_mesh(2, 6), ("Lagrange", 1))
    u, v, state = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    state.x.array[:] = 2
    V.mesh.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    options = {"bcs": [fem.dirichletbc(1.0, edge, V)], "petsc_options": {"ksp_rtol": 1e-14}}
    if "petsc_options_prefix" in LinearProblem.__init__.__code__.co_varnames:
        options["petsc_options_prefix"] = "plain_"
    bilinear = (u * v + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    step = LinearProblem(bilinear, (state + 0.01 * 5) * v * ufl.dx, **options)
    for _ in range(8):
        state.x.array[:] = step.solve().x.array
    ours = Problem(V, T=0.08, dt=0.01, initial=2, boundary=[Dirichlet("all", 1)]).solve(5)
    assert ours.x.array == pytest.approx(state.x.array, rel=1e-9)
