"""Later answers inherit what a calibration learns of the noise, offsets and the model's error."""

from functools import cache

import numpy as np
import pytest
from watched import SIGMA, TIMES, log, model, scores, wave

import fxpod
from cases import noisy
from fxpod.meshes import box_mesh

KNOWN = {"flux": wave(TIMES), "heater": 0}
PORE_VOLUMES = np.arange(0.04, 5, 0.04)


def outflow(inflow, seed):
    """Of a column in which a fifth of the water is stagnant, from its Laplace transform."""
    t = np.arange(2**14) * 40 / 2**14
    s = 0.3 + 2j * np.pi * np.fft.rfftfreq(len(t), t[1])
    transfer = np.exp((1 - np.sqrt(1 + 0.1 * s * (0.8 + 0.2 / (1 + 0.2 * s)))) / 0.05)
    clean = np.fft.irfft(np.fft.rfft(inflow(t) * np.exp(-0.3 * t)) * transfer) * np.exp(0.3 * t)
    return noisy(np.interp(PORE_VOLUMES, t, clean), 0.002, seed)


@cache
def column():
    """Calibrated, but without stagnant water."""
    dispersion = fxpod.Parameter("a", 0.005, 0.3)
    problem = fxpod.Problem(
        box_mesh([0, 3], 150), a=dispersion, velocity=1, boundary=[fxpod.Dirichlet("left")]
    )
    built = fxpod.build(problem, [[1]], {"in": fxpod.sources.boundary_value("left")}, varying=True)
    return built.calibrate(outflow(np.ones_like, 0), PORE_VOLUMES, known={"in": 1})


@pytest.mark.parametrize("route", ["as it is", "saved", "fixed"])
@pytest.mark.parametrize(
    "inflow", [np.ones_like, lambda t: 1 + 0.5 * np.sin(2 * t)], ids=["constant", "wave"]
)
def test_the_models_error_does_not_pass_for_a_source(inflow, route, tmp_path):
    tuned = column()
    assert "correlated" in tuned.warnings[0]
    if route == "fixed":
        tuned = tuned.fixed(a=tuned.parameters["a"]["value"])
    if route != "as it is":
        tuned.save(tmp_path / "m.npz")
        tuned = fxpod.load(tmp_path / "m.npz")
    history = tuned.track(outflow(inflow, 1), PORE_VOLUMES)
    found, felt = history.strengths["in"], PORE_VOLUMES < 4
    assert np.abs(found["value"] - inflow(PORE_VOLUMES))[felt].max() < 0.15
    assert scores(found, inflow(PORE_VOLUMES))[felt].max() < 3 and np.median(found["std"]) < 0.05
    live = tuned.follow(like=history)
    rows = [live.update(t, [u]) for t, u in zip(PORE_VOLUMES, outflow(inflow, 2), strict=True)]
    assert not any(row.warnings or row.changed for row in rows)


def test_the_offsets_and_the_noise_are_inherited():
    offsets = np.array([0.03, -0.02, 0.04, -0.05])
    tuned = model(True).calibrate(log() + offsets, TIMES, known=KNOWN, bias=0.05)
    history = tuned.track(log(heater=wave, seed=1) + offsets, TIMES)
    assert history.adequate and np.mean(scores(history.strengths["heater"], wave(TIMES)) < 3) > 0.97
    assert tuned.simulate(TIMES, KNOWN) == pytest.approx(log(sigma=0) + offsets, abs=2 * SIGMA)
    latest = tuned.follow(lam=history.prior).update(TIMES[0], log()[0] + offsets)
    assert not latest.warnings


def test_the_same_log_counts_once():
    once = model(True).calibrate(log(), TIMES, known=KNOWN)
    with pytest.warns(fxpod.InversionWarning, match="already calibrated on these readings"):
        twice = once.calibrate(log(), TIMES, known=KNOWN)
    assert twice.parameters == once.parameters == once.track(log(), TIMES).parameters
    other = once.calibrate(log(seed=1), TIMES, known=KNOWN)
    assert other.parameters["loss"]["std"] < 0.9 * once.parameters["loss"]["std"]
