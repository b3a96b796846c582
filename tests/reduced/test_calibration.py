"""Calibration and fixed values, against closed forms."""

import math
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import rod
from scipy.optimize import curve_fit

import fxpod
from cases import noisy, small_model, unit_mesh
from fxpod import InputError, InversionWarning, Parameter

KNOWN, TIMES = rod.STRENGTHS, np.linspace(0.01, 1, 60)


def quietly(calibrate, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InversionWarning)
        return calibrate(*arguments, **options)


def test_values_errors_and_correlations_are_those_of_scipys_fit_to_the_closed_form():
    readings = noisy(rod.readings(), 0.002)
    model = rod.model()
    tuned = quietly(model.calibrate, readings, known=KNOWN, noise=0.002)
    names = list(tuned.parameters)
    values, covariance = curve_fit(
        lambda _, *trial: rod.readings(**dict(zip(names, trial, strict=True))),
        *(None, readings, [rod.TRUTH[name] for name in names], np.full(40, 0.002)),
        absolute_sigma=True,
    )
    stds = np.sqrt(np.diag(covariance))
    assert list(rod.values(tuned).values()) == pytest.approx(values, rel=1e-3)
    assert [entry["std"] for entry in tuned.parameters.values()] == pytest.approx(stds, rel=0.05)
    assert tuned.correlations == pytest.approx(covariance / np.outer(stds, stds), abs=0.01)
    assert rod.values(model) == pytest.approx({"a": 1, "c": 3, "capacity": 1})


@pytest.mark.parametrize("seed", range(6))
def test_it_needs_no_lucky_start(seed):
    truth = rod.drawn(rod.WIDE, np.random.default_rng(seed))
    tuned = rod.model().calibrate(rod.readings(**truth), known=KNOWN)
    assert rod.values(tuned) == pytest.approx(truth, rel=0.01)


def test_two_values_that_fit_alike_are_both_reported():
    # Far from a heater, the reading first rises with the conductivity and then falls.
    problem = fxpod.Problem(unit_mesh(1, 64), T=0.1, a=Parameter("a", 0.03, 30))
    heater = fxpod.sources.box([[0.1], [0.2]])
    model = fxpod.build(problem, [[0.7]], {"heater": heater})
    reading = problem.observe(heater, [[0.7]], parameters={"a": 0.5})
    with pytest.warns(InversionWarning, match="other values fit"):
        tuned = model.calibrate(reading, known={"heater": 1}, noise=1e-3 * reading[0])
    assert tuned.parameters["a"]["std"] > 1


def test_experiments_add_up_in_either_order():
    first, second = noisy(rod.readings(), 0.003, draws=2)
    options = {"known": KNOWN, "noise": 0.003}
    once = rod.model().calibrate(first, **options)
    twice = quietly(once.calibrate, second, **options)
    swapped = rod.model().calibrate(second, **options).calibrate(first, **options)
    averaged = rod.model().calibrate((first + second) / 2, known=KNOWN, noise=0.003 / 2**0.5)
    for other in (swapped, averaged):
        assert np.abs(rod.scores(twice, rod.values(other))).max() < 0.2
    assert twice.parameters["a"]["std"] == pytest.approx(once.parameters["a"]["std"] / 2**0.5, 0.05)


def test_a_curved_ridge_survives_a_file_and_meets_the_next_experiment(tmp_path):
    # One wave gives only aπ² + c, and the other 4aπ² + c.
    model, runs = rod.model("a c"), [{"one": 10, "two": 0}, {"one": 0, "two": 20}]
    first, second = (noisy(rod.readings(run), 1e-4, seed) for seed, run in enumerate(runs))
    first[3] = np.nan
    with pytest.warns(InversionWarning, match="cannot separate a, c: "):
        ridge = model.calibrate(first, known=runs[0])
    ridge.save(tmp_path / "ridge.npz")
    loaded = fxpod.load(tmp_path / "ridge.npz")
    assert (loaded.parameters, loaded.warnings) == (ridge.parameters, ridge.warnings)
    assert loaded.correlations[0, 1] == ridge.correlations[0, 1] < -0.5

    one = loaded.invert(noisy(first / 2, 1e-4, 5)).strengths["one"]
    assert abs(one["value"] - 5) < 3 * one["std"] < 0.05
    tuned = quietly(loaded.calibrate, second, known=runs[1])
    assert rod.values(tuned) == pytest.approx({"a": 0.6, "c": 5}, rel=2e-3)
    assert rod.values(loaded.fixed(c=5)) == pytest.approx({"a": 0.6}, rel=2e-3)


