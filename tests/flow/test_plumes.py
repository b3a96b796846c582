"""Flow against closed forms, another solver's plume and a measured column."""

import math

import aquifer
import numpy as np
import pytest
from scipy.special import erfc, erfcx, k0e

import fxpod
from fxpod import Dirichlet, Parameter, Problem, sources
from fxpod.meshes import box_mesh
from support import ROOT, reference


def ogata_banks(x, t, a):
    """Behind a value of 1 at x = 0, with a velocity of 1."""
    ahead, behind = (x - t) / np.sqrt(4 * a * t), (x + t) / np.sqrt(4 * a * t)
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("a", "degree", "cells", "order"), [(1e-2, 1, 100, 2), (1e-3, 1, 100, 1.5), (1e-3, 2, 50, 2.5)]
)
def test_ogata_and_banks(a, degree, cells, order):
    """Where cells need upwinding, as for a = 1e-3, theory gives the order degree + ½."""
    x, errors = np.linspace(0.003, 0.8, 200), []
    for count in (cells, 2 * cells):
        line, inlet = box_mesh([[0], [1]], count), [Dirichlet("left", 1)]
        problem = Problem(line, T=0.5, a=a, velocity=1, boundary=inlet, degree=degree)
        errors.append(np.abs(problem.observe(0, x[:, None]) - ogata_banks(x, 0.5, a)).max())
    assert errors[1] < 0.01
    assert math.log2(errors[0] / errors[1]) > order - 0.2


def test_a_point_source_in_oblique_flow():
    along, across, speed = 0.1, 0.01, 2.0
    turn = np.array([[math.cos(0.6), math.sin(0.6)], [-math.sin(0.6), math.cos(0.6)]])
    leak = np.array([-0.5, 0]) @ turn

    def exact(x):
        s, n = turn @ (x[:2].T - leak).T
        far = np.sqrt(s**2 + along / across * n**2) / (2 * along)
        peak = 2 * math.pi * speed * math.sqrt(along * across)
        return np.exp(s / (2 * along) - far) * k0e(far) / peak

    wells = np.array([[s, n] for s in np.linspace(0, 0.8, 9) for n in (-0.1, 0, 0.05, 0.2)]) @ turn
    errors = []
    for size in (0.04, 0.02):
        problem = Problem(
            fxpod.read_mesh(ROOT / "meshes/disk.geo", size=size),
            T=math.inf,
            a=0,
            velocity=speed * turn[0],
            dispersivity=(along, across),
            boundary=[Dirichlet("all", exact)],
        )
        found = problem.observe(sources.point(leak), wells)
        errors.append(np.abs(found - exact(wells.T)).max() / exact(wells.T).max())
    assert errors[1] < 0.01
    assert errors[0] > 3 * errors[1]


def test_the_rate_of_mt3dms_plume():
    table = np.loadtxt(reference("cases/mt3dms_plume/MT3D001.OBS"), skiprows=2)
    days, readings = table[:, 1], table[:, 3:].T
    cells = np.repeat([[20, 0], [0, 20], [150, 0]], len(days), axis=0)
    porosity, thickness = 0.3, 10
    problem = Problem(
        box_mesh([[-100, -90], [300, 90]], [40, 18]),
        degree=2,
        a=0,
        capacity=porosity,
        velocity=[porosity / 3, 0],
        dispersivity=(10, 3),
        boundary=[Dirichlet("left")],
    )
    leak = {"leak": sources.point((0, 0), 1 / thickness)}
    model = fxpod.build(problem, cells, leak, times=np.tile(days, 3), basis="sources")
    rate = model.invert(readings.ravel(), check=False).strengths["leak"]
    assert rate["value"] == pytest.approx(1000, rel=0.08)


def test_the_inflow_of_the_tritium_column():
    path = reference("cases/tritium_column/tritium_pulse.csv")
    measured, outflow = np.loadtxt(path, delimiter=",", skiprows=1).T
    end = 3.102
    # The inflow brings a concentration with it: Danckwerts's condition.
    problem = Problem(
        box_mesh([[0], [1]], 60),
        a=Parameter("a", 0.01, 0.3),
        velocity=1,
        boundary=[fxpod.Robin("left", 1)],
    )
    model = fxpod.build(problem, [[1]], {"inflow": sources.boundary_flux("left")}, varying=True)
    rising = measured < end
    tuned = model.calibrate(outflow[rising, None], measured[rising], known={"inflow": 1})
    assert tuned.parameters["a"]["value"] == pytest.approx(0.043, rel=0.2)

    times = np.union1d(measured, np.arange(0.05, measured[-1], 0.05).round(3))
    readings = np.full((len(times), 1), np.nan)
    readings[np.searchsorted(times, measured), 0] = outflow
    inflow = tuned.track(readings, times).strengths["inflow"]["value"]
    # What entered in the last pore volume has not come out.
    t = np.linspace(0, measured[-1] - 1, 2000)
    found = np.interp(t, times, inflow)
    assert relative(found, 1.0 * (t < end)) <= 0.15
    assert found.mean() * t[-1] == pytest.approx(end, rel=0.03)


@pytest.mark.filterwarnings("error:the flow enters")
def test_the_demo_says_who_leaked_when_and_how_much(tmp_path):
    found = aquifer.main(tmp_path, cells=24)
    for name in ("depot", "landfill"):
        begin, end, rate = aquifer.LEAKS[name]
        assert found[name][:2] == pytest.approx((begin, end), abs=0.4)
        assert found[name][2] == pytest.approx(rate * (end - begin), rel=0.1)
    assert found["tannery"][2] < 30
    assert (tmp_path / "aquifer.png").exists()
