"""The adjoint, sources and hybrid bases."""

import logging
import math

import numpy as np
import pytest
from dolfinx import mesh

import fxpod
from cases import (
    BUMPS,
    SIGMA,
    TRAINING,
    UNSEEN,
    bump,
    grid,
    letter_error,
    letter_model,
    letter_norms,
    letter_readings,
    noisy,
    relative,
    scattered,
    small_readings,
    square,
    unit_mesh,
)
from fxpod import InversionWarning, Problem, invert_fem, sources


@pytest.mark.parallel
@pytest.mark.parametrize(
    "penalty", [{"penalty": "l2"}, {"penalty": "h1"}, {"penalty": "h1", "length": 0.05}]
)
@pytest.mark.parametrize("series", [False, True])
def test_few_sensors_give_the_full_order_answer(penalty, series):
    boundary = [fxpod.Robin("all", 3, 1)]
    problem = Problem(unit_mesh(2, 10), T=1, a=lambda x: 1 + x[1], initial=2, boundary=boundary)
    sensors = np.repeat(scattered(5), 30, axis=0) if series else scattered(30)
    times = np.random.default_rng(1).uniform(0.02, 1, 150) if series else None
    readings = noisy(problem.observe(BUMPS["west"], sensors, times), 1e-4)
    readings[3] = np.nan
    options = {"lam": 1e-7, "noise": np.linspace(1e-4, 3e-4, len(sensors))}
    reduced = fxpod.build(problem, sensors, times=times, **penalty).invert(readings, **options)
    full = invert_fem(problem, sensors, readings, times=times, **penalty, **options)
    assert relative(reduced.source, full.source) < 1e-6
    assert (reduced.misfit, reduced.total) == pytest.approx((full.misfit, full.total), rel=1e-6)


@pytest.mark.parallel
def test_a_time_series_of_many_sensors():
    sensors, times = np.tile(grid(12), (3, 1)), np.repeat([0.03, 0.2, 1], 144)
    readings = square(16).observe(BUMPS["west"], sensors, times)
    model = fxpod.build(square(16), sensors, times=times, modes=60)
    full = invert_fem(square(16), sensors, readings, times=times, lam=1e-6, penalty="h1")
    assert relative(model.invert(readings, lam=1e-6).source, full.source) < 0.01


@pytest.mark.parallel
def test_the_spectrum_of_many_sensors_is_the_operators():
    problem = Problem(unit_mesh(2, 16), T=math.inf, degree=2)
    model = fxpod.build(problem, grid(40), penalty="l2", tol=0.02)
    exact = [1 / (np.pi**2 * k) ** 2 for k in (2, 5, 5, 8, 10, 10)]
    assert model.eigenvalues[:6] == pytest.approx(exact, rel=0.01)
    assert 0.005 < model.info()["rho"] <= 0.02


def test_many_sensors_take_far_fewer_solves_than_sensors(caplog):
    with caplog.at_level(logging.INFO, "fxpod"):
        fxpod.build(square(16), grid(60), modes=20)
    assert "adjoint solves: 0 of 30" in caplog.messages


@pytest.mark.parametrize(("penalty", "lam"), [("h1", 5e-9), ("l2", 1e-6)])
def test_default_truncation_matches_full_order_on_a_letter(penalty, lam):
    readings = noisy(letter_readings("Z"), SIGMA)
    full = invert_fem(square(32), grid(100), readings, lam=lam, penalty=penalty, tol=1e-4)
    model = letter_model("adjoint", **({} if penalty == "h1" else {"penalty": penalty}))
    result = model.invert(readings, lam=lam)
    assert letter_norms("Z").l2(result) <= 1.02 * letter_norms("Z").l2(full)
    assert not result.warnings


def test_letter_z_with_the_defaults():
    assert max(letter_error("Z", letter_model("adjoint"), seed) for seed in range(10)) <= 0.43


def test_too_few_modes_are_noticed():
    with pytest.warns(InversionWarning, match="could support more"):
        letter_model("adjoint", modes=20).invert(noisy(letter_readings("Z"), SIGMA))


