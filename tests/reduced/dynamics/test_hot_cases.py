"""Histories with laws of u and with varying coefficients, from data that fxpod did not compute."""

from mpi4py import MPI

import black_copper
import numpy as np
import pytest
import quench
import scipy.sparse
from dolfinx import mesh
from scipy.sparse.linalg import cg

import fxpod
from support import reference


def test_the_measured_flux_on_black_copper(tmp_path):
    log = reference("cases/black_copper/Black-Copper_q50_Temp.csv")
    assert black_copper.main(log, tmp_path) <= 0.035
    assert (tmp_path / "black_copper.png").exists()


def test_a_quench_of_carbon_steel(tmp_path):
    found = quench.main(tmp_path)
    assert found["error"] <= 0.03
    assert found["h at 600"] == pytest.approx(600, rel=0.05)
    assert min(found["covered"], found["h covered"]) > 0.9
    assert found["warnings"] == []
    assert "The transfer coefficients" in (tmp_path / "quench/out/report.html").read_text("utf-8")


def test_a_board_whose_fan_changes_speed():
    size, cells = np.array([0.06, 0.04, 0.004]), (30, 20, 4)
    chips = {
        "cpu": [[0.01, 0.01, 0], [0.02, 0.02, 0.004]],
        "gpu": [[0.04, 0.02, 0], [0.05, 0.03, 0.004]],
    }
    spots = [(7, 7, 1), (22, 12, 1), (15, 3, 2), (3, 16, 2)]
    times = np.arange(0, 601, 6.0)
    speed = np.interp(times, [0, 240, 252, 450, 462], [25, 25, 60, 60, 40])
    powers = np.array(
        [2 + np.sin(times / 90), np.interp(times, [0, 150, 400, 600], [1, 3, 3, 1.5])]
    )

    # Finite volumes, and the trapezoidal rule with four steps to a row.
    steps, index = size / cells, np.indices(cells).reshape(3, -1)
    conduction = scipy.sparse.csr_array((1, 1))
    for count, step in zip(cells, steps, strict=True):
        slope = scipy.sparse.csr_array(np.diff(np.eye(count), axis=0) / step)
        conduction = scipy.sparse.kronsum(30 * slope.T @ slope, conduction, "csr")
    centres = (index.T + 0.5) * steps
    loads = np.array([((low < centres) & (centres < high)).all(1) for low, high in chips.values()])
    top, rises = (index[2] == cells[2] - 1) / steps[2], [np.zeros(len(centres))]
    for t in np.arange(0.75, 600, 1.5):
        cooling = top / (1 / np.interp(t, times, speed) + steps[2] / 60)
        matrix = conduction + scipy.sparse.diags_array(cooling + 2e6 / 0.75)
        heat = [np.interp(t, times, power) / 4e-7 for power in powers] @ loads
        middle = cg(matrix, 2e6 / 0.75 * rises[-1] + heat, rises[-1], rtol=1e-7)[0]
        rises.append(2 * middle - rises[-1])
    rows = np.ravel_multi_index(np.transpose(spots), cells)
    readings = 22 + np.array(rises)[::4, rows] + np.random.default_rng(0).normal(0, 0.03, (101, 4))

    board = mesh.create_box(MPI.COMM_SELF, [0 * size, size], (18, 12, 1), mesh.CellType.hexahedron)
    cooled = fxpod.Robin("z == 0.004", fxpod.Signal("fan", 5, 80), 22)
    problem = fxpod.Problem(board, a=30, capacity=2e6, initial=22, boundary=[cooled])
    sources = {name: fxpod.sources.box(corners, 1 / 4e-7) for name, corners in chips.items()}
    model = fxpod.build(problem, centres[rows], sources, varying=True)
    assert model.info()["error"] <= 1e-3
    history = model.track(readings, times, known={"fan": speed})
    for found, power in zip(history.strengths.values(), powers, strict=True):
        assert np.linalg.norm(found["value"] - power) < 0.05 * np.linalg.norm(power)
    parts = history.contribution("cpu") + history.contribution("gpu")
    assert parts + 22 == pytest.approx(history.predicted, abs=0.01)
    with pytest.raises(fxpod.InputError, match="'fan' is 90 at t = 0, outside its range, 5 to 80"):
        model.track(readings, times, known={"fan": 90})


def test_a_constant_leak_in_a_flow_that_varies():
    def travelled(t):
        return t + 0.3 * (1 - np.cos(t / 10)) * 10

    times, wells = np.arange(0, 161, 2.0), np.array([12.0, 25, 40])
    # Each puff is a Gaussian that has travelled, and spread in proportion.
    released = times[1:, None, None] * (np.arange(2000) + 0.5) / 2000
    way = travelled(times[1:, None, None]) - travelled(released)
    puffs = np.exp(-((wells[:, None] - way) ** 2) / (4 * 2 * way)) / np.sqrt(4 * np.pi * 2 * way)
    readings = np.vstack([0 * wells, 5 * times[1:, None] * puffs.mean(axis=2)])
    readings += np.random.default_rng(0).normal(0, 0.02, readings.shape)

    river = mesh.create_interval(MPI.COMM_SELF, 120, [-30, 90])
    flow = {"velocity": [fxpod.Signal("flow", 0.7, 1.3)], "dispersivity": 2}
    problem = fxpod.Problem(river, a=0, boundary=[fxpod.Dirichlet("x == -30")], **flow)
    model = fxpod.build(problem, wells[:, None], {"leak": fxpod.sources.point([0])}, varying=True)
    history = model.track(readings, times, known={"flow": 1 + 0.3 * np.sin(times / 10)})
    assert history.strengths["leak"]["value"] == pytest.approx(5, rel=0.05)
    assert history.warnings == []
