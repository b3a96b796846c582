"""The discrete equation with a flow: its order, its evolution, its transpose and its refusals."""

import math
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fxpod
from fxpod import Dirichlet, Parameter, Problem, Robin, sources
from fxpod.forward.observation import Observation
from fxpod.forward.problem import forward_of
from fxpod.forward.sources import source_forcing
from fxpod.meshes import box_mesh
from fxpod.parallel.blocks import total

pytestmark = pytest.mark.parallel

INLET = [Dirichlet("left")]
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (40, 3))


def square(cells=10):
    return box_mesh([[0, 0], [1, 1]], cells)


def cavity(x):
    s, c = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
    return [s[0] * c[1], -c[0] * s[1]]


def swirl(x):
    return np.array([1 + x[1], 0.5 * np.sin(3 * x[0])])


@pytest.mark.parametrize(
    ("kind", "degree", "cells", "axisymmetric"),
    [
        ("triangle", 1, 12, False),
        ("triangle", 2, 6, False),
        ("triangle", 1, 12, True),
        ("quadrilateral", 1, 12, False),
        ("tetrahedron", 1, 5, False),
    ],
)
def test_upwinding_keeps_the_order(comm, kind, degree, cells, axisymmetric):
    """Upwinding that left out the source, c or the ambient would be of first order."""
    d, errors = 2 + (kind == "tetrahedron"), []
    v, a, c, ambient = np.array([1, 0.6, 0.3])[:d], 1e-3, 2.0, 3.0
    k = np.array([2.0, 1.0, 1.5])[:d]

    def exact(x):
        return np.sin(k @ x[:d])

    def source(x):
        slope = np.cos(k @ x[:d])
        bend = -(k @ k) * exact(x) + axisymmetric * k[0] * slope / x[0]
        return (1 + x[1]) * (v @ k) * slope - a * bend + c * (exact(x) - ambient)

    for count in (cells, 2 * cells):
        make = mesh.create_box if d == 3 else mesh.create_rectangle
        grid = make(comm, [[1.0] * d, [2.0] * d], [count] * d, getattr(mesh.CellType, kind))
        problem = Problem(
            grid,
            T=math.inf,
            a=a,
            c=c,
            ambient=ambient,
            velocity=lambda x: np.outer(v, 1 + x[1]),
            boundary=[Dirichlet("all", exact)],
            degree=degree,
            axisymmetric=axisymmetric,
        )
        assert forward_of(problem).system.is_upwinded
        points = 1 + POINTS[:, :d]
        errors.append(np.linalg.norm(problem.observe(source, points) - exact(points.T)))
    assert math.log2(errors[0] / errors[1]) > degree + 0.5


@pytest.mark.parametrize("peclet", [0.5, 3, 1e4])
def test_a_layer_at_the_outflow_does_not_oscillate(peclet):
    ends = [Dirichlet("left"), Dirichlet("right", 1)]
    problem = Problem(
        box_mesh([[0], [1]], 20), T=math.inf, a=0.025 / peclet, velocity=1, boundary=ends
    )
    assert forward_of(problem).system.cell_peclet == pytest.approx(peclet)
    assert np.diff(problem.observe(0, np.linspace(0, 1, 21)[:, None])).min() > -1e-9


def test_an_inflow_carries_its_flux():
    """A flux is no source inside the domain, so it is not upwinded."""
    inflow = [Robin("left", 2)]
    problem = Problem(box_mesh([[0], [1]], 10), T=math.inf, a=1e-4, velocity=2, boundary=inflow)
    flux, x = sources.boundary_flux("left", 6), [[0], [0.1], [1]]
    assert problem.observe(flux, x) == pytest.approx(3)
    model = fxpod.build(problem, x, {"q": flux})
    assert model.invert([3, 3, 3], lam=1e-12).strengths["q"]["value"] == pytest.approx(1)


@pytest.mark.parametrize("a", [0.1, 1e-3])
def test_the_polynomial_equals_backward_euler(a):
    problem = Problem(square(), T=0.6, dt=0.01, a=a, capacity=2, velocity=swirl, boundary=INLET)
    system, leak = forward_of(problem).system, sources.point((0.23, 0.41))
    load = source_forcing(system, leak, "leak").load[None]
    state = 0 * load
    for _ in range(60):
        state = system.solve(0.01, system.capacity(state) + 0.01 * load)
    found = problem.solve(leak).x.array[: system.space.owned]
    assert np.abs(found - state[0]).max() < 1e-7 * system.comm.allreduce(np.abs(state).max(), max)


