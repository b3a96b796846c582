"""Bounds and total variation, against general-purpose optimisers."""

import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import fxpod
from cases import (
    SIGMA,
    letter_error,
    letter_model,
    letter_readings,
    noisy,
    relative,
    scattered,
    small_model,
    small_readings,
    unit_mesh,
)
from fxpod import InversionWarning


@pytest.fixture(scope="module")
def rod():
    """A model on 20 intervals, its dense forward map from Green's function, and readings."""
    sensors, nodes = np.linspace(0, 1, 21)[1:-1], np.linspace(0, 1, 21)
    model = fxpod.build(fxpod.Problem(unit_mesh(1, 20), T=math.inf), sensors, length=0.1)
    steps = np.diff(np.eye(21), axis=0)
    mass = (np.abs(steps).T @ np.abs(steps) + np.diag(np.abs(steps).sum(axis=0))) / 120
    forward = np.minimum.outer(sensors, nodes) * (1 - np.maximum.outer(sensors, nodes)) @ mass
    return model, forward, mass, steps, noisy(forward @ (np.abs(nodes - 0.4) < 0.22), 3e-4)


def test_bounds_give_the_bounded_least_squares_answer(rod):
    model, forward, mass, steps, values = rod
    root = np.linalg.cholesky(19e-6 * (mass + 0.01 * 20 * steps.T @ steps)).T
    expected = lsq_linear(
        np.vstack([forward, root]), np.pad(values, (0, 21)), (0, 1), "bvls", 1e-14
    ).x
    result = model.invert(values, lam=1e-6, bounds=(0, 1), tol=1e-9)
    assert result.source == pytest.approx(expected, abs=1e-6)
    assert result.predicted == pytest.approx(forward @ expected, abs=1e-8)
    assert result.total == pytest.approx((mass @ expected).sum())


def test_sharp_minimises_misfit_plus_total_variation(rod):
    model, forward, _, _, values = rod
    # With f = f₀ + Σ (rise − fall), the problem is smooth.
    build = np.hstack([np.ones((21, 1)), np.tri(21, 20, -1), -np.tri(21, 20, -1)])
    matrix, cost = forward @ build, np.r_[0, np.full(40, 19e-7)]

    def objective(z):
        residual = matrix @ z - values
        return 1e6 * (residual @ residual + cost @ z), 1e6 * (2 * matrix.T @ residual + cost)

    limits, options = [(None, None)] + [(0, None)] * 40, {"ftol": 1e-15, "gtol": 1e-10}
    expected = build @ minimize(objective, np.zeros(41), jac=True, bounds=limits, options=options).x
    assert relative(model.invert(values, lam=1e-7, sharp=True, tol=1e-8).source, expected) < 1e-3
    assert relative(model.invert(values, lam=1e-7, sharp=True).source, expected) < 0.02


@pytest.mark.parametrize("basis", ["adjoint", "hybrid"])
@pytest.mark.parametrize("sharp", [False, True])
def test_letter_z_within_bounds(basis, sharp):
    model = letter_model(basis)
    assert (
        max(letter_error("Z", model, seed, bounds=(0, 1), sharp=sharp) for seed in range(3)) <= 0.35
    )
    result = model.invert(noisy(letter_readings("Z"), SIGMA), bounds=(0, 1), sharp=sharp)
    assert (result.source.min(), result.source.max()) == (0, 1)
    assert result.converged
    assert result.adequate


def test_bounds_that_contradict_the_readings_are_noticed():
    with pytest.warns(InversionWarning, match="does not explain"):
        letter_model("adjoint").invert(noisy(letter_readings("Z"), SIGMA), bounds=(0, 0.2))


def test_bounds_that_do_not_bind_change_nothing():
    model, values = small_model("adjoint"), noisy(small_readings(), 1e-4)
    assert (model.invert(values, bounds=(-99, None)).source == model.invert(values).source).all()


def test_sharp_in_3d_with_quadratic_elements_and_missing_readings():
    truth, sensors = fxpod.sources.box([[0.25] * 3, [0.75] * 3]), scattered(150, 3)
    fine, coarse = (fxpod.Problem(unit_mesh(3, n), T=math.inf, degree=2) for n in (8, 4))
    values = noisy(fine.observe(truth, sensors), 2e-4)
    values[:9] = np.nan
    model, norms = fxpod.build(coarse, sensors), fxpod.ErrorNorms(coarse, truth)
    assert norms.l2(model.invert(values, sharp=True, bounds=(0, 1))) < norms.l2(
        model.invert(values)
    )
