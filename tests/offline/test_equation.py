"""The reduced equation, against plain time stepping and closed forms."""

import math

import numpy as np
import pytest
from dolfinx import fem
from scipy.special import erfc, exp1
from scipy.stats import qmc

import fxpod
from cases import BUMPS, bump, grid, relative, scattered, unit_mesh
from fxpod import Dirichlet, InputError, Neumann, Parameter, Problem, Robin, Signal, sources
from fxpod.fem.loads import assemble_load
from fxpod.fem.transfer import transfer_matrix
from fxpod.meshes import box_mesh
from fxpod.model import data_of
from fxpod.offline.equation.sampling import _sobol
from fxpod.offline.settings import MOST_PARAMETERS
from fxpod.reduced.model.constant import constant_readings

pytestmark = pytest.mark.parallel

AIR, WALL = Signal("air"), Signal("wall")
K, OUTER = Parameter("k", 0.1, 10), Parameter("outer", 0.3, 3)
LEAK, TRANSFER, RHO = Parameter("leak", 0.1, 10), Parameter("h", 1, 10), Parameter("rho", 1, 3)


def west(x):
    return x[0] < 0.5


def east(x):
    return x[0] >= 0.5


def stepped(problem, sensors, fields, inputs, dt):
    """Backward Euler on the whole mesh, with the signals' terms summed at each step."""
    system = problem._system
    probes = problem._schedule(sensors, np.full(len(sensors), dt))
    loads = {name: assemble_load(system.space, fields[name], name).vector for name in fields}
    state, rows = sum(term.value for term in system.equation.initial), []
    for step in range(len(next(iter(inputs.values())))):
        now = {name: values[step] for name, values in inputs.items()}

        def summed(terms, now=now):
            scaled = (math.prod(now[each.name] for each in t.symbols) * t.value for t in terms)
            return sum(scaled, np.zeros(system.space.owned))

        fixed = summed(system.equation.values)
        load = summed(system.equation.loads) + sum(now[name] * loads[name] for name in loads)
        right = system.capacity((state - fixed)[None]) + dt * (load - system.stiffness(fixed[None]))
        state = fixed + system.solve(dt, right)[0]
        rows.append(probes.sensors.read(state[None])[0, probes.place_of])
    return np.array(rows)


SETTINGS = {
    "fixed": {},
    "insulated": {"boundary": [], "capacity": lambda x: 1 + 3 * west(x)},
    "signals": {
        "c": 2,
        "ambient": 0.5 * AIR + 0.1,
        "initial": bump(0.3, 0.3),
        "boundary": [Robin("all", 3, AIR), Dirichlet("x == 0", WALL * (lambda x: x[1]) + 0.2)],
    },
}


@pytest.mark.parametrize("dt", [2e-4, 3e-3, 0.5])
@pytest.mark.parametrize("setting", SETTINGS)
def test_a_varying_model_matches_time_stepping_at_any_time_scale(setting, dt):
    problem, sensors = Problem(unit_mesh(2, 12), dt=dt, **SETTINGS[setting]), scattered(8)
    model = fxpod.build(problem, sensors, BUMPS, varying=True, estimate_errors=False)
    random, names = np.random.default_rng(5), [*BUMPS, *model.info()["signals"]]
    inputs = {name: np.repeat(random.uniform(0, 2, 10), 6) for name in names}
    found = model.simulate(dt * np.arange(1, 61), inputs)
    expected = stepped(problem, sensors, BUMPS, inputs, dt)
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()
    assert model.info()["error"] < 1e-4


def test_tol_trades_states_for_error():
    problem, sensors = Problem(unit_mesh(2, 12)), scattered(8)
    times = np.linspace(0.01, 0.5, 50)
    rows = np.tile(sensors, (50, 1)), np.repeat(times, 8)
    expected, states = problem.observe(BUMPS["west"], *rows), []
    for tol in (1e-2, 1e-6):
        model = fxpod.build(problem, sensors, BUMPS, varying=True, tol=tol, estimate_errors=False)
        found = model.simulate(times, {"west": 1, "north": 0, "south": 0})
        assert np.abs(found.ravel() - expected).max() < tol * expected.max()
        states.append(model.info()["states"])
    assert 2 * states[0] < states[1]


def test_a_value_that_jumps_on_a_half_line():
    problem = Problem(box_mesh([[0], [8]], [400]), initial=3, boundary=[Dirichlet("left", 3)])
    x, times = np.array([0.1, 0.5, 1.0]), np.linspace(0.05, 1, 20)
    step = {"v": sources.boundary_value("left", 2)}
    expected = 3 + 2 * erfc(x / 2 / np.sqrt(times[:, None]))
    assert fxpod.build(problem, x, step, varying=True).simulate(times, {"v": 1}) == pytest.approx(
        expected, abs=1e-3
    )
    rows = np.tile(x, 20), np.repeat(times, 3)
    assert problem.observe(step["v"], *rows) == pytest.approx(expected.ravel(), abs=1e-3)
    result = fxpod.build(problem, rows[0], step, times=rows[1]).invert(expected.ravel())
    assert (result.strengths["v"]["value"], result.total) == (pytest.approx(1, abs=1e-3), 0)


