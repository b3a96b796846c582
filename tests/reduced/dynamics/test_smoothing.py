"""The smoother against the same Gaussian problem, solved densely."""

from dataclasses import replace

import numpy as np
import pytest

from fxpod.reduced.dynamics import offsets, smoothing
from fxpod.reduced.dynamics.evidence import choose
from fxpod.reduced.dynamics.log import Log
from fxpod.reduced.dynamics.prior import Prior
from fxpod.reduced.dynamics.smoothing import Smoother
from fxpod.reduced.model.stepping import simulate
from fxpod.reduced.statistics.observations import Observations, present
from fxpod.reduced.statistics.sampling import Sampling
from rods import rod

NOISE = 1e-3


def logged(space, times, missing=0.0, bias=None):
    random = np.random.default_rng(0)
    inputs = np.column_stack([1 + np.sin(4 * times), np.abs(times - 1), np.ones(len(times))])
    readings = simulate(space, times, inputs)
    readings += NOISE * random.normal(size=readings.shape)
    readings[random.random(readings.shape) < missing] = np.nan
    sampling = Sampling.of_log(np.zeros((readings.shape[1], 1)), times).only(present(readings))
    observations = Observations(readings, sampling, bias=bias)
    return Log(times, observations, inputs * [0, 0, 1], np.arange(2), 10.0), inputs[:, :2]


def with_readings(log, readings, **changes):
    return replace(log, observations=log.observations.with_values(readings), **changes)


def answer(space, log, prior):
    smoother = Smoother.of(space, log, prior)
    augmented, fit = (
        smoother.augmented,
        smoother.fit(smoother.solve(smoother.targets(smoother.signal))),
    )
    posterior = smoother.posterior(np.eye(augmented.size)[augmented.w] / augmented.gains[:, None])
    return smoother, fit.inputs[fit.rows, :2], np.sqrt(posterior.variances), posterior.taken


def dense(space, log, prior, gains):
    times, count = log.times, len(log.times)
    hats = np.eye(2 * count).reshape(-1, 2, count).transpose(0, 2, 1)
    forward = np.array([simulate(space, times, np.c_[hat, 0 * times]).ravel() for hat in hats]).T
    seen, since = ~np.isnan(log.readings.ravel()), times - times[0]
    early, late = np.minimum.outer(since, since), np.maximum.outer(since, since)
    covariance = np.zeros((2, count, 2, count))
    for source, (level, wander, bend) in enumerate(prior.variances.T):
        bent = bend * early**2 * (3 * late - early) / 6 + np.cbrt(level * bend**2) * early * late
        covariance[source, :, source] = (level + wander * early + bent) / gains[source] ** 2
    covariance, forward = covariance.reshape(2 * count, -1), forward[seen]
    errors = prior.noise**2 * np.eye(seen.size)
    if log.observations.bias is not None:
        errors += np.kron(np.ones((count, count)), np.diag(log.observations.bias**2))
    spread = forward @ covariance @ forward.T + errors[seen][:, seen]
    gain = np.linalg.solve(spread, forward @ covariance).T
    means = gain @ log.readings.ravel()[seen]
    stds = np.sqrt(np.diag(covariance - gain @ forward @ covariance))
    return means.reshape(2, -1).T, stds.reshape(2, -1).T, np.trace(forward @ gain)


@pytest.mark.parametrize("bend", [0, 0.3])
@pytest.mark.parametrize(
    ("uneven", "missing", "options", "extras"),
    [
        (0, 0, {}, {}),
        (0.4, 0.2, {"loss": 0.0}, {}),
        (0, 0.1, {"velocity": 3.0}, {"bias": np.array([0.01, 0, 0.002])}),
        (0, 0, {"dt": 0.01}, {}),
        (0, 0, {"cells": 60}, {}),
    ],
)
def test_means_and_bars_are_those_of_the_dense_posterior(uneven, missing, options, extras, bend):
    space = rod(**{"cells": 10} | options, sources=(0.3, 0.7), sensors=(0.1, 0.5, 0.9))
    times = np.cumsum(0.03 * (1 + uneven * np.random.default_rng(1).uniform(-1, 1, 75)))
    log, _ = logged(space, times, missing, **extras)
    prior = Prior(NOISE, np.array([[1, 2], [0.01, 0.003], [bend, 2 * bend]]))
    smoother, means, stds, freedom = answer(space, log, prior)
    expected, bars, trace = dense(space, log, prior, smoother.augmented.gains)
    truncated = smoother.augmented.y.stop < len(space.start)
    assert truncated == ("cells" in options)
    assert np.abs((means - expected) / bars).max() < (0.05 if truncated else 1e-5)
    assert stds == pytest.approx(bars, rel=0.05)
    assert extras or freedom == pytest.approx(trace, rel=0.01)


