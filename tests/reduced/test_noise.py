"""One noise model for every method: its forms, errors in proportion, and detection limits."""

import json
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import rod
import watched
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import k0e
from scipy.stats import norm

import fxpod
from cases import BUMPS, noisy, small_model, small_readings
from fxpod import InputError, Noise
from fxpod.cli.main import main
from fxpod.meshes import box_mesh
from fxpod.reduced.statistics.noise import as_gaussian
from fxpod.reduced.statistics.observations import Observations
from fxpod.reduced.statistics.sampling import Sampling
from fxpod.storage import archive

SITE = np.array([83.0, 107])
WELLS = np.array([[x, y] for x in (130, 180, 250, 330) for y in range(30, 180, 23)], float)


def plume():
    """Of a steady unit leak in a uniform flow."""
    dx, dy = (WELLS - SITE).T
    r = np.sqrt(dx**2 + dy**2 * 10 / 3) / 20
    return k0e(r) * np.exp(dx / 20 - r) / (2 * np.pi * 0.1 * 30**0.5)


@cache
def aquifer(basis):
    flow = {"velocity": [0.1, 0], "a": 0, "capacity": 0.3, "dispersivity": (10, 3)}
    ground, inflow = box_mesh([[0, -40], [440, 250]], [88, 72]), [fxpod.Dirichlet("x == 0", 0)]
    problem = fxpod.Problem(ground, T=np.inf, boundary=inflow, **flow)
    return fxpod.build(problem, WELLS, {"leak": fxpod.sources.point(SITE)}, basis=basis)


def sampled(clean, seed, share=0.3):
    spread = np.sqrt(np.log1p(share**2))
    return clean * np.random.default_rng(seed).lognormal(-(spread**2) / 2, spread, clean.shape)


@pytest.mark.parametrize("relative", [0.3, "auto"])
@pytest.mark.parametrize("censored", [0, 1 / 3, 1 / 2])
def test_a_rate_is_unbiased_and_covered(relative, censored):
    limit = np.quantile(plume(), censored) if censored else None
    rates = [
        aquifer("sources")
        .invert(np.maximum(sampled(plume(), seed), limit or 0), noise=Noise(None, relative, limit))
        .strengths["leak"]
        for seed in range(200)
    ]
    assert np.mean([rate["value"] for rate in rates]) == pytest.approx(1, abs=0.03)
    assert 0.9 <= np.mean([watched.scores(rate, 1) < 1.96 for rate in rates]) <= 0.99


def test_locate_takes_it():
    limit = np.quantile(plume(), 1 / 3)
    readings = np.maximum(sampled(plume(), 0, 0.1), limit)
    found = aquifer("adjoint").locate(readings, noise=Noise(None, 0.1, limit))
    assert (
        len(found.positions) == 1 and abs(found.strengths[0] - 1) < 3 * found.strength_std[0] < 0.2
    )
    assert np.linalg.norm([*found.error_budget.values()]) == pytest.approx(found.strength_std[0])


def test_logs_take_it():
    clean = watched.log(heater=watched.wave, sigma=0)
    limit, times, truth = np.quantile(clean, 1 / 3), watched.TIMES, watched.wave(watched.TIMES)
    readings, noise = np.maximum(sampled(clean, 0, 0.1), limit), Noise(None, "auto", limit)
    history = watched.model().track(readings, times, noise=noise)
    assert watched.scores(history.integrals["total"], 2 * np.trapezoid(truth, times)) < 3
    assert np.mean(np.abs(history.total - 2 * truth) < 3 * history.total_std) > 0.95
    assert not history.warnings

    live = watched.model().follow(like=history)
    rows = [live.update(t, row) for t, row in zip(times, readings, strict=True)]
    assert (
        np.mean(
            [abs(row.total - 2 * w) < 3 * row.total_std for row, w in zip(rows, truth, strict=True)]
        )
        > 0.95
    )
    assert not any(row.warnings for row in rows)
    tuned = watched.model(True).calibrate(
        readings, times, known=dict.fromkeys(("flux", "heater"), truth), noise=noise
    )
    assert watched.scores(tuned.parameters["loss"], 2) < 3 and not tuned.warnings