def test_a_well_in_a_body_of_revolution_gives_theis():
    domain = box_mesh([[0], [1]], [300])
    domain.mesh.geometry.x[:, 0] = 3000 * domain.mesh.geometry.x[:, 0] ** 4
    problem = Problem(domain, a=50, capacity=1e-3, axisymmetric=True, boundary=[])
    r, times = np.array([5.0, 30.0]), np.geomspace(0.01, 3, 12)
    theis = 80 / (4 * math.pi * 50) * exp1(r**2 * 1e-3 / (4 * 50 * times[:, None]))
    model = fxpod.build(problem, r, {"well": sources.point([0])}, varying=True)
    assert relative(model.simulate(times, {"well": 80}), theis) < 1e-3


def test_totals_are_those_of_the_whole_body():
    cylinder = box_mesh([[0, 0], [0.5, 2]], [12, 6])
    problem = Problem(cylinder, T=math.inf, axisymmetric=True, boundary=[Robin("right", 4)])
    sensors = scattered(9) * [0.5, 2]
    readings = (0.25 - sensors[:, 0] ** 2) / 4 + 0.5 / 8
    result = fxpod.build(problem, sensors, [1.0], basis="sources").invert(readings)
    assert result.total == pytest.approx(math.pi * 0.25 * 2, rel=5e-3)


def parametric(**clock):
    boundary = [Robin("all", TRANSFER, 1), Dirichlet("y == 0", 2 * LEAK)]
    a = K * west + OUTER * east
    return Problem(
        unit_mesh(2, 10), a=a, c=LEAK, capacity=RHO, initial=1, boundary=boundary, **clock
    )


@pytest.mark.parametrize(
    ("clock", "basis", "count"),
    [
        ({"T": math.inf}, "sources", 900),
        ({"T": 0.2}, "hybrid", 12),
        ({"T": math.inf}, "adjoint", 100),
    ],
)
def test_one_build_serves_values_that_it_did_not_see(clock, basis, count):
    problem, sensors = parametric(**clock), scattered(count)
    model = fxpod.build(problem, sensors, BUMPS, basis=basis, estimate_errors=False)
    data, random = data_of(model), np.random.default_rng(1)
    weights = np.eye(model.modes)[-3 if basis != "adjoint" else 0]
    source = BUMPS["west"]
    if basis == "adjoint":
        weights = random.normal(size=model.modes)
        source = _function_of(model, weights, problem)
    for _ in range(4):
        values = data.equation.values(random.uniform(size=5).round(1))
        given = dict(zip(data.equation.parameters, values, strict=True))
        matrix, offset = constant_readings(data, values)
        nothing = problem.observe(0, sensors, parameters=given)
        signal = problem.observe(source, sensors, parameters=given) - nothing
        assert np.abs(offset - nothing).max() < 1e-3 * np.abs(nothing).max()
        assert np.abs(matrix @ weights - signal).max() < 1e-3 * np.abs(signal).max()
    assert model.info()["error"] < 1e-3


def _function_of(model, weights, problem):
    nodal, function = data_of(model).layout.nodal, fem.Function(problem.space)
    targets = problem.space.tabulate_dof_coordinates()[:, :2]
    function.x.array[:] = transfer_matrix(nodal, targets) @ nodal.combine(weights)
    return function


def test_parameters_are_the_numbers_that_they_stand_for():
    gain, sensors = Parameter("gain", -1, 4), scattered(6)
    given = {"k": 4, "outer": 0.5, "leak": 2, "h": 3, "rho": 2, "gain": 3}
    found = parametric(T=0.2).observe(
        sources.disc([0.4, 0.4], 0.2, 2 * gain), sensors, parameters=given
    )
    plain = Problem(
        unit_mesh(2, 10),
        T=0.2,
        a=lambda x: np.where(west(x), 4, 0.5),
        c=2,
        capacity=2,
        initial=1,
        boundary=[Robin("all", 3, 1), Dirichlet("y == 0", 4)],
    )
    assert found == pytest.approx(
        plain.observe(sources.disc([0.4, 0.4], 0.2, 6), sensors), rel=1e-9
    )