@pytest.mark.parametrize("kind", ["jitter", "scattered", "random", "failure"])
def test_a_simplified_grid_gives_about_the_exact_answer(kind, monkeypatch):
    space, random = rod(10, (0.3, 0.7), (0.1, 0.5, 0.9)), np.random.default_rng(2)
    gaps = {"jitter": random.uniform(0.8, 1.2, 600), "random": random.exponential(1, 600)}
    times = np.cumsum(gaps.get(kind, np.ones(600))) / 200
    log, _ = logged(space, times, 0.1 * (kind != "jitter"))
    if kind == "failure":
        log.readings[300:, 0] = log.readings[100:160] = np.nan
        log = with_readings(log, log.readings)
    prior = Prior(NOISE, np.array([[1, 1], [1e-4, 1e-3], [0.5, 0.05]]))
    exact, expected, bars, _ = answer(space, log, prior)
    monkeypatch.setattr(smoothing, "WORK", 60 * (exact.augmented.size**2 + 200))
    simplified, means, stds, _ = answer(space, log, prior)
    assert exact.exact and not simplified.exact
    assert np.sqrt(np.mean(((means - expected) / bars) ** 2)) < 0.15
    assert np.quantile(np.abs(stds / bars - 1), 0.95) < 0.25


def test_a_long_even_log_takes_few_factorisations():
    space = rod(10, (0.3, 0.7), (0.1, 0.5, 0.9))
    log, truth = logged(space, np.arange(1, 20_001) / 2000)
    log.readings[7000:, 1] = np.nan
    log = with_readings(log, log.readings)
    prior = choose(space, log)
    smoother, means, stds, _ = answer(space, log, prior)
    assert smoother.grid.exact and smoother.grid.size < 50
    assert prior.noise == pytest.approx(NOISE, rel=0.02)
    assert 0.9 < np.mean(np.abs(means - truth) < 1.96 * stds) < 0.999


def test_the_choice_is_free_of_units():
    space, times = rod(10, (0.3, 0.7), (0.1, 0.5, 0.9)), np.arange(1, 101) / 40
    log, _ = logged(space, times)
    _, means, stds, _ = answer(space, log, choose(space, log))
    hour, sizes, kelvin = 3600.0, np.array([1e6, 1e-3, 1]), 1e4
    drive = space.B * sizes / hour
    space = replace(space, A=space.A / hour, rates=space.rates / hour, B=drive)
    log = with_readings(log, log.readings * kelvin, times=times * hour, horizon=10 * hour)
    _, other, other_stds, _ = answer(space, log, choose(space, log))
    assert other * sizes[:2] / kelvin == pytest.approx(means, abs=1e-6)
    assert other_stds * sizes[:2] / kelvin == pytest.approx(stds, rel=1e-4)


@pytest.mark.parametrize("missing", [0, 0.05])
def test_the_offsets_of_many_sensors_give_what_their_own_states_would(missing, monkeypatch):
    space, random = rod(10, (0.3, 0.7), np.linspace(0.05, 0.95, 60)), np.random.default_rng(3)
    bias = random.uniform(0.005, 0.02, 60)
    log, _ = logged(space, np.arange(1, 61) / 30, missing, bias)
    log = with_readings(log, log.readings + bias * random.normal(size=60))
    prior = Prior(NOISE, np.array([[1, 1], [1e-2, 1e-2], [0.5, 0.5]]))
    whole, expected, bars, trace = answer(space, log, prior)
    monkeypatch.setattr(offsets, "_MANY", 0)
    fewer, means, stds, taken = answer(space, log, prior)
    assert fewer.augmented.size < whole.augmented.size - 40
    assert np.abs((means - expected) / bars).max() < 0.2
    assert stds == pytest.approx(bars, rel=0.05) and taken == pytest.approx(trace, rel=0.02)
