"""What other programs take out of fxpod, and pandas' objects going in."""

import math

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import fxpod
from fxpod import sources
from support import command

TIMES = np.arange(41) * 0.025
INPUTS = {"q": np.sin(5 * TIMES), "end": TIMES**2, "air": 1 + np.cos(3 * TIMES)}
SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
DISCS = [sources.disc([x, 0.5], 0.15) for x in (0.3, 0.5, 0.7)]


def rod(a=1.0, build=None, **equation):
    line = mesh.create_unit_interval(MPI.COMM_SELF, 30)
    ends = [fxpod.Dirichlet("x == 0", 2), fxpod.Robin("x == 1", 3, fxpod.Signal("air"))]
    problem = fxpod.Problem(line, a=a, initial=lambda x: 1 + x[0], boundary=ends, **equation)
    named = {"q": sources.box([0.4, 0.6]), "end": sources.boundary_value("x == 0")}
    return fxpod.build(problem, [[0.01], [0.7]], named, varying=True, ids="AB", **(build or {}))


@pytest.fixture(scope="module")
def model():
    return rod()


def square(comm, cells=10):
    return mesh.create_unit_square(comm, cells, cells)


def integral(integrand, domain):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(domain))))


def inputs_of(system):
    return np.column_stack([(INPUTS | {"constant": 1 + 0 * TIMES})[name] for name in system.inputs])


def matrices(system):
    return system.A, system.B, system.C, system.D


@pytest.mark.parametrize("equation", [{}, {"velocity": [4]}, {"a": fxpod.Parameter("a", 1, 2)}])
def test_scipy_gives_the_readings_of_simulate(equation):
    model = rod(**equation)
    system = model.state_space()
    assert (system.inputs, system.outputs) == (["q", "end", "air", "constant"], ["A", "B"])
    found = scipy.signal.lsim(matrices(system), inputs_of(system), TIMES, system.x0)[1]
    assert_allclose(found, model.simulate(TIMES, INPUTS), rtol=0, atol=1e-8)
    system = model.state_space(0.025)
    found = scipy.signal.dlsim((*matrices(system), 0.025), inputs_of(system), x0=system.x0)[1]
    assert_allclose(found, model.simulate(TIMES, INPUTS, hold=INPUTS), rtol=0, atol=1e-8)


def test_a_problem_with_its_own_step():
    model = rod(dt=0.005)
    system = model.state_space(0.025)
    found = scipy.signal.dlsim((*matrices(system), 0.025), inputs_of(system), x0=system.x0)[1]
    assert_allclose(found, model.simulate(TIMES, INPUTS, hold=INPUTS), rtol=0, atol=1e-8)
    with pytest.raises(fxpod.InputError, match="no multiple"):
        model.state_space(0.012)
    with pytest.warns(fxpod.InversionWarning, match="exact in time"):
        model.state_space()


def test_python_control(model):
    control, system = pytest.importorskip("control"), model.state_space()
    plant = control.ss(*matrices(system), inputs=system.inputs, outputs=system.outputs)
    found = control.forced_response(plant, TIMES, inputs_of(system).T, system.x0).outputs
    assert_allclose(found.T, model.simulate(TIMES, INPUTS), rtol=0, atol=1e-8)


def test_pymor(model):
    iosys, system = pytest.importorskip("pymor.models.iosys"), model.state_space()
    gain = iosys.LTIModel.from_matrices(*matrices(system)).transfer_function.eval_tf(0)
    settled = model.simulate([100.0], {"q": 1, "end": 2, "air": 3})[0]
    assert_allclose(gain @ [1, 2, 3, 1], settled, rtol=0, atol=1e-8)


