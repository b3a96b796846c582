"""Every kind of model with a flow, against the full equation."""

import math

import numpy as np
import pytest

import fxpod
from fxpod import Dirichlet, Parameter, Problem, sources
from fxpod.meshes import box_mesh
from fxpod.offline.snapshots.clock import Clock
from fxpod.offline.snapshots.flow import flow_snapshots
from fxpod.offline.snapshots.stepping import stepped_snapshots
from fxpod.offline.training import load_batches, named_sources
from fxpod.parallel.blocks import inner
from fxpod.reduced.model.state_space import solved_for_rate
from support import command

SENSORS = np.random.default_rng(0).uniform([0.3, 0.1], [0.95, 0.4], (12, 2))
LEAKS = {"a": sources.disc((0.2, 0.2), 0.08), "b": sources.disc((0.4, 0.3), 0.08)}
parallel = pytest.mark.parallel


def channel(a=3e-3, velocity=(1, 0.1), **options):
    inlet = [Dirichlet("left"), fxpod.Neumann("bottom", 0)]
    grid = box_mesh([[0, 0], [1, 0.5]], [16, 8])
    return Problem(grid, a=a, velocity=velocity, boundary=inlet, **options)


def build(*arguments, **options):
    return fxpod.build(*arguments, estimate_errors=False, **options)


@parallel
@pytest.mark.parametrize("final_time", [0.6, math.inf])
def test_named_sources_come_back(final_time):
    problem = channel(T=final_time)
    readings = 2 * problem.observe(LEAKS["a"], SENSORS) + problem.observe(LEAKS["b"], SENSORS)
    found = build(problem, SENSORS, LEAKS, basis="sources").invert(readings, lam=1e-14)
    assert [each["value"] for each in found.strengths.values()] == pytest.approx([2, 1])


@parallel
@pytest.mark.parametrize(
    ("basis", "times"),
    [("adjoint", None), ("adjoint", np.linspace(0.1, 0.6, 12)), ("hybrid", None)],
)
def test_a_field_predicts_what_the_equation_does(basis, times):
    problem = channel(T=0.6)
    readings = problem.observe(LEAKS["a"], SENSORS, times)
    given = LEAKS if basis == "hybrid" else None
    result = build(problem, SENSORS, given, basis=basis, times=times).invert(readings, lam=1e-7)
    again = problem.observe(result.to_function(problem.space), SENSORS, times)
    assert again == pytest.approx(result.predicted, abs=1e-6 * readings.max())
    if basis == "adjoint":
        full = fxpod.invert_fem(problem, SENSORS, readings, times=times, lam=1e-7, penalty="h1")
        assert full.source == pytest.approx(result.source, abs=1e-5 * result.source.max())


@parallel
def test_the_snapshots_are_those_of_time_stepping(comm):
    system, clock = channel(T=0.6)._system, Clock(0.6, 0.02, True)
    loads = next(load_batches(system, named_sources(LEAKS)))
    ours = flow_snapshots(system, loads, clock, 1e-7).spectrum()[0][::-1]
    stepped = np.vstack(stepped_snapshots(system, system.weighted(loads), clock))
    theirs = np.linalg.eigvalsh(inner(comm, stepped, system.mass(stepped)))
    assert ours[-15:] == pytest.approx(theirs[-15:], rel=1e-4)


@parallel
@pytest.mark.parametrize("options", [{"T": 0.6}, {"T": 0.6, "dt": 0.02}, {"T": math.inf}])
def test_pods_solver_gives_the_readings_of_a_training_source(options):
    """The states lie in the modes' span, so Galerkin's method is exact but for the truncation."""
    problem = channel(a=0.04, **options)
    model = build(problem, SENSORS, LEAKS, tol=1e-10)
    data, readings = model._data, problem.observe(LEAKS["a"], SENSORS)
    nodal = data.layout.nodal
    weights = nodal.modes.T @ (nodal.arrays["volumes"] * nodal.arrays["training"][:, 0])
    predicted = data.reduction.patterns.T @ data.reduction.coupling @ weights
    assert predicted == pytest.approx(readings, abs=1e-3 * readings.max())


