"""Further errors in the error bars, and the sensors' offsets."""

from functools import cache

import numpy as np
import pytest

import fxpod
from cases import BUMPS, noisy, scattered, small_model, small_readings, unit_mesh
from fxpod import InputError
from fxpod.model import data_of
from fxpod.reduced.static.batch import Batch
from fxpod.reduced.static.inverter import Inverter
from fxpod.reduced.static.options import Request
from fxpod.reduced.statistics.budget import Cause, ErrorTerm


def test_an_error_term_reaches_every_error_bar():
    model = small_model("sources", estimate_errors=False)
    clean = small_readings()
    inverter = Inverter(data_of(model), lambda _: [ErrorTerm(Cause.MESH, 0.1 * clean[None])])
    result = fxpod.Result(inverter.invert(noisy(clean, 1e-6), Request()))
    assert result.total_std == pytest.approx(0.1 * result.total, rel=0.05)
    assert result.strengths["west"]["std"] == pytest.approx(0.2, rel=0.05)
    assert result.std.max() == pytest.approx(0.1 * result.source.max(), rel=0.05)
    assert result.samples(500, 0).std(axis=0).max() == pytest.approx(result.std.max(), rel=0.15)
    assert "the mesh's error" in " ".join(str(result).split())
    assert result.error_budget["mesh"] == pytest.approx(0.1 * result.total, rel=0.05)
    assert result.parameters == {}


@cache
def logged(places, moments):
    problem = fxpod.Problem(unit_mesh(2, 12))
    sensors = np.tile(scattered(places), (moments, 1))
    times = np.repeat(np.linspace(0.2, 0.01, moments), places)
    # The readings come from the same mesh, so that the offsets are the only error.
    model = fxpod.build(
        problem, sensors, BUMPS, times=times, basis="sources", estimate_errors=False
    )
    return model, problem.observe(BUMPS["west"], sensors, times)


@pytest.mark.parametrize("noise", [None, 1e-4])
@pytest.mark.parametrize(("places", "moments"), [(40, 1), (8, 12)])
def test_offsets_are_covered_and_raise_no_alarm(places, moments, noise):
    model, clean = logged(places, moments)
    offsets = noisy(np.zeros(places), 1e-3, seed=1, draws=200)
    frames = noisy(clean, 1e-4, draws=200) + np.tile(offsets, moments)
    batch = Batch(Inverter(data_of(model)), frames, Request(noise=noise, bias=1e-3))
    results = fxpod.Results(batch)
    rows = [result.strengths["west"] for result in results]
    scores = np.array([(row["value"] - 1) / row["std"] for row in rows])
    assert 0.9 <= np.mean(np.abs(scores) <= 1.96) <= 0.99
    assert scores.std() > 1 / 1.5
    assert results.adequate.count(False) <= 6
    assert results.total == pytest.approx([result.total for result in results])


def test_a_bad_bias_is_refused():
    with pytest.raises(InputError, match="bias must be a positive"):
        Inverter(data_of(small_model("sources"))).invert(small_readings(), Request(bias=-1))