def test_the_command(model, tmp_path):
    model.save(tmp_path / "rod.npz")
    command("export", "rod.npz", "-o", "rod.mat", "--dt", 0.1, cwd=tmp_path)
    model.state_space().save(tmp_path / "plain.npz")
    mat, npz = scipy.io.loadmat(tmp_path / "rod.mat"), np.load(tmp_path / "plain.npz")
    assert_allclose(mat["A"], scipy.linalg.expm(0.1 * npz["A"]), atol=1e-12)
    assert_allclose(mat["x0"], npz["x0"][:, None])
    assert [cell.item() for cell in mat["inputs"].ravel()] == npz["inputs"].tolist()
    assert (mat["dt"], npz["dt"]) == (0.1, 0)
    for output, words in (("rod.npz", "an input too"), ("rod.csv", ".mat or .npz")):
        assert words in command("export", "rod.npz", "-o", output, cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources"])
def test_operators_reproduce_invert(basis):
    problem = fxpod.Problem(square(MPI.COMM_SELF), T=0.2, initial=1)
    model = fxpod.build(problem, SENSORS, DISCS, basis=basis, estimate_errors=False)
    readings, found = problem.observe(DISCS[1], SENSORS), model.operators()
    B, signal = found["forward"], readings - found["offset"]
    w = np.linalg.solve(B.T @ B + len(B) * 1e-6 * found["penalty"], B.T @ signal)
    result = model.invert(readings, lam=1e-6)
    assert_allclose(found["modes"] @ w, result.source, atol=1e-8)
    assert found["totals"] @ w == pytest.approx(result.total)
    with pytest.raises(fxpod.InputError, match="varying=True"):
        model.state_space()


@pytest.mark.parametrize("velocity", [None, [30, 5]])
def test_a_pod_model_keeps_its_projected_operators(velocity, tmp_path):
    problem = fxpod.Problem(square(MPI.COMM_SELF), T=0.05, capacity=2, velocity=velocity)
    fxpod.build(problem, SENSORS, DISCS, estimate_errors=False).save(tmp_path / "pod.npz")
    found = fxpod.load(tmp_path / "pod.npz").operators()
    C, K, F, H = (found[name] for name in ("capacity", "stiffness", "loads", "sensors"))
    steady = np.linalg.solve(K, F)
    at_end = steady - scipy.linalg.expm(-0.05 * np.linalg.solve(C, K)) @ steady
    assert_allclose(H @ at_end, found["forward"], atol=1e-10)


def test_the_operators_of_a_varying_model(model):
    found, inputs = model.operators(), [1, 2, 3, 1]
    free, lifted = np.hsplit(found["stiffness"], [len(found["loads"])])
    lifts = found["lifts"] @ inputs
    states = np.linalg.solve(free, found["loads"] @ inputs - lifted @ lifts)
    settled = model.simulate([100.0], {"q": 1, "end": 2, "air": 3})[0]
    assert_allclose(found["sensors"] @ np.append(states, lifts), settled)


@pytest.mark.parallel
def test_modes_as_functions(comm):
    problem = fxpod.Problem(square(comm), T=0.2)
    model = fxpod.build(problem, SENSORS, DISCS, estimate_errors=False)
    finer = square(comm, 20)
    modes = model.to_functions(fem.functionspace(finer, ("Lagrange", 1)))
    assert len(modes) == model.modes
    assert_allclose([integral(modes[0] * mode, finer) for mode in modes[:3]], [1, 0, 0], atol=1e-10)
    totals = [integral(mode, finer) for mode in modes[:3]]
    assert_allclose(totals, model.operators()["totals"][:3], atol=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("velocity", [None, [30, 5]])
@pytest.mark.parametrize("times", [None, np.tile([0.02, 0.05, 0.1], 4)])
def test_the_adjoint_is_the_transpose(comm, velocity, times):
    domain, weights = square(comm), np.sin(np.arange(12.0))
    a = fxpod.Parameter("a", 0.5, 2)
    problem = fxpod.Problem(domain, T=0.1, a=a, initial=1, velocity=velocity)
    f, given = fem.Function(problem.space), {"parameters": {"a": 0.7}}
    f.interpolate(lambda x: np.exp(x[0]) + np.sin(7 * x[1]))
    signal = problem.observe(f, SENSORS, times, **given)
    signal -= problem.observe(0, SENSORS, times, **given)
    p = problem.adjoint(weights, SENSORS, times, **given)
    assert integral(p * f, domain) == pytest.approx(weights @ signal, rel=1e-8)
    with pytest.raises(fxpod.InputError, match="one number per row"):
        problem.adjoint(weights[1:], SENSORS, times, **given)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_pod_of_a_users_snapshots(comm, shape):
    domain = square(comm, 4)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2, shape)))
    size = math.prod(shape)

    def legendre(x):
        s = 2 * x[0] - 1
        return np.array([1 + 0 * s, 3**0.5 * s, 5**0.5 * (1.5 * s**2 - 0.5)]) / size**0.5

    def snapshots():
        for angle in np.arange(40) * np.pi / 20:
            mix = [3, 2 * np.cos(angle), 1e-3 * np.sin(angle)]
            u.interpolate(lambda x, mix=mix: np.tile(mix @ legendre(x), (size, 1)))
            yield u

    modes, eigenvalues = fxpod.pod(snapshots())
    assert_allclose(eigenvalues, [9, 2, 5e-7], rtol=1e-8)
    assert len(modes) == 2
    for k, mode in enumerate(modes):
        u.interpolate(lambda x, k=k: np.tile(legendre(x)[k], (size, 1)))
        assert_allclose(mode.x.array, u.x.array, atol=1e-9)
    assert len(fxpod.pod(snapshots(), tol=0)[0]) == 3
    assert len(fxpod.pod(snapshots(), modes=1)[0]) == 1
    other = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    for wrong, words in (([], "at least"), ([u, other], "another space"), ([other], "zero")):
        with pytest.raises(fxpod.InputError, match=words):
            fxpod.pod(wrong)