def test_hybrid_is_sharp_in_the_family_and_safe_outside():
    def mean_error(basis, names):
        return np.mean([letter_error(name, letter_model(basis), ord(name)) for name in names])

    assert mean_error("hybrid", TRAINING) <= 0.32
    assert mean_error("hybrid", UNSEEN) <= 1.03 * mean_error("adjoint", UNSEEN)


@pytest.mark.parallel
@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources", "hybrid"])
def test_every_basis_takes_a_time_series_with_no_final_time(basis):
    sensors, times = (
        np.repeat(scattered(25), 4, axis=0),
        np.random.default_rng(0).uniform(0.02, 0.4, 100),
    )
    coarse, fine = (Problem(unit_mesh(2, cells), initial=0.01) for cells in (32, 64))
    model = fxpod.build(coarse, sensors, BUMPS, times=times, basis=basis)
    result = model.invert(fine.observe(BUMPS["north"], sensors, times))
    assert model.info()["T"] == times.max()
    if basis == "pod":
        assert result.total == pytest.approx(np.pi * 0.15**2, rel=0.25)
    elif basis == "sources":
        assert result.total == pytest.approx(np.pi * 0.15**2, rel=0.02)
    else:
        # Sensors hardly see a source next to a fixed boundary, and total_std says so.
        assert abs(result.total - np.pi * 0.15**2) < 2 * result.total_std
    assert math.dist(result.points[result.source.argmax()], (0.55, 0.75)) < 0.1


@pytest.mark.parallel
def test_strengths_and_integrals():
    model = fxpod.build(square(32), scattered(60), BUMPS, basis="sources")
    strengths = model.invert(small_readings()).strengths
    assert [row["value"] for row in strengths.values()] == pytest.approx([2, 0, 0.5], abs=0.03)
    assert strengths["west"]["total"] == pytest.approx(2 * np.pi * 0.15**2, rel=0.02)


@pytest.mark.parallel
def test_a_sharp_named_source_keeps_its_sign():
    parts = {"chip": sources.box([[0.2, 0.2], [0.43, 0.5]]), "well": sources.point([0.7, 0.61])}
    model = fxpod.build(square(16), scattered(20), parts, basis="sources")
    result = model.invert(square(16).observe(parts["chip"], scattered(20)), bounds=(0, None))
    assert result.source.min() >= 0
    assert result.total == pytest.approx(0.23 * 0.3, rel=1e-3)


@pytest.mark.parametrize("shift", [0, 1e-5])
def test_sources_that_look_alike_are_named(shift):
    suspects = {**BUMPS, "twin": bump(0.25 + shift, 0.5)}
    model = fxpod.build(square(16), scattered(60), suspects, basis="sources")
    with pytest.warns(InversionWarning, match=r"apart: west, twin\."):
        strengths = model.invert(noisy(small_readings(), 1e-4)).strengths
    assert strengths["west"]["value"] + strengths["twin"]["value"] == pytest.approx(2, abs=0.05)
    assert strengths["twin"]["std"] > 1
    assert strengths["south"]["std"] < 0.05


@pytest.mark.parallel
@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources", "hybrid"])
def test_units_and_origin_do_not_matter(comm, basis):
    def invert(metre, second, kelvin, origin):
        domain = mesh.create_rectangle(comm, [origin, origin + metre], [16, 16])
        problem = Problem(domain, T=second, dt=second / 32, a=metre**2 / second)
        family = [sources.disc(origin + metre * np.array(c), 0.13 * metre) for c in scattered(4)]
        model = fxpod.build(problem, origin + metre * scattered(60), family, basis=basis)
        readings = kelvin * noisy(small_readings(), 2e-4)
        results = [model.invert(readings)]
        if basis == "adjoint":
            results.append(model.invert(readings, sharp=True, bounds=(0, None)))
        return np.array([result.source for result in results]) * second / kelvin

    plain = invert(1.0, 1.0, 1.0, np.zeros(2))
    assert relative(invert(1e-3, 1e-4, 1e3, np.zeros(2)), plain) < 1e-4
    assert relative(invert(700.0, 86400.0, 1e-5, np.array([4.5e5, 5.9e6])), plain) < 1e-4