def test_ten_parameters_by_region_and_in_a_matrix():
    named = [Parameter(f"k{index}", 0.5, 2) for index in range(10)]
    stripes = (k * (lambda x, i=i: x[0] // 0.125 == i) for i, k in enumerate(named[:8]))
    a = sum(stripes) + 0.5 * (named[8] * np.diag([1, 0]) + [[0, 0], [0, named[9]]])
    problem, sensors = Problem(unit_mesh(2, 8), T=math.inf, a=a), scattered(10)
    model = fxpod.build(problem, sensors, [1.0], estimate_errors=False)
    given = dict(zip(model.parameters, np.geomspace(0.5, 2, 10)[::-1], strict=True))
    result = model.fixed(**given).invert(problem.observe(1, sensors, parameters=given))
    assert (model.basis, result.total) == ("sources", pytest.approx(1, abs=1e-3))


def test_a_varying_model_with_parameters_is_saved_whole(shared_path):
    gain = Parameter("gain", 0.5, 2)
    problem = Problem(unit_mesh(1, 30), a=K, boundary=[Robin("all", TRANSFER, AIR)])
    heater = {"heater": sources.box([0.2, 0.4], gain)}
    path, times = shared_path / "model.npz", np.linspace(0.02, 1, 50)
    fxpod.build(problem, [0.1, 0.8], heater, varying=True, output=path)
    given = {"k": 0.2, "h": 7, "gain": 1.7}
    found = fxpod.load(path).fixed(**given).simulate(times, {"heater": 1, "air": 0.05})
    rows = np.tile([0.1, 0.8], 50), np.repeat(times, 2)
    expected = problem.observe(heater["heater"], *rows, parameters=given | {"air": 0.05})
    assert np.abs(found.ravel() - expected).max() < 1e-3 * expected.max()


def test_an_unknown_field_in_time():
    sensors, times = grid(5), np.linspace(0.01, 0.6, 60)
    fine = fxpod.build(
        Problem(unit_mesh(2, 32)), sensors, BUMPS, varying=True, estimate_errors=False
    )
    known = {"west": np.sin(5 * times) ** 2, "north": 0, "south": times}
    readings = fine.simulate(times, known) + np.random.default_rng(0).normal(0, 2e-6, (60, 25))
    model = fxpod.build(Problem(unit_mesh(2, 16)), sensors, varying=True)
    history = model.track(readings, times)
    truth = known["west"][30] * BUMPS["west"](model.points.T) + times[30] * BUMPS["south"](
        model.points.T
    )
    assert relative(history.source(times[30]), truth) < 0.3


@pytest.mark.parametrize("penalty", ["l2", "h1"])
def test_a_field_is_sought_only_on_its_support(penalty):
    die = sources.box([[0.25, 0.25], [0.75, 0.5]])
    sensors = grid(6)
    readings = Problem(unit_mesh(2, 48), T=math.inf).observe(3 * die, sensors)
    model = fxpod.build(
        Problem(unit_mesh(2, 16), T=math.inf), sensors, support=die, penalty=penalty
    )
    result = model.invert(readings, noise=1e-4)
    outside = die(model.points.T) == 0
    assert not result.source[outside].any()
    assert not result.std[outside].any()
    assert result.total == pytest.approx(3 / 8, rel=0.03)


def test_a_flux_that_varies_along_a_boundary():
    def flux(x):
        return 1 + np.cos(np.pi * x[0])

    # u = y + cos(πx) sinh(πy) / (π cosh π) has this flux at y = 1.
    sensors = np.column_stack([np.linspace(0.05, 0.95, 12), np.full(12, 0.85)])
    x, y = sensors.T
    readings = y + np.cos(np.pi * x) * np.sinh(np.pi * y) / (np.pi * np.cosh(np.pi))
    problem = Problem(unit_mesh(2, 20), T=math.inf, boundary=[Dirichlet("y == 0")])
    top = sources.boundary_flux("y == 1")
    assert problem.observe(sources.boundary_flux("y == 1", flux), sensors) == pytest.approx(
        readings, abs=2e-3
    )
    result = fxpod.build(problem, sensors, support=top).invert(readings, noise=1e-3)
    on_top = result.points[:, 1] == 1
    assert relative(result.source[on_top], flux(result.points[on_top].T)) < 0.03
    assert not result.source[~on_top].any()
    assert result.total == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_callable_that_jumps_along_a_line_of_the_mesh_is_integrated(dim):
    def solved(*boundary):
        problem = Problem(unit_mesh(dim, 4), T=math.inf, c=1, boundary=boundary)
        return problem.observe(0, scattered(10, dim))

    def patch(x):
        return 1.0 * ((x[0] <= 0.5) & (x[1] == 0))

    where = "x <= 0.5 and y == 0"
    assert solved(Neumann("all", patch)) == pytest.approx(solved(Neumann(where, 1)), rel=1e-10)
    assert solved(Robin("all", patch, 2)) == pytest.approx(solved(Robin(where, 1, 2)), rel=1e-10)
    assert solved(Robin("all", 3, patch)) == pytest.approx(
        solved(Robin("all", 3), Robin(where, 3, 1)), rel=1e-10
    )


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ({"a": AIR}, {}, "a cannot hold the signal 'air'"),
        ({"boundary": [Robin("all", AIR)]}, {}, "transfer cannot hold the signal"),
        ({"a": Parameter("k", -1, 1)}, {}, "a, for k = -1, must be positive"),
        ({"a": K * west}, {}, "must be positive, but is 0"),
        ({"boundary": [Robin("all", K - 1)]}, {}, "transfer must be non-negative"),
        ({"a": K, "c": Parameter("k", 1, 2)}, {}, "the same name"),
        ({"boundary": [Neumann("all", AIR)]}, {}, "varying=True"),
        ({"T": math.inf}, {"varying": True}, "leave out T"),
        ({}, {"varying": True, "times": [1] * 5}, "leave out times"),
        ({}, {"varying": True, "basis": "pod"}, "use basis 'sources'"),
        ({}, {"varying": True, "basis": "hybrid"}, "use basis 'sources'"),
        ({"a": K}, {"basis": "pod"}, "use basis 'sources'"),
        ({}, {"sources": [sources.disc([0.5, 0.5], 0.1, AIR)]}, "cannot hold the signal"),
        ({}, {"sources": [K * west + east]}, "one field times its parameters"),
        ({"boundary": []}, {"sources": [sources.boundary_value("x == 0")]}, "u is not fixed"),
        ({}, {"sources": [sources.boundary_flux("x == 0")]}, "lies where u is fixed"),
        ({}, {"support": west}, "use basis 'adjoint' or 'hybrid'"),
        ({}, {"sources": None, "support": sources.disc([0.5, 0.5], 0.01)}, "no cell lies wholly"),
        ({"ambient": Signal("west")}, {"varying": True}, "both named west"),
        ({"c": sum(Parameter(str(i), 1, 2) for i in range(11))}, {}, "the limit is 10"),
    ],
)
def test_what_cannot_work_is_refused(equation, options, message):
    with pytest.raises(InputError, match=message):
        problem = Problem(unit_mesh(2, 4), **{"T": 1} | equation)
        fxpod.build(problem, scattered(5), **{"sources": BUMPS} | options)