def test_a_common_factor_and_unknown_strengths_are_named_and_one_known_source_settles_them():
    readings = noisy(rod.readings(), 1e-3)
    with pytest.warns(
        InversionWarning, match="separate a, c, capacity and the strength of one, two"
    ):
        blind = rod.model().calibrate(readings)
    assert np.abs(rod.scores(blind, rod.TRUTH)).max() < 2
    assert blind.correlations.min() > 0.99
    for settled in (blind.fixed(capacity=1.7), rod.model().calibrate(readings, known={"one": 10})):
        assert settled.warnings == []
        assert settled.parameters["a"]["value"] == pytest.approx(0.6, rel=0.02)


def test_a_steady_model_knows_nothing_of_the_capacity():
    problem = rod.problem(rod.WIDE, T=math.inf)
    model = fxpod.build(problem, rod.PLACES[:, None], rod.WAVES)
    tuned = model.calibrate(rod.log([math.inf])[0], known=KNOWN, noise=1e-4)
    assert [rod.values(tuned)[name] for name in "ac"] == pytest.approx([0.6, 5], rel=1e-3)
    assert tuned.parameters["capacity"] == pytest.approx(model.parameters["capacity"], rel=0.2)
    assert [doubt.partition(";")[0] for doubt in tuned.warnings] == [
        "the readings say little or nothing about capacity"
    ]


def test_a_value_beyond_its_range_is_at_the_edge():
    with pytest.warns(InversionWarning, match="'a' is at the upper edge of its range, 1,"):
        tuned = rod.model("a", False).calibrate(noisy(rod.readings(a=1.3), 1e-3), known=KNOWN)
    assert tuned.parameters["a"]["value"] == pytest.approx(1)


@pytest.mark.parametrize("second", [0.603, 0.9])
def test_experiments_that_disagree_widen_the_error(second):
    tuned = rod.model("a", False).calibrate(noisy(rod.readings(a=0.6), 1e-3), known=KNOWN)
    with pytest.warns(InversionWarning, match="disagree"):
        tuned = tuned.calibrate(noisy(rod.readings(a=second), 1e-3, 1), known=KNOWN)
    assert max(abs(rod.scores(tuned, {"a": a})[0]) for a in (0.6, second)) < 2


@pytest.mark.parametrize("varying", [False, True])
def test_the_std_reaches_the_error_of_a_coarse_mesh(varying):
    places = np.array([0.25, 0.5, 0.75])
    problem = fxpod.Problem(
        unit_mesh(1, 8), T=math.inf if not varying else None, c=Parameter("c", 5, 50)
    )
    model = fxpod.build(problem, places[:, None], {"two": rod.WAVES["two"]}, varying=varying)
    times = TIMES if varying else [math.inf]
    exact = rod.log(times, {"one": 0, "two": 20}, places, a=1, c=30, capacity=1)
    arguments = (exact, TIMES) if varying else exact
    tuned = model.calibrate(*arguments, known={"two": 20}, noise=1e-4)
    assert tuned.parameters["c"]["value"] != pytest.approx(30, rel=0.01)
    assert 0.2 < abs(rod.scores(tuned, {"c": 30})[0]) < 2.5


def test_a_gross_outlier_is_named():
    readings = noisy(rod.readings(), 1e-3)
    readings[-2] += 1
    with pytest.warns(InversionWarning, match=r"outliers .*: at \(0.6\), t = 0.6\. "):
        rod.model().calibrate(readings, known=KNOWN)


def test_a_misfit_beyond_the_given_noise_is_named():
    with pytest.warns(InversionWarning, match="too large for a noise of 1e-05"):
        tuned = rod.model().calibrate(noisy(rod.readings(), 1e-2), known=KNOWN, noise=1e-5)
    assert np.abs(rod.scores(tuned, rod.TRUTH)).max() < 3


@pytest.mark.parametrize(
    ("basis", "known"),
    [
        ("hybrid", lambda x: KNOWN),
        ("hybrid", lambda x: {"one": 10, "two": 0, "field": 20 * rod.WAVES["two"](x)}),
        ("adjoint", lambda x: {"field": 10 * rod.WAVES["one"](x) + 20 * rod.WAVES["two"](x)}),
    ],
)
def test_a_model_of_a_field_is_calibrated_with_a_known_source(basis, known):
    model = rod.model("a c", False, basis=basis)
    tuned = model.calibrate(noisy(rod.readings(), 1e-4), known=known(model.points.T))
    assert rod.values(tuned) == pytest.approx({"a": 0.6, "c": 5}, rel=0.01)


@pytest.mark.parametrize("unknown", [(), ("two",)])
def test_a_log_with_gaps_offsets_and_an_unknown_history(unknown, tmp_path):
    readings = noisy(rod.log(TIMES, frequency=7), 1e-3) + np.array([0.03, -0.02, 0.01, 0.04])
    readings[20:25], readings[40:, 1] = np.nan, np.nan
    known = {name: w * np.cos(7 * TIMES) for name, w in KNOWN.items() if name not in unknown}
    model = rod.model("a capacity", varying=True)
    model.calibrate(readings, TIMES, known=known, bias=0.03).save(tmp_path / "rod.npz")
    tuned = fxpod.load(tmp_path / "rod.npz")
    assert rod.values(tuned) == pytest.approx({"a": 0.6, "capacity": 1.7}, rel=0.01)


