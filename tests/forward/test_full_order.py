"""invert_fem, the error norms, and results as DOLFINx functions."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fxpod
from cases import grid, noisy, relative, scattered, small_model, small_readings, square, unit_mesh
from fxpod import ErrorNorms, InputError, InversionWarning, Problem, invert_fem
from fxpod.forward.full_order import Functional
from fxpod.forward.observation import Observation
from fxpod.forward.penalty import Penalty

pytestmark = pytest.mark.parallel


def wave(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


@pytest.mark.parametrize("penalty", ["l2", "h1"])
def test_taylor_remainder_is_second_order(comm, penalty):
    problem, lam = square(16), 1e-4
    system = problem._system
    observation = Observation(system, problem._schedule(scattered(60), None), 1 / 32)
    chosen = Penalty.checked(system, penalty, None)
    functional = Functional(observation, chosen, small_readings(), np.full(60, 1 / 60))
    f, direction = np.random.default_rng(comm.rank).normal(size=(2, 1, system.space.owned))

    def cost(f):
        return (functional.misfit(f) ** 2 + lam * functional.dot(f, f)) / 2

    slope = functional.dot(functional.gradient(f, lam), direction)
    remainders = [abs(cost(f + h * direction) - cost(f) - h * slope) for h in (1e-2, 1e-3, 1e-4)]
    assert -np.diff(np.log10(remainders)) == pytest.approx([2, 2], abs=1e-3)


def test_an_eigenfunction_is_filtered_as_theory_says():
    gain, sensors = 1 / (2 * np.pi**2), grid(40)
    problem = Problem(unit_mesh(2, 12), T=math.inf, degree=2)
    result = invert_fem(problem, sensors, gain * wave(sensors.T), lam=gain**2)
    assert relative(result.source, wave(result.points.T) / 2) < 2e-3
    assert result.total == pytest.approx(2 / np.pi**2, rel=1e-3)
    assert result.misfit == pytest.approx(gain / 4, rel=1e-3)


def test_descent_reaches_what_conjugate_gradients_does():
    given = square(16), scattered(60), small_readings()
    exact, descent = (invert_fem(*given, lam=2e-4, method=method) for method in ("cg", "gradient"))
    assert relative(descent.source, exact.source) < 3e-4
    assert descent.converged
    assert descent.iterations > exact.iterations


@pytest.mark.parametrize("method", ["cg", "gradient"])
def test_running_out_of_iterations_is_reported(method):
    with pytest.warns(InversionWarning, match="after 2 steps"):
        result = invert_fem(
            square(16), scattered(60), small_readings(), lam=1e-7, method=method, max_iterations=2
        )
    assert not result.converged
    assert result.warnings


@pytest.mark.parametrize(("dim", "count"), [(1, 400), (2, 20), (3, 7)])
def test_fixed_point_agrees_with_the_reduced_model_and_satisfies_its_equation(dim, count):
    problem, sensors = (
        Problem(unit_mesh(dim, 5 if dim == 3 else 10), T=math.inf, a=0.1),
        grid(count, dim),
    )
    readings = noisy(
        problem.observe(lambda x: np.prod(np.sin(np.pi * x[:dim]), axis=0), sensors), 5e-3
    )
    full = invert_fem(problem, sensors, readings, lam="fixed-point")
    reduced = fxpod.build(problem, sensors, penalty="l2").invert(readings, lam="fixed-point")
    assert np.array(full.history) == pytest.approx(np.array(reduced.history), rel=1e-5)
    n, (lam, misfit, norm) = len(sensors), full.history[-1]
    assert full.history[0].lam == pytest.approx(n ** (-4 / (dim + 4)))
    assert lam ** (1 / 2 + dim / 8) == pytest.approx(misfit / norm / math.sqrt(n), rel=0.01)


def test_a_runaway_fixed_point_is_never_the_answer():
    sensors = grid(7)
    readings = noisy(square(64).observe(fxpod.sources.letter("A"), sensors), 1e-3)
    with pytest.raises(InputError, match="ran away"):
        invert_fem(square(16), sensors, readings, lam="fixed-point")
    model = fxpod.build(square(16), sensors, penalty="l2")
    with pytest.warns(InversionWarning, match="ran away"):
        result = model.invert(readings, lam="fixed-point")
    assert result.source == pytest.approx(model.invert(readings).source)
    assert result.history[-1].lam > 1


@pytest.mark.parametrize("lam", ["gcv", 0, -1.0])
def test_rules_that_need_a_reduced_model_are_refused(lam):
    with pytest.raises(InputError, match="positive number or 'fixed-point'"):
        invert_fem(square(16), scattered(60), small_readings(), lam=lam)


def test_error_norms_of_an_eigenfunction():
    sensors, rate = grid(30), 2 * np.pi**2
    problem = Problem(unit_mesh(2, 16), T=math.inf, degree=2)
    model = fxpod.build(problem, sensors, [wave], basis="sources")
    result = model.invert(3 * wave(sensors.T) / rate)
    absolute, scaled = ErrorNorms(problem, wave, relative=False), ErrorNorms(problem, wave)
    found = [absolute.l2(result), absolute.h_minus_1(result), absolute.empirical(result)]
    assert found == pytest.approx([1, rate**-0.5, 1 / rate], rel=1e-3)
    found = [scaled.l2(result), scaled.h_minus_1(result), scaled.empirical(result)]
    assert found == pytest.approx([2, 2, 2], rel=1e-3)


@pytest.mark.parametrize(("cells", "element"), [(16, ("P", 1)), (32, ("P", 2)), (16, ("DG", 0))])
def test_to_function_on_any_mesh_keeps_the_integral(comm, cells, element):
    result = small_model("adjoint").invert(small_readings())
    function = result.to_function(fem.functionspace(unit_mesh(2, cells), element))
    integral = comm.allreduce(fem.assemble_scalar(fem.form(function * ufl.dx)))
    assert integral == pytest.approx(result.total, rel=1e-10)


def test_the_function_of_a_result_gives_its_predicted_readings():
    result = small_model("adjoint").invert(small_readings())
    function = result.to_function(square(16).space)
    assert relative(square(16).observe(function, scattered(60)), result.predicted) < 1e-9
    with pytest.raises(InputError, match="in 2D"):
        result.to_function(fem.functionspace(unit_mesh(3, 2), ("P", 1)))
