"""What a user of FEniCSx already holds: DirichletBC objects and forms."""

import math

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fxpod
from fxpod import InputError

pytestmark = pytest.mark.parallel
SENSORS = [[0.25, 0.5], [0.75, 0.25], [1, 0.75]]


def square(comm, degree=1):
    return fem.functionspace(dolfinx.mesh.create_unit_square(comm, 4, 4), ("Lagrange", degree))


def fixing(space, value, marker):
    nodes = fem.locate_dofs_geometrical(space, marker)
    return fem.dirichletbc(value, nodes, *[space] * isinstance(value, float))


@pytest.mark.parametrize("degree", [1, 2])
def test_values_on_a_side_and_on_an_inner_line(comm, degree):
    space = square(comm, degree)
    ramp = fem.Function(space)
    ramp.interpolate(lambda x: 10 * x[0])
    boundary = [
        fixing(space, 1.0, lambda x: np.isclose(x[0], 0)),
        fixing(space, ramp, lambda x: np.isclose(x[0], 0.5)),
        fxpod.Neumann("x == 1", 2),
    ]
    for domain in (space, space.mesh):
        problem = fxpod.Problem(domain, degree=degree, T=math.inf, boundary=boundary)
        assert problem.observe(0, SENSORS) == pytest.approx([3, 5.5, 6])


@pytest.mark.parametrize("velocity", [None, [30, 0]])
def test_a_model_is_that_of_the_same_problem_in_our_terms(comm, velocity):
    space = square(comm)
    x, v = ufl.SpatialCoordinate(space.mesh), ufl.TestFunction(space)
    theirs = fixing(space, 2.0, lambda x: np.isclose(x[0] * (1 - x[1]), 0))
    ours = fxpod.Dirichlet("x == 0 or y == 1", 2)
    forms = {"a": x[0] * v * ufl.dx, "b": 3 * v * ufl.ds}
    fields = {"a": x[0], "b": fxpod.sources.boundary_flux("all", 3)}
    results = []
    for condition, sources in ((theirs, forms), (ours, fields)):
        problem = fxpod.Problem(space, T=math.inf, velocity=velocity, boundary=[condition])
        result = fxpod.build(problem, SENSORS, sources).invert([2.1, 2.2, 2.3], noise=0.01)
        results.append(
            [*result.predicted, result.total_std, *problem.observe(sources["b"], SENSORS)]
        )
    assert results[0] == pytest.approx(results[1])


def test_a_form_against_its_closed_form(comm):
    """−u'' = 2 with u(0) = 0 and u'(1) = 3."""
    space = square(comm, 2)
    x, v = ufl.SpatialCoordinate(space.mesh), ufl.TestFunction(space)
    form = 2 * v * ufl.dx + ufl.conditional(x[0] > 1 - 1e-9, 3, 0) * v * ufl.ds
    problem = fxpod.Problem(space, T=math.inf, boundary=[fxpod.Dirichlet("x == 0")])
    assert problem.observe(form, SENSORS) == pytest.approx([x * (5 - x) for x, _ in SENSORS])


def test_what_is_not_supported_is_named(comm):
    space = square(comm)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    for source, message in [
        (u * v * ufl.dx, "a bilinear form"),
        (1 * ufl.dx(space.mesh), "without a test function"),
        (fem.form(v * ufl.dx), "a compiled form"),
        (ufl.TestFunction(square(comm)) * ufl.dx, "on the problem's mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            fxpod.Problem(space, T=1).solve(source)
    with pytest.raises(InputError, match="2π r"):
        fxpod.Problem(space, T=1, axisymmetric=True).solve(v * ufl.dx)
    corner = fixing(space, 0.0, lambda x: np.isclose(x[0] + x[1], 0))
    quadratic = fem.functionspace(space.mesh, ("Lagrange", 2))
    variant = basix.LagrangeVariant.bernstein
    bernstein = fem.functionspace(space.mesh, basix.ufl.element("P", "triangle", 2, variant))
    for domain, options, message in [
        (space, {"a": u * v * ufl.dx}, "a cannot be a UFL form"),
        (space, {"boundary": [corner]}, "nodes that fill no facet"),
        (quadratic, {"boundary": [corner]}, "on another space"),
        (square(comm), {"boundary": [corner]}, "on another space"),
        (bernstein, {}, "Bernstein basis"),
    ]:
        with pytest.raises(InputError, match=message):
            fxpod.Problem(domain, T=1, **options)