@parallel
@pytest.mark.parametrize("a", [0.1, 1e-3, 1e-8])
def test_the_reduced_equation_is_stable_and_within_its_error(a):
    problem, inlet = channel(a), sources.boundary_value("left", lambda x: x[1])
    model = build(problem, SENSORS, {"a": LEAKS["a"], "inlet": inlet}, varying=True)
    equation = model._data.equation
    assert equation.error < 1e-4
    assert np.linalg.eigvals(equation.at(np.empty(0), None).A).real.max() < 0
    times = np.array([0.13, 0.47, 0.91, 7])
    for name, source in (("a", LEAKS["a"]), ("inlet", inlet)):
        full = problem.observe(source, np.tile(SENSORS, (4, 1)), times.repeat(len(SENSORS)))
        reduced = model.simulate(times, {"a": 0, "inlet": 0, name: 1})
        assert reduced.ravel() == pytest.approx(full, abs=1e-4 * full.max())


def test_a_growing_mode_is_turned_into_a_decaying_one():
    capacity, stiffness = np.eye(3), np.array([[-0.1, 5, 0], [-5, -0.1, 1], [0, 0, 2]])
    rates = np.sort(np.linalg.eigvals(solved_for_rate(capacity, stiffness)[2]))
    assert rates == pytest.approx([-2, -0.1 - 5j, -0.1 + 5j])


@parallel
def test_a_velocity_and_a_dispersivity_are_calibrated():
    def column(cells, speed, length):
        line, inlet = box_mesh([[0], [1]], cells), [Dirichlet("left")]
        return Problem(line, a=0, velocity=speed, dispersivity=length, boundary=inlet)

    x, times = np.repeat([[0.5], [0.9]], 15, axis=0), np.tile(np.linspace(0.1, 1.2, 15), 2)
    inlet = sources.boundary_value("left")
    readings = column(200, 1.3, 0.03).observe(inlet, x, times)
    readings += 0.003 * np.random.default_rng(0).standard_normal(len(x))
    problem = column(60, Parameter("v", 0.5, 2), Parameter("length", 0.01, 0.1))
    tuned = build(problem, x, {"c": inlet}, times=times).calibrate(readings, known={"c": 1})
    for name, truth in (("v", 1.3), ("length", 0.03)):
        value, std = tuned.parameters[name].values()
        assert abs(value - truth) < 3 * std < 0.05 * truth


def test_a_study_takes_its_velocity_from_a_file(tmp_path):
    x, y = (each.ravel() for each in np.meshgrid([0, 0.5, 1], [0, 0.25, 0.5]))
    for name, header, table in (
        ("flux.csv", "x,y,qx,qy", np.column_stack([x, y, 1 + y, 0 * y])),
        ("wells.csv", "x,y", SENSORS),
    ):
        np.savetxt(tmp_path / name, table, delimiter=",", header=header, comments="")
    (tmp_path / "study.toml").write_text(
        """
        [mesh]
        box = [[0, 0], [1, 0.5]]
        cells = [16, 8]
        [equation]
        T = 0.6
        a = 0
        velocity = { file = "flux.csv", value = ["qx", "qy"] }
        dispersivity = [0.05, 0.02]
        [[boundary]]
        where = "left"
        value = 0
        [sensors]
        file = "wells.csv"
        [sources]
        leak = { point = [0.2, 0.2] }
        [model]
        basis = "sources"
        """
    )
    command("build", "study.toml", "-o", "model.npz", cwd=tmp_path)
    problem = channel(0, [lambda x: 1 + x[1], 0], T=0.6, dispersivity=(0.05, 0.02))
    readings = problem.observe(sources.point((0.2, 0.2), 3), SENSORS)
    model = fxpod.load(tmp_path / "model.npz")
    assert model.invert(readings, lam=1e-14).strengths["leak"]["value"] == pytest.approx(3)
    flow = model._data.layout.flow
    assert flow.velocities[:, 0] == pytest.approx(1 + flow.positions[:, 1])