def test_a_log_that_starts_in_the_middle_of_things():
    readings, known = noisy(rod.log(TIMES + 0.05), 1e-4), dict(KNOWN)
    model = rod.model("a capacity", varying=True)
    tuned = model.calibrate(readings, TIMES, known=known, initial="unknown")
    assert rod.values(tuned) == pytest.approx({"a": 0.6, "capacity": 1.7}, rel=0.01)


@cache
def gained():
    """u = gain · w · x (1 − x) / 2a + offset."""
    ends = fxpod.Dirichlet("all", Parameter("offset", -1, 1))
    problem = fxpod.Problem(unit_mesh(1, 8), degree=2, T=math.inf, a=0.5, boundary=[ends])
    heater = fxpod.sources.box([[0], [1]], Parameter("gain", 1, 4))
    model = fxpod.build(problem, rod.PLACES[:, None], {"heater": heater})
    return model, lambda f, offset: f * rod.PLACES * (1 - rod.PLACES) + offset


def test_a_gain_is_in_doubt_in_the_strength_but_not_in_the_total():
    model, exact = gained()
    result = model.invert(exact(6, 0.25), noise=1e-4)
    heater = result.strengths["heater"]
    assert [result.total, heater["total"], *result.source] == pytest.approx([6] * 19, rel=1e-3)
    assert result.total_std < 0.01
    assert (heater["value"], heater["std"]) == pytest.approx((3, 1.3), rel=0.1)
    assert result.parameters["offset"]["value"] == pytest.approx(0.25, abs=1e-3)


def test_with_every_value_fixed_a_model_is_an_ordinary_one(tmp_path):
    model, exact = gained()
    model.fixed(gain=3).fixed(offset=0.25).save(tmp_path / "plain.npz")
    plain = fxpod.load(tmp_path / "plain.npz")
    result = plain.invert(exact(6, 0.25), noise=1e-4)
    assert plain.parameters == result.parameters == {}
    assert result.strengths["heater"]["value"] == pytest.approx(2)
    assert [result.total, *result.source] == pytest.approx([6] * 18)


def test_a_fixed_varying_model_simulates_the_closed_form(tmp_path):
    rod.model("a capacity", varying=True).fixed(a=2, capacity=0.4).save(tmp_path / "plain.npz")
    found = fxpod.load(tmp_path / "plain.npz").simulate(TIMES, KNOWN)
    assert found == pytest.approx(rod.log(TIMES, a=2, capacity=0.4), abs=1e-3)


def test_a_calibrated_model_can_be_pickled():
    tuned = rod.model().calibrate(noisy(rod.readings(), 1e-3), known=KNOWN)
    total = tuned.invert(noisy(rod.readings(), 1e-3, 1)).total
    assert pickle.loads(pickle.dumps(tuned)).invert(noisy(rod.readings(), 1e-3, 1)).total == total


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small_model("sources").calibrate(np.zeros(60)), "no parameters to calibrate"),
        (lambda: small_model("sources").fixed(a=1), "no parameters to fix"),
        (lambda: rod.model().fixed(capcity=1), "did you mean 'capacity'"),
        (lambda: rod.model().fixed(a=20), "'a' must be a number from 0.1 to 10"),
        (lambda: rod.model().fixed(a="1"), "must be a number"),
        (lambda: rod.model().calibrate(np.ones(39)), "expected 40 readings"),
        (lambda: rod.model().calibrate(np.full(40, np.nan)), "all readings are missing"),
        (lambda: rod.model().calibrate(np.ones(40), TIMES), "varying=True"),
        (lambda: rod.model().calibrate(np.ones(40), initial="steady"), "varying model"),
        (lambda: rod.model().calibrate(np.ones(40), known=[1]), "known must map"),
        (lambda: rod.model().calibrate(np.ones(40), known={"on": 1}), "did you mean 'one'"),
        (lambda: rod.model().calibrate(np.ones(40), known={"one": [1, 2]}), "one number"),
        (lambda: rod.model().calibrate(np.ones(40), known={"one": math.nan}), "finite"),
        (lambda: rod.model().calibrate(np.ones(40), bias=-1), "bias must be"),
        (lambda: rod.model().calibrate([1, 2] + [np.nan] * 38), "whatever the parameters"),
        (lambda: rod.model().calibrate([1, 2] + [np.nan] * 38, known=KNOWN), "give `noise`"),
        (lambda: rod.model("a capacity", varying=True).calibrate(np.ones((3, 4))), "the times"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
