"""Adequacy, outliers and error bars."""

import numpy as np
import pytest

import fxpod
from cases import (
    BUMPS,
    SIGMA,
    TRAINING,
    UNSEEN,
    bump,
    letter_model,
    letter_readings,
    noisy,
    rms,
    scattered,
    small_model,
    small_readings,
    square,
    unit_mesh,
)
from fxpod import InputError, InversionWarning


def flagged(model, clean, sigma, draws=100, **options):
    return (
        model.invert_many(noisy(clean, sigma, draws=draws), **options).adequate.count(False) / draws
    )


@pytest.mark.parametrize("noise", [None, SIGMA])
def test_letters_outside_the_family_are_flagged(noise):
    inside, outside = (
        np.mean(
            [flagged(letter_model(), letter_readings(name), SIGMA, noise=noise) for name in names]
        )
        for names in (TRAINING, UNSEEN)
    )
    assert inside <= 0.05
    assert outside >= 0.9


@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources", "hybrid"])
@pytest.mark.parametrize("sigma", [0, 1e-7, 1e-5, 1e-4])
def test_clean_data_raises_no_alarm(basis, sigma):
    frames = [noisy(letter_readings(name), sigma) for name in TRAINING]
    for noise in (None, sigma or None):
        assert all(letter_model(basis).invert_many(frames, noise=noise).adequate)


def test_the_warning_says_what_to_try_and_check_false_skips_it():
    values = noisy(letter_readings("Z"), SIGMA)
    with pytest.warns(InversionWarning, match="does not explain.*'hybrid'"):
        assert letter_model().invert(values).adequate is False
    unchecked = letter_model().invert(values, check=False)
    assert (unchecked.adequate, unchecked.warnings) == (None, [])


def test_scattered_sensors():
    model, clean = small_model("sources", 150), small_readings(150)
    stranger = square(64).observe(bump(0.75, 0.75), scattered(150))
    assert flagged(model, clean, 3e-4) <= 0.02
    assert flagged(model, clean + stranger, 3e-4) >= 0.95


def test_a_time_series_from_the_wrong_equation():
    sensors, times = (
        np.repeat([[0.3, 0.5], [0.5, 0.4]], 40, axis=0),
        np.tile(np.linspace(0.01, 0.3, 40), 2),
    )
    right, wrong = (fxpod.Problem(unit_mesh(2, 16), capacity=capacity) for capacity in (1, 1.5))
    model = fxpod.build(right, sensors, [BUMPS["west"]], times=times, basis="sources")
    assert flagged(model, right.observe(BUMPS["west"], sensors, times), 1e-4) <= 0.02
    assert flagged(model, wrong.observe(BUMPS["west"], sensors, times), 1e-4) >= 0.95


def test_few_readings_need_the_noise_to_be_judged():
    model, values = small_model("sources", 8), noisy(small_readings(8), 3e-4)
    assert model.invert(values).adequate is None
    assert model.invert(values, noise=3e-4).adequate is True
    with pytest.warns(InversionWarning, match="too large for a noise"):
        assert model.invert(values, noise=1e-5).adequate is False


@pytest.mark.parametrize("basis", ["sources", "adjoint"])
def test_outliers_are_named(basis):
    model = fxpod.build(
        square(16), scattered(150), BUMPS, basis=basis, ids=[f"T{k}" for k in range(150)]
    )
    values = noisy(small_readings(150), 1e-4)
    values[[2, 40, 90]] += [np.nan, 0.004, -0.003]
    with pytest.warns(InversionWarning, match="outliers.*'T40' at .*'T90' at"):
        assert model.invert(values).outliers == [40, 90]


def test_one_outlier_among_ten_thousand():
    values = noisy(letter_readings("A"), SIGMA)
    values[1234] += 10 * SIGMA
    assert letter_model().invert(values).outliers == [1234]


@pytest.mark.parametrize(("sensors", "noise"), [(60, 2e-3), (60, None), (10, None)])
def test_intervals_of_strengths_cover(sensors, noise):
    model = fxpod.build(square(32), scattered(sensors), BUMPS, basis="sources")
    frames = noisy(small_readings(sensors), 2e-3, draws=1000)
    rows = [
        result.strengths.values() for result in model.invert_many(frames, noise=noise, check=False)
    ]
    hits = [
        [
            abs(r["value"] - true) <= 1.96 * r["std"]
            for r, true in zip(row, (2, 0, 0.5), strict=True)
        ]
        for row in rows
    ]
    assert 0.93 <= np.mean(hits) <= 0.97


def dense(matrix):
    import scipy.sparse

    return scipy.sparse.csr_array(matrix.petsc.getValuesCSR()[::-1]).toarray()


@pytest.mark.parametrize(("penalty", "rule"), [("h1", None), ("l2", None), ("h1", "auto")])
def test_intervals_of_fields_cover_a_truth_from_the_prior(penalty, rule):
    problem, sensors, sigma, lam = square(8), scattered(40), 1e-4, 1e-9
    # The truths are fields of the model's own mesh and step, so those add no error.
    model = fxpod.build(problem, sensors, penalty=penalty, estimate_errors=False)
    system = problem._system
    mass = dense(system.mass)
    precision = (
        40 * lam / sigma**2 * (mass + (0.1 if penalty == "h1" else 0) * dense(system.laplacian))
    )
    truths = np.random.default_rng(0).multivariate_normal(
        np.zeros(81), np.linalg.inv(precision), 1000
    )
    forward = np.array(
        [problem.observe(system.space.function(unit, "f"), sensors) for unit in np.eye(81)]
    )
    order = np.lexsort(system.space.points[:2])
    results = model.invert_many(
        noisy(truths @ forward, sigma, 1), lam=rule or lam, noise=sigma, check=False
    )
    nodes, totals = [], []
    for result, truth in zip(results, truths, strict=True):
        nodes.append(np.abs(result.source - truth[order]) <= 1.96 * result.std)
        totals.append(abs(result.total - (mass @ truth).sum()) <= 1.96 * result.total_std)
    assert 0.93 <= np.mean(nodes) <= 0.97
    assert 0.93 <= np.mean(totals) <= 0.97


@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources", "hybrid"])
def test_samples_have_the_mean_and_the_std(basis):
    result = small_model(basis).invert(noisy(small_readings(), 2e-4))
    samples = result.samples(4000, seed=0)
    assert rms(samples.std(axis=0) - result.std) < 0.03 * rms(result.std)
    assert rms(samples.mean(axis=0) - result.source) < 0.05 * rms(result.std)
    assert (result.samples(2, seed=1) == result.samples(2, seed=1)).all()


def test_the_std_on_a_large_mesh_matches_its_samples():
    result = fxpod.build(square(72), scattered(20)).invert(
        noisy(small_readings(20), 2e-4), noise=2e-4
    )
    assert rms(result.samples(1000, seed=1).std(axis=0) / result.std - 1) < 0.07


def test_no_posterior_is_made_up():
    result = small_model("adjoint").invert(small_readings(), sharp=True)
    assert (result.std, result.total_std) == (None, None)
    with pytest.raises(InputError, match="no Gaussian posterior"):
        result.samples(1)