@pytest.mark.parametrize(
    "options", [{"T": math.inf}, {"T": 0.5}, {}, {"T": 0.5, "petsc_options": {"pc_type": "gamg"}}]
)
@pytest.mark.parametrize("few", [0, 1000], ids=["one factor", "two factors"])
def test_the_adjoint_is_the_transpose(comm, monkeypatch, options, few):
    monkeypatch.setattr("fxpod.forward.system._FEW_UNKNOWNS", few)
    forward = forward_of(Problem(square(), a=0.01, velocity=swirl, boundary=INLET, **options))
    system, times = forward.system, None if options else POINTS[:, 2]
    observation = Observation(system, forward.schedule(POINTS[:, :2], times), None)
    loads = np.random.default_rng(comm.rank).standard_normal((1, system.space.owned))
    weights = np.random.default_rng(0).standard_normal((1, len(POINTS)))
    ahead = np.vdot(weights, observation.readings(system.weighted(loads)))
    back = total(comm, np.vdot(loads, system.sensitivities(observation.adjoint(weights))))
    assert back == pytest.approx(ahead, rel=1e-6 if "petsc_options" in options else 1e-11)


def test_every_way_to_give_a_velocity_agrees(comm):
    grid = mesh.create_unit_square(comm, 6, 6)
    x, k = ufl.SpatialCoordinate(grid), Parameter("k", 1, 4)
    function = fem.Function(fem.functionspace(grid, ("Lagrange", 1, (2,))))
    function.interpolate(lambda x: np.array([2 + 2 * x[1], 0 * x[0]]))

    def readings(velocity, dispersivity=(0.2, 0.1), **parameters):
        options = {"velocity": velocity, "dispersivity": dispersivity}
        problem = Problem(grid, T=math.inf, a=0, **options)
        return problem.observe(1, POINTS[:, :2], parameters=parameters)

    expected = pytest.approx(readings([lambda x: 2 + 2 * x[1], 0]))
    assert readings(function) == expected
    assert readings(ufl.as_vector([2 + 2 * x[1], 0])) == expected
    assert readings(lambda x: [2 + 2 * x[1], 0, 0]) == expected
    assert readings(k * function, k=1) == expected
    assert readings([k * (lambda x: 1 + x[1]), 0], k=2) == expected
    assert readings(function, (0.1 * k, 0.1), k=2) == expected
    assert readings(k * function / 2, k * [0.1, 0.05], k=2) == expected


def test_a_mesh_that_fits_on_one_rank(comm):
    line = mesh.create_unit_interval(comm, 2)
    problem = Problem(
        line, T=20, a=0, velocity=1, dispersivity=0.1, boundary=[Dirichlet("x < 0.1", 3)]
    )
    assert problem.observe(0, [[1]]) == pytest.approx(3)


def test_a_closed_flow_keeps_its_heat_over_many_steps():
    problem = Problem(square(), T=1, dt=1e-5, a=0.01, velocity=cavity, boundary=[])
    assert problem.observe(1, POINTS[:, :2]) == pytest.approx(1)


def test_no_velocity_keeps_the_symmetric_path():
    system = forward_of(Problem(square(3), T=1, velocity=[0, 0])).system
    assert system.adjoint is system


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": 1}, "one component for each of 2"),
        ({"velocity": [1, 2, 3]}, "one component for each of 2"),
        ({"velocity": lambda x: x[0]}, "one component for each of 2"),
        ({"velocity": [1, math.nan]}, "velocity must be finite"),
        ({"velocity": [1, "fast"]}, "velocity must be a number"),
        ({"velocity": [fxpod.Signal("s"), 0]}, "velocity cannot hold the signal"),
        ({"velocity": [1, 0], "a": 0}, "a must be positive"),
        ({"dispersivity": (1, 1)}, "needs a velocity"),
        ({"velocity": [1, 0], "dispersivity": 1}, "must be a pair"),
        ({"velocity": [1, 0], "dispersivity": (1, -1)}, "dispersivity must be non-negative"),
        ({"velocity": [Parameter("k", 1, 2), 1], "dispersivity": (1, 1)}, "only scale the whole"),
        ({"velocity": [Parameter("k", -1, 2), 0], "dispersivity": (1, 1)}, "must keep its sign"),
        (
            {"velocity": [lambda x: x[1] > 0.5, 0], "dispersivity": (1, 1), "a": 0, "T": math.inf},
            "where nothing flows",
        ),
        ({"velocity": [1, 0], "boundary": [], "T": math.inf}, "not unique"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fxpod.InputError, match=message):
        Problem(square(4), **options)


def test_only_an_inflow_with_no_condition_warns():
    with pytest.warns(fxpod.InversionWarning, match=r"the flow enters near \(1, "):
        Problem(square(), velocity=[-1, 0], boundary=INLET)
    with pytest.warns(fxpod.InversionWarning, match=r"the flow enters near \(.*, 0\)"):
        Problem(square(), velocity=[1, 0.4], boundary=INLET)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fxpod.InversionWarning)
        Problem(square(), velocity=[1, 0], boundary=INLET)
        Problem(square(), velocity=[1, 0], boundary=[Robin("left", 1)])
        Problem(square(), velocity=cavity, boundary=[])
