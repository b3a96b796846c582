"""Each starter, run as its message says, gives its truth within the error bars."""

import json
import shlex

import numpy as np
import pytest

import fxpod
from fxpod.cli.main import main


@pytest.fixture
def run(tmp_path, capsys):
    def commands(kind):
        folder = tmp_path / "my starter"
        assert main(["example", str(folder), "--kind", kind]) == 0
        for line in capsys.readouterr().out.splitlines():
            if line.startswith("  fxpod "):
                assert main(shlex.split(line)[1:]) == 0
        assert (folder / "out/report.html").exists()
        return folder

    return commands


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_constant(run):
    summary = json.loads((run("constant") / "out/summary.json").read_text())
    assert abs(summary["total"] - np.pi / 100) < summary["total_std"] < 0.004
    assert (summary["adequate"], summary["warnings"]) == (True, [])


def test_logger(run, capsys):
    folder = run("logger")
    assert "warning" not in capsys.readouterr().err
    for name, truth in {"k": 180, "loss": 4000}.items():
        found = fxpod.load(folder / "tuned.npz").parameters[name]
        assert abs(found["value"] - truth) < 3 * found["std"] < 0.01 * truth
    history, truth = table(folder / "out/history.csv"), table(folder / "truth.csv")["heater"]
    errors = history["heater"] - truth
    assert np.linalg.norm(errors) < 0.04 * np.linalg.norm(truth)
    assert np.mean(np.abs(errors) < 1.96 * history["heater_std"]) > 0.9


def test_leak(run, capsys):
    folder = run("leak")
    assert "warning" not in capsys.readouterr().err
    wells = table(folder / "wells.csv")
    found = fxpod.load(folder / "model.npz").locate(wells["value"], noise=0.02)
    miss = found.positions[0] - [63, 12]
    assert len(found.positions) == 1
    assert miss @ np.linalg.solve(found.covariances[0], miss) < 6
    assert abs(found.strengths[0] - 50) < 3 * found.strength_std[0] < 1


def test_board(run, capsys):
    folder = run("board")
    assert "warning" not in capsys.readouterr().err
    for name, truth in {"paste": 5000, "tau": 3}.items():
        found = fxpod.load(folder / "tuned.npz").parameters[name]
        assert found["value"] == pytest.approx(truth, rel=0.05)
    history, truth = table(folder / "out/history.csv"), table(folder / "truth.csv")
    for name in ("cpu_junction", "gpu_junction"):
        errors = history[name] - truth[name]
        assert np.sqrt(np.mean(errors**2)) < 0.02 * np.ptp(truth[name])
        assert np.mean(np.abs(errors) < 1.96 * history[f"{name}_std"]) > 0.9