def test_a_frame_goes_in_and_comes_back(model):
    readings, known = model.simulate(TIMES, INPUTS), {"end": INPUTS["end"], "air": INPUTS["air"]}
    readings[5, 0] = np.nan
    plain = model.track(readings, TIMES, known=known, lam=1e-3, noise=1e-3)
    dates = pd.date_range("2024-03-01", periods=len(TIMES), freq="90s", tz="Europe/Berlin")
    frame = pd.DataFrame({"B": readings[:, 1], **known, "A": readings[:, 0]}, dates)
    found = model.track(frame, lam=1e-3, noise=1e-3, time_unit="h").to_frame()
    assert found.index.equals(dates)
    assert [*found] == ["q", "q_std", "total", "total_std"]
    assert_allclose(found, plain.to_frame(), atol=1e-9)
    assert_allclose(plain.to_frame().index, TIMES)
    with pytest.raises(fxpod.InputError, match="time_unit"):
        model.track(frame)
    with pytest.raises(fxpod.InputError, match="give times"):
        model.track(readings, known=known)


def test_a_frame_calibrates():
    model = rod(fxpod.Parameter("a", 1, 2))
    readings = model.fixed(a=1.2).simulate(TIMES, INPUTS)
    frame = pd.DataFrame({"B": readings[:, 1], "A": readings[:, 0], "t": TIMES, **INPUTS})
    found = model.calibrate(frame, noise=1e-3).parameters["a"]["value"]
    assert found == pytest.approx(1.2, rel=0.01)


def test_a_series_is_matched_by_ids():
    problem, ids = fxpod.Problem(square(MPI.COMM_SELF), T=0.2), [*"abcdefghijkl"]
    model = fxpod.build(problem, SENSORS, ids=ids, estimate_errors=False)
    readings = problem.observe(DISCS[0], SENSORS)
    series, plain = pd.Series(readings, ids)[::-1], model.invert(readings, lam=1e-6)
    assert_allclose(model.invert(series, lam=1e-6).source, plain.source)
    assert_allclose(model.invert_many(pd.DataFrame([series] * 2), lam=1e-6).total, plain.total)
    assert_allclose(model.locate(series, count=1).positions, [[0.3, 0.5]], atol=0.05)