def test_solves_need_every_number():
    problem = Problem(unit_mesh(2, 4), T=1, a=K)
    for given, message in [
        (None, "a number for k"),
        ({"kk": 1}, "did you mean"),
        ({"k": 99}, "range"),
    ]:
        with pytest.raises(InputError, match=message):
            problem.solve(1, parameters=given)
    with pytest.raises(InputError, match="needs a number in place of k"):
        fxpod.invert_fem(problem, scattered(3), np.ones(3), lam=1)
    with pytest.raises(InputError, match="x is the radius"):
        Problem(box_mesh([[-1], [1]], [4]), axisymmetric=True)


def test_a_view_of_a_mixed_space_is_refused():
    with pytest.raises(InputError, match="collapse"):
        Problem(fem.functionspace(unit_mesh(2, 3), ("Lagrange", 1, (2,))).sub(0), T=1)


def test_a_source_that_vanishes_in_the_middle_of_its_range():
    problem, x = Problem(unit_mesh(1, 20), T=1), [0.3, 0.5, 0.7]
    source = sources.box([0.2, 0.4], Parameter("gain", -1, 1))
    readings = problem.observe(source, x, parameters={"gain": 0.4})
    tuned = fxpod.build(problem, x, [source]).calibrate(readings, known={"0": 1}, noise=1e-5)
    assert tuned.parameters["gain"]["value"] == pytest.approx(0.4, abs=1e-3)


def test_a_range_of_four_decades_holds_throughout():
    problem = Problem(unit_mesh(2, 12), T=0.05, a=Parameter("k", 0.01, 100))
    sensors, source = scattered(12), sources.disc([0.4, 0.6], 0.15)
    data = data_of(fxpod.build(problem, sensors, [source], estimate_errors=False))
    for k in np.geomspace(0.01, 100, 14):
        expected = problem.observe(source, sensors, parameters={"k": k})
        found = constant_readings(data, np.array([k]))[0][:, 0]
        assert np.abs(found - expected).max() < 1e-3 * expected.max()


def test_the_samples_are_sobols_for_the_most_parameters():
    expected = qmc.Sobol(MOST_PARAMETERS, scramble=False).random(256)
    assert np.array_equal(_sobol(MOST_PARAMETERS, 256), (expected + 0.382) % 1)