def test_a_steady_rate_in_a_log_is_unbiased():
    clean = watched.log(np.ones_like, sigma=0, capacity=0.1)[100:]
    limit, options = (
        np.quantile(clean, 1 / 3),
        {"initial": "steady", "known": {"heater": 0}, "lam": 1e3},
    )
    logs = (np.maximum(sampled(clean, seed), limit) for seed in range(5))
    noise, times = Noise(1e-3, 0.3, limit), watched.TIMES[100:]
    means = [watched.model().track(log, times, noise=noise, **options).total.mean() for log in logs]
    assert np.mean(means) == pytest.approx(1, abs=0.03)


def test_a_constant_calibration_takes_it():
    readings = sampled(rod.readings(), 0, 0.05)
    tuned = rod.model("a c").calibrate(readings, known=rod.STRENGTHS, noise=Noise(relative=0.05))
    assert np.abs(rod.scores(tuned, rod.TRUTH)).max() < 3
    later = tuned.invert(
        sampled(rod.readings(), 1, 0.05), noise=Noise(relative=0.05), known={"two": 20}
    )
    assert list(later.strengths) == ["one"] and watched.scores(later.strengths["one"], 10) < 3


@given(st.floats(-6, 3.5), st.floats(0.1, 10))
def test_the_gaussian_form_has_the_slope_and_curvature_of_the_likelihood(score, std):
    (value,), (spread,) = as_gaussian(np.array([score * std]), np.zeros(1), np.array([std]))
    below, at, above = norm.logcdf(score - 1e-3 * np.array([-1, 0, 1]))
    assert value / spread**2 == pytest.approx((above - below) / (2e-3 * std), rel=1e-4)
    assert spread**-2 == pytest.approx((2 * at - above - below) / (1e-3 * std) ** 2, rel=1e-3)


@given(st.integers(0, 1000))
def test_whitening_makes_the_errors_white(seed):
    random, sampling = np.random.default_rng(seed), Sampling.of_log(np.eye(3), np.arange(4.0))
    sigma, bias = random.uniform(0.5, 3, (4, 3)), random.uniform(0, 3, 3)
    values = np.where(random.random((4, 3)) < 0.2, np.nan, 0) * [0, 1, 1]
    values[0] = 0
    observations = Observations(values, sampling, Noise(sigma), bias).with_values(values)
    covariance = np.diag(sigma.ravel() ** 2) + np.kron(np.ones((4, 4)), np.diag(bias**2))
    W = observations.whiten(np.eye(12).reshape(12, 4, 3)).T
    assert W @ covariance @ W.T == pytest.approx(observations.level**2 * np.eye(len(W)), abs=1e-9)


def test_the_forms_agree():
    model, readings = rod.model("a").fixed(a=0.6), noisy(rod.readings(), 1e-3)
    each, every = 1e-3 * np.arange(1, 5), np.tile(1e-3 * np.arange(1, 5), 10)
    first, second = (model.invert(readings, noise=x, bias=2 * x) for x in (each, every))
    assert first.strengths == second.strengths
    assert np.linalg.norm([*first.error_budget.values()]) == pytest.approx(first.total_std)
    log, times = watched.log(), watched.TIMES
    first, second = (
        watched.model().track(log, times, noise=x, lam=0.01)
        for x in (each, np.tile(each, (240, 1)))
    )
    assert first.total == pytest.approx(second.total)
    with pytest.raises(InputError, match=r"one per sensor \(4\) or one per reading"):
        model.invert(readings, noise=[1, 2])
    with pytest.raises(InputError, match="must share one"):
        model.invert(readings, bias=np.arange(40))
    with pytest.raises(InputError, match="relative must be"):
        Noise(relative=-1)
    with pytest.raises(InputError, match="no prediction"):
        model.place(2, noise=Noise(relative=0.1))


def test_each_sensor_keeps_its_weight_beside_a_gap():
    log, options = watched.log(), {"noise": 1e-3 * np.arange(1, 5), "lam": 1e-3}
    whole = watched.model().track(log, watched.TIMES, **options)
    log[-1, 0] = np.nan
    gapped = watched.model().track(log, watched.TIMES, **options)
    assert gapped.total[:100] == pytest.approx(whole.total[:100], rel=1e-8)


