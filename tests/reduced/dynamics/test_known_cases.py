"""Histories on cases from the literature, with readings from closed forms or a finer mesh."""

import re
from functools import cache

from mpi4py import MPI

import chip
import numpy as np
import pytest

import fxpod
from fxpod.meshes import box_mesh
from support import reference


@cache
def slab(cells=50, dt=None):
    domain = box_mesh([0, 1], cells, MPI.COMM_SELF)
    problem = fxpod.Problem(domain, dt=dt, boundary=[fxpod.Neumann("all")])
    return fxpod.build(problem, [[1.0]], {"q": fxpod.sources.boundary_flux("left")}, varying=True)


def far_face(times, flux):
    """Of the insulated unit slab, for a flux that is linear between even rows and 0 at t = 0."""
    n = np.arange(1, 200)[:, None]
    decayed = (-1.0) ** n * np.expm1(-((n * np.pi) ** 2) * times) / (n * np.pi) ** 4
    ramp = times**2 / 2 - times / 6 + 2 * decayed.sum(axis=0)
    return np.convolve(np.diff(flux, 2, prepend=[0, 0]) / times[0], ramp)[: len(times)]


def slab_error(shape, gap, draws, **options):
    times = gap * np.arange(1, round(1.8 / gap) + 1)
    triangle, pulse = np.maximum(0.6 - abs(times - 0.84), 0), 0.6 * (abs(times - 0.77) < 0.295)
    flux, random, errors = (
        {"triangle": triangle, "pulse": pulse}[shape],
        np.random.default_rng(0),
        [],
    )
    for noise in 0.0017 * random.normal(size=(draws, len(times))):
        found = slab().track(far_face(times, flux) + noise, times, **options).strengths["q"]
        errors.append(np.sqrt(np.mean((found["value"] - flux)[times < 1.561] ** 2)))
    return np.mean(errors)


@pytest.mark.parametrize(
    ("shape", "gap", "beck"),
    [("triangle", 0.06, 0.021), ("triangle", 0.01, 0.015), ("pulse", 0.06, 0.081)],
)
def test_the_slab_untuned_is_as_good_as_becks_method_at_its_best(shape, gap, beck):
    assert slab_error(shape, gap, 30) <= beck


def test_the_report_says_from_when_the_sensor_has_felt_nothing():
    times = 0.01 * np.arange(1, 101)
    readings = far_face(times, np.ones(100)) + 1e-3 * np.random.default_rng(0).normal(size=100)
    assumed = slab().track(readings, times).summary()["error_bars_assume"][0]
    since = float(re.search(r"go on as before after t = ([\d.]+),", assumed)[1])
    # That is when a unit step would just have moved the far face by three times the noise.
    felt = times[np.argmax(far_face(times, np.ones(100)) > 3e-3)]
    assert 0.7 * felt < 1 - since < felt


def test_sharp_beats_smooth_on_the_pulse():
    assert slab_error("pulse", 0.06, 10, sharp=True) < slab_error("pulse", 0.06, 10) / 2


@pytest.mark.parametrize(("cells", "dt", "cause"), [(2, None, "mesh"), (50, 0.04, "time step")])
def test_the_bars_reach_the_truth_on_a_coarse_model(cells, dt, cause):
    times = 0.04 * np.arange(1, 61)
    flux = np.sin(3 * times) ** 2
    readings = far_face(times, flux) + 1e-4 * np.random.default_rng(0).normal(size=60)
    found = slab(cells, dt).track(readings, times)
    assert f"the {cause}'s error" in found.summary()["error_bars_include"]
    assert np.abs(found.total - flux).mean() > 0.02
    assert np.mean(np.abs(found.total - flux) < 1.96 * found.total_std) > 0.9
    live = slab(cells, dt).follow(noise=found.noise, lam=found.lam)
    rows = [live.update(t, reading) for t, reading in zip(times, readings, strict=True)]
    assert (
        np.mean(
            [abs(row.total - q) < 1.96 * row.total_std for row, q in zip(rows, flux, strict=True)]
        )
        > 0.9
    )


def test_skaggs_and_kabalas_release_from_one_snapshot():
    def release(t):
        peaks = ((1, 130, 50), (0.3, 150, 200), (0.5, 190, 98))
        return sum(height * np.exp(-((t - at) ** 2) / width) for height, at, width in peaks)

    x, ages = np.c_[[0.01, 25.05, *range(50, 251, 10), 275, 300]], np.arange(0.05, 300, 0.1)
    kernel = x / np.sqrt(4 * np.pi * ages**3) * np.exp(-((x - ages) ** 2) / (4 * ages))
    plume = 0.1 * kernel @ release(300 - ages)
    domain, ends = box_mesh([0, 450], 900, MPI.COMM_SELF), [fxpod.Dirichlet("left")]
    problem = fxpod.Problem(domain, velocity=[1.0], boundary=[*ends, fxpod.Neumann("right")])
    model = fxpod.build(problem, x, {"c": fxpod.sources.boundary_value("left")}, varying=True)
    times, readings, errors = np.arange(0, 301, 3.0), np.full((101, len(x)), np.nan), []
    for noise in 1e-3 * np.random.default_rng(0).normal(size=(30, len(x))):
        readings[-1] = plume + noise
        found = model.track(readings, times, bounds=(0, None)).strengths["c"]["value"]
        errors.append(np.linalg.norm(found - release(times)) / np.linalg.norm(release(times)))
    assert np.median(errors) <= 0.25


def test_the_thirty_blocks_of_a_processor():
    data = reference("cases/hotspot_ev6")
    blocks, trace = chip.read_case(data)[0], np.genfromtxt(data / "gcc.ptrace", names=True)
    spare = [[x, y] for x in (2, 6, 10, 14) for y in (2, 7)] + [[2, 15], [14, 15]]
    sensors = np.vstack([[box.mean(axis=0) for box in blocks.values()], np.array(spare) / 1e3])

    def problem(cells):
        die = box_mesh([[0, 0], [chip.SIDE] * 2], cells, MPI.COMM_SELF)
        start, edges = chip.EQUATION["ambient"], [fxpod.Neumann("all")]
        return fxpod.Problem(die, capacity=262.5, initial=start, boundary=edges, **chip.EQUATION)

    # The die's time constant is 3 ms, and so is the trace's spacing here.
    times, parts = np.arange(1, 301) / 1e3, {k: fxpod.sources.box(v) for k, v in blocks.items()}
    watts = {name: np.interp(times, times[2::3], trace[name]) for name in blocks}
    densities = {name: watts[name] / np.ptp(box, axis=0).prod() for name, box in blocks.items()}
    hottest = [[x / 1e4, chip.SIDE] for x in range(95, 111)]
    fine = fxpod.build(problem(96), np.vstack([sensors, hottest]), parts, varying=True, tol=1e-3)
    readings, edge = np.hsplit(fine.simulate(times, densities), [len(sensors)])
    readings += 0.05 * np.random.default_rng(0).normal(size=readings.shape)
    history = fxpod.build(problem(48), sensors, parts, varying=True, tol=1e-3).track(
        readings, times
    )
    total, rise = sum(watts.values()), edge.max() - chip.EQUATION["ambient"]
    assert np.linalg.norm(history.total - total) < 0.03 * np.linalg.norm(total)
    assert history.summary()["peak"]["value"] == pytest.approx(edge.max(), abs=0.03 * rise)
