"""The closed form and the rules for λ, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar, nnls

import fxpod
from cases import BUMPS, noisy, relative, rms, scattered, small_model, small_readings, square
from fxpod import InputError, InversionWarning

BASES = ["pod", "adjoint", "sources", "hybrid"]


def matrices(model):
    reduction = model._data.reduction
    return reduction.patterns.T @ reduction.coupling, reduction.penalty_gram


def readings(sigma=2e-4, **options):
    return noisy(small_readings(), sigma, **options)


@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources"])
@given(
    seed=st.integers(0, 999),
    exponent=st.floats(-9, -2),
    missing=st.integers(0, 58),
    weighted=st.booleans(),
)
def test_the_answer_solves_the_normal_equations(basis, seed, exponent, missing, weighted):
    model, random, lam = small_model(basis), np.random.default_rng(seed), 10**exponent
    values, sigma = readings(seed=seed), random.uniform(1, 9, 60) if weighted else np.ones(60)
    values[random.permutation(60)[:missing]] = np.nan
    used = ~np.isnan(values)
    weights = sigma[used] ** -2 / np.sum(sigma[used] ** -2)
    B, gram = matrices(model)
    w = np.linalg.solve(
        B[used].T * weights @ B[used] + lam * gram, B[used].T @ (weights * values[used])
    )
    result = model.invert(values, lam=lam, noise=1e-4 * sigma if weighted else None)
    assert relative(result.source, model._data.layout.nodal.modes @ w) < 1e-7
    assert relative(result.predicted, B @ w) < 1e-7
    assert result.misfit == pytest.approx(np.sqrt(weights @ (B @ w - values)[used] ** 2), rel=1e-5)


def test_a_missing_reading_equals_a_model_built_without_it():
    values = readings()
    without = fxpod.build(square(16), scattered(60)[5:]).invert(values[5:])
    masked = np.ma.array(values, mask=np.arange(60) < 5)
    assert relative(small_model("adjoint").invert(masked).source, without.source) < 1e-6


@pytest.mark.parametrize("rule", ["gcv", "evidence"])
def test_rules_find_the_minimum_of_their_definition(rule):
    model, values = small_model("adjoint"), readings()
    B, _ = matrices(model)

    def score(log_lam):
        rest = np.linalg.inv(B @ B.T / (60 * np.exp(log_lam)) + np.eye(60))
        if rule == "gcv":
            return np.sum((rest @ values) ** 2) / np.trace(rest) ** 2
        return 60 * np.log(values @ rest @ values) - np.linalg.slogdet(rest)[1]

    best = minimize_scalar(score, bounds=(-25, -10), method="bounded").x
    assert model.invert(values, lam=rule).lam == pytest.approx(np.exp(best), rel=0.02, abs=0)


def test_discrepancy_meets_the_noise_or_says_that_it_cannot():
    result = small_model("adjoint").invert(readings(), lam="discrepancy", noise=2e-4)
    assert result.misfit == pytest.approx(2e-4, rel=1e-8)
    with pytest.warns(InversionWarning, match="no λ brings the misfit"):
        small_model("pod").invert(readings(), lam="discrepancy", noise=1e-6)


def test_the_misfit_keeps_its_digits_on_clean_data():
    model = small_model("pod")
    B, _ = matrices(model)
    rest = np.linalg.svd(B)[0][:, -1]
    values = B @ np.ones(model.modes) + 1e-12 * rest
    assert model.invert(values, lam=0).misfit == pytest.approx(1e-12 * rms(rest), rel=1e-3, abs=0)
    result = model.invert(values)
    assert result.misfit < 1e-6 * rms(values)
    assert result.adequate


@pytest.mark.parametrize("basis", BASES)
def test_no_signal_gives_no_source(basis):
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        result = small_model(basis).invert(np.zeros(60))
        assert not result.source.any()
        assert result.adequate is not False


def test_descent_reaches_the_closed_form():
    model = small_model("pod")
    exact = model.invert(readings(), lam=1e-6)
    descent = model.invert(readings(), lam=1e-6, method="gradient")
    assert relative(descent.source, exact.source) < 0.01
    closer = model.invert(readings(), lam=1e-6, method="gradient", tol=1e-10)
    assert relative(closer.source, exact.source) < 1e-6
    with pytest.warns(InversionWarning, match="after 3 steps"):
        assert not model.invert(readings(), method="gradient", max_iterations=3).converged


def test_bounded_strengths_are_non_negative_least_squares():
    model = small_model("sources")
    values = readings() - square(16).observe(BUMPS["north"], scattered(60))
    expected = nnls(matrices(model)[0], values)[0]
    found = [row["value"] for row in model.invert(values, bounds=(0, None)).strengths.values()]
    assert found == pytest.approx(expected)
    assert found[1] == 0
    pinned = model.invert(values, bounds=([1, -5, 0], [1, 5, 0.1])).strengths
    assert (pinned["west"]["value"], pinned["south"]["value"]) == (1, pytest.approx(0.1))


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": 1e-7, "check": False},
        {"lam": "gcv", "noise": np.linspace(1e-4, 3e-4, 60)},
        {"lam": "fixed-point"},
    ],
)
def test_invert_many_equals_one_at_a_time(basis, options):
    model, frames = small_model(basis), readings(draws=6)
    frames[1, 4] = frames[3, 4] = frames[2, 9] = np.nan
    frames[5] += 0.002 * np.sin(9 * scattered(60)[:, 0])
    many, singles = (
        model.invert_many(frames, **options),
        [model.invert(row, **options) for row in frames],
    )
    for name in ("source", "predicted", "total", "lam"):
        expected = np.array([getattr(single, name) for single in singles])
        assert getattr(many, name) == pytest.approx(
            expected, rel=1e-6, abs=1e-6 * np.abs(expected).max()
        )
    assert many.adequate == [single.adequate for single in singles]
    assert [each.misfit for each in many] == [single.misfit for single in singles]
    assert len(many[1:3]) == 2


def test_results_keep_their_own_noise():
    noise = np.linspace(1e-4, 3e-4, 60)
    many = small_model("pod").invert_many(readings(draws=2), noise=noise)
    noise[:30] = 1
    assert many[0].total == pytest.approx(many.total[0])


def test_results_do_not_follow_a_reused_array():
    model, frames = small_model("pod"), readings(draws=2)
    single, many = model.invert(frames[0], check=False), model.invert_many(frames)
    expected = many[0].misfit
    frames *= 2
    assert single.misfit == expected
    with pytest.raises(InputError, match="frames have changed"):
        many[0]


@pytest.mark.parametrize(
    ("basis", "options", "message"),
    [
        ("pod", {"readings": np.ones(59)}, "expected 60 readings"),
        ("pod", {"readings": np.full(60, np.nan)}, "all readings are missing"),
        ("pod", {"readings": np.r_[np.ones(59), np.inf]}, "row 59 is infinite"),
        ("pod", {"readings": np.ones(60) * 1j}, "real numbers"),
        ("pod", {"lam": -1}, "lam must be"),
        ("pod", {"lam": "gvc"}, "did you mean 'gcv'"),
        ("pod", {"lam": "discrepancy"}, "needs the noise"),
        ("pod", {"noise": 0}, "noise must be a positive"),
        ("pod", {"noise": np.arange(60)}, "row 0 has 0"),
        ("pod", {"method": "cg"}, "unknown method"),
        ("pod", {"bounds": (0, 1)}, "'adjoint' or 'hybrid'"),
        ("sources", {"sharp": True}, "'adjoint' or 'hybrid'"),
        ("sources", {"bounds": ([0, 0], None)}, "one number per source"),
        ("adjoint", {"bounds": (1, 0)}, "lower ≤ upper"),
        ("adjoint", {"bounds": 1}, r"\(lower, upper\)"),
        ("adjoint", {"sharp": True, "lam": "gcv"}, "quadratic penalty"),
        ("adjoint", {"sharp": True, "lam": 0}, "lam > 0"),
        ("adjoint", {"sharp": True, "method": "gradient"}, "plain descent"),
    ],
)
def test_refusals(basis, options, message):
    with pytest.raises(InputError, match=message):
        small_model(basis).invert(**{"readings": readings(), **options})


def test_sensor_spacing_and_the_theorems_term():
    sensors = [[0.1, 0.1], [0.9, 0.1], [0.1, 0.9], [0.9, 0.9], [0.9, 0.93]]
    facts = fxpod.build(square(7), sensors, BUMPS).info()
    assert (facts["d_max"], facts["d_min"]) == pytest.approx((0.4 * 2**0.5, 0.03), rel=2e-3)
    assert facts["e_pod"] == pytest.approx(
        (2 / 49 + np.log(32) / 32 + np.sqrt(32 * facts["rho"])) ** 2
    )