def test_a_row_with_a_huge_sigma_counts_as_missing():
    log, sigma, tuning = watched.log(), np.full((240, 4), 1e-3), {"lam": 1e-5, "check": False}
    spoiled, gapped = log.copy(), log.copy()
    spoiled[50:53, 0], sigma[50:53, 0], gapped[50:53, 0] = 0.5, 1e4, np.nan
    first = watched.model().track(spoiled, watched.TIMES, noise=sigma, **tuning)
    second = watched.model().track(gapped, watched.TIMES, noise=1e-3, **tuning)
    assert (np.abs(first.total - second.total) < 0.05 * second.total_std).all()


@pytest.mark.parametrize("basis", ["sources", "hybrid"])
def test_known_sources_are_subtracted_and_counted(basis):
    model, readings = small_model(basis), noisy(small_readings(), 1e-5)
    free = small_model("sources").invert(readings)
    found = model.invert(readings, known={"west": free.strengths["west"]["value"]})
    assert found.total == pytest.approx(free.total, rel=0.02) and "west" not in found.strengths
    many = model.invert_many([readings], known={"west": free.strengths["west"]["value"]})
    assert many.total[0] == pytest.approx(found.total)
    if basis == "sources":
        with pytest.raises(InputError, match="none to find"):
            model.invert(readings, known=dict.fromkeys(BUMPS, 1))


def test_locate_leaves_out_a_known_source():
    readings = noisy(plume(), 0.005)
    assert len(aquifer("hybrid").locate(readings, bias=1e-3).positions) == 1
    assert not len(aquifer("hybrid").locate(readings, known={"leak": 1}).positions)


def test_a_cell_under_the_limit_and_the_flags(tmp_path, capsys):
    limit, readings = 0.01, sampled(plume(), 0)
    cells = [f"<{limit}" if value < limit else repr(value) for value in readings.tolist()]
    rows = "".join(f"{x},{y},{cell}\n" for (x, y), cell in zip(WELLS, cells, strict=True))
    (tmp_path / "wells.csv").write_text(f"x,y,value\n{rows}")
    aquifer("sources").save(tmp_path / "m.npz")
    line = (
        f"invert {tmp_path}/m.npz {tmp_path}/wells.csv --relative 0.3 --json --outputs none -o out"
    )
    assert main(line.split()) == 0
    summary = json.loads(capsys.readouterr().out)
    expected = aquifer("sources").invert(np.maximum(readings, limit), noise=Noise(None, 0.3, limit))
    assert summary["total"] == pytest.approx(expected.total) and "<" in rows
    assert summary["error_budget"] == pytest.approx(expected.error_budget)


LOADED = {}


def _in_a_worker(_):
    return LOADED["model"].track(watched.log()[:20], watched.TIMES[:20], lam=1.0).state(0.1).sum()


@pytest.mark.parametrize("stays_open", [True, False], ids=["open", "read at once"])
def test_a_loaded_model_works_in_workers_and_outlives_its_file(stays_open, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_STAYS_OPEN", stays_open)
    watched.model().save(tmp_path / "m.npz")
    monkeypatch.setitem(LOADED, "model", fxpod.load(tmp_path / "m.npz"))
    (tmp_path / "m.npz").unlink()
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    workers = [context.Process(target=lambda: answers.put(_in_a_worker(0))) for _ in range(4)]
    for step in ("start", "join"):
        for worker in workers:
            getattr(worker, step)()
    assert [worker.exitcode for worker in workers] == [0] * 4
    with ThreadPoolExecutor(4) as pool:
        assert len({*pool.map(_in_a_worker, range(4)), *(answers.get() for _ in workers)}) == 1


def test_answers_can_be_sent_between_processes():
    result = small_model("pod").invert(noisy(small_readings(), 1e-4))
    history = watched.model(True).track(watched.log()[:40], watched.TIMES[:40])
    for answer in (result, history):
        assert str(answer) == str(pickle.loads(pickle.dumps(answer)))


def test_a_missing_last_row_leaves_the_earlier_bars_alone():
    log, noise = watched.log(), Noise(1e-3, 0.01)
    whole = watched.model().track(log, watched.TIMES, noise=noise)
    log[-1] = np.nan
    cut = watched.model().track(log, watched.TIMES, noise=noise)
    assert cut.total_std[:200] == pytest.approx(whole.total_std[:200], rel=0.2)
