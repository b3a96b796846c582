"""A model's error must not pass for a source, nor for noise."""

import numpy as np
import pytest

import fxpod
from cases import noisy
from fxpod.meshes import box_mesh

SQUARE = [[0, 0], [1, 1]]


@pytest.mark.parametrize("seed", [4, 10])
def test_a_varied_aquifer_gives_no_further_pump_without_a_warning(seed):
    random = np.random.default_rng(seed)
    wells = random.uniform(0.08, 0.92, (20, 2))
    model = fxpod.build(fxpod.Problem(box_mesh(SQUARE, 40), T=np.inf), wells)
    for spread in (0.15, 0.3, 0.6, 1):
        waves, phases = random.normal(0, 5, (30, 2)), random.uniform(0, 7, (30, 1))

        def a(x, size=spread / 15**0.5, waves=waves, phases=phases):
            return np.exp(size * np.cos(waves @ x[:2] + phases).sum(axis=0))

        pump = fxpod.sources.point(random.uniform(0.3, 0.7, 2), -1)
        heads = fxpod.Problem(box_mesh(SQUARE, 64), T=np.inf, a=a).observe(pump, wells)
        found = model.locate(heads + 0.005 * np.sqrt(np.mean(heads**2)) * random.normal(size=20))
        assert len(found.positions) == 1 or found.warnings


def test_a_pulse_is_no_constant_source():
    wells = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2))
    sensors, times = np.tile(wells, (16, 1)), np.repeat(np.linspace(0.02, 0.32, 16), 6)
    problem, spill = fxpod.Problem(box_mesh(SQUARE, 24)), fxpod.sources.point([0.4, 0.6])
    on, off = (problem.observe(spill, sensors, np.maximum(times - t, 1e-9)) for t in (0.07, 0.15))
    found = fxpod.build(problem, sensors, times=times).locate(noisy(on - off, 1e-4))
    assert found.adequate is False and "% of the signal" in found.warnings[0]
