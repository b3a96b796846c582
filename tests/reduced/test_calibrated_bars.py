"""The error bars of models with parameters, over draws from the priors."""

import math

import numpy as np
import pytest
import rod

import fxpod
from cases import noisy, rms, scattered
from fxpod import InversionWarning

TIMES = np.linspace(0.025, 1, 40)


def assert_honest(scores, least=0.9):
    """The errors, in standard deviations, are covered, and by bars that are not too wide."""
    assert least <= np.mean(np.abs(scores) <= 1.96) <= 0.99
    assert rms(scores) >= 1 / 1.5


def test_strengths_and_totals_are_covered_with_coefficients_and_offsets_from_their_priors():
    random, ranges = np.random.default_rng(0), {name: rod.WIDE[name] for name in "ac"}
    model, scores, warned = rod.model("a c"), [], 0
    for _ in range(200):
        truth = rod.drawn(ranges, random)
        readings = rod.log(rod.MOMENTS, **truth) + random.normal(0, 0.02, 4)
        result = model.invert(readings.ravel() + random.normal(0, 0.003, 40), bias=0.02)
        two, total = result.strengths["two"], (result.total - 20 / math.pi) / result.total_std
        scores.append([(two["value"] - 20) / two["std"], total])
        warned += bool(result.warnings)
    for column in np.transpose(scores):
        assert_honest(column)
    assert warned <= 6


def test_a_range_that_no_reading_narrows_is_not_linearised():
    # The strength is in proportion to a, whose range is a hundred times wide.
    problem = rod.problem({"a": (0.1, 10)}, T=math.inf, c=0)
    model = fxpod.build(problem, rod.PLACES[:, None], rod.WAVES)
    result = model.invert(rod.log([math.inf], a=1, c=0)[0], noise=1e-5)
    ratios = np.geomspace(0.1, 10, 10_000)
    assert result.strengths["one"]["value"] == pytest.approx(10, rel=0.02)
    assert result.strengths["one"]["std"] == pytest.approx(10 * rms(ratios - 1), rel=0.05)
    assert result.std.max() == pytest.approx(result.source.max() * rms(ratios - 1), rel=0.05)
    assert "the parameters' uncertainty" in str(result)


def test_a_calibration_narrows_the_bars_and_many_frames_get_the_same():
    model, frames = rod.model(), noisy(rod.readings(), 0.002, draws=4)
    tuned = model.calibrate(frames[0], known=rod.STRENGTHS)
    results = tuned.invert_many(frames[1:])
    for frame, result, parameters in zip(frames[1:], results, results.parameters, strict=True):
        one = result.strengths["one"]
        assert abs(one["value"] - 10) < 3 * one["std"] < 0.2
        assert one == tuned.invert(frame).strengths["one"]
        assert parameters == result.parameters
        assert result.adequate
    assert model.invert(frames[1]).strengths["one"]["std"] > 5


def test_readings_that_contradict_the_calibration_are_named():
    tuned = rod.model("a", False).calibrate(noisy(rod.readings(), 1e-3), known=rod.STRENGTHS)
    with pytest.warns(InversionWarning, match="disagree"):
        result = tuned.invert(noisy(rod.readings(a=0.7), 1e-3, 1))
    assert abs(result.strengths["one"]["value"] - 10) < 3 * result.strengths["one"]["std"]


@pytest.mark.parametrize("memory", [0, 0.85])
def test_the_parameters_bars_follow_correlated_noise(memory):
    from scipy.signal import lfilter

    random, times = np.random.default_rng(0), np.linspace(0.005, 1, 200)
    model, clean = rod.model("a capacity", varying=True), rod.log(times, frequency=7)
    known = {name: w * np.cos(7 * times) for name, w in rod.STRENGTHS.items()}
    scores, warned = [], 0
    for _ in range(40):
        errors = lfilter([0.01], [1, -memory], random.normal(size=clean.shape), axis=0)
        tuned = model.calibrate(clean + errors, times, known=known)
        scores.append(rod.scores(tuned, rod.TRUTH))
        warned += any("correlated" in doubt for doubt in tuned.warnings)
    assert_honest(scores, 0.88)
    assert warned >= 36 if memory else warned <= 1


@pytest.mark.parametrize("basis", ["adjoint", "hybrid"])
def test_a_field_cannot_narrow_what_it_could_make_up_for(basis):
    random, ranges = np.random.default_rng(0), {name: rod.NARROW[name] for name in "ac"}
    places = scattered(25, 1)
    sources = {"one": rod.WAVES["one"]} if basis == "hybrid" else None
    model = fxpod.build(rod.problem(ranges, T=math.inf), places, sources, basis=basis)
    scores = []
    for seed in range(15):
        truth = rod.drawn(ranges, random)
        result = model.invert(
            noisy(rod.log([math.inf], places=places[:, 0], **truth)[0], 1e-3, seed)
        )
        scores.append((result.total - 20 / math.pi) / result.total_std)
        assert result.parameters["a"]["std"] > 0.7 * model.parameters["a"]["std"]
    assert 1 / 1.5 < rms(scores) < 1.5


def history_scores(model, ranges, seed, **options):
    random = np.random.default_rng(seed)
    truth, frequency = rod.drawn(ranges, random), random.uniform(3, 10)
    readings = rod.log(TIMES, frequency=frequency, **truth) + random.normal(0, 0.02, 4)
    readings += random.normal(0, 0.003, readings.shape)
    history = model.track(readings, TIMES, bias=0.02, **options)
    one = history.strengths["one"]
    return (one["value"] - 10 * np.cos(frequency * TIMES)) / one["std"], history


def test_histories_are_covered_too():
    ranges, model = {name: rod.NARROW[name] for name in "ac"}, rod.model("a c", False, True)
    scores, histories = zip(
        *(history_scores(model, ranges, seed) for seed in range(8)), strict=True
    )
    assert np.mean(np.abs(scores) <= 1.96) >= 0.9
    assert rms(scores) >= 1 / 1.5
    assert not any(history.warnings for history in histories)


def test_a_known_source_narrows_the_parameters_of_a_history():
    readings = noisy(rod.log(TIMES, frequency=5), 1e-3)
    model = rod.model("a capacity", varying=True)
    history = model.track(readings, TIMES, known={"two": 20 * np.cos(5 * TIMES)}, bounds=(-12, 12))
    assert rod.values(history) == pytest.approx({"a": 0.6, "capacity": 1.7}, rel=0.03)
    one = history.strengths["one"]
    assert np.mean(np.abs(one["value"] - 10 * np.cos(5 * TIMES)) < 1.96 * one["std"]) >= 0.9
    assert np.median(one["std"]) < 0.3


def test_live_bars_carry_the_doubt():
    model, readings = rod.model("a c", False, True), noisy(rod.log(TIMES, a=0.9, c=7), 1e-3)
    history, latest = model.fixed(**rod.values(model)).track(readings, TIMES), []
    for each in (model, model.fixed(**rod.values(model))):
        live = each.follow(noise=history.noise, lam=history.lam)
        rows = [live.update(t, row) for t, row in zip(TIMES, readings, strict=True)]
        latest.append(rows[-1].strengths["one"])
    doubtful, sure = (abs(one["value"] - 10) / one["std"] for one in latest)
    assert doubtful < 2.5 < sure
