"""Calibrate on one run of a heater board, and recover the commands of another from its sensors.

The TCLab board has two heaters and two sensors. The runs were measured by its makers
(github.com/APMonitor/arduino, commit f36e65a, 2_Regression). No geometry is published, so the
board is an insulated unit rod with five parameters. The second run's commands are not used.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fxpod
from common import panels, save, say, start

HEATERS = {"heater 1": 0.3, "heater 2": 0.7}
# The sensors lag, so they say little of the commands in the last half minute.
JUDGED_UNTIL = 570


def read_run(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The seconds, the commands in %, and each sensor's rise above its own first readings."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:3], table[:, 3:5] - table[:3, 3:5].mean(axis=0)


def board_model() -> fxpod.Model:
    def middle(x: np.ndarray) -> np.ndarray:
        return 1.0 * (abs(x[0] - 0.5) < 0.1)

    ends, bridge = fxpod.Parameter("a", 1e-4, 1e-2), fxpod.Parameter("bridge", 1e-4, 1e-2)
    problem = fxpod.Problem(
        mesh.create_unit_interval(MPI.COMM_WORLD, 40),
        a=ends * (lambda x: 1 - middle(x)) + bridge * middle,
        c=fxpod.Parameter("c", 1e-3, 1e-1),
        boundary=[],
    )
    sources = {
        name: fxpod.sources.box([[x - 0.05], [x + 0.05]], fxpod.Parameter(f"gain {k}", 1e-3, 1e-1))
        for k, (name, x) in enumerate(HEATERS.items(), 1)
    }
    return fxpod.build(problem, [[0], [1]], sources, varying=True)


def main(data: Path, folder: Path) -> dict:
    times, commands, rises = read_run(data / "random_a_3s.csv")
    known = dict(zip(HEATERS, commands.T, strict=True))
    tuned = board_model().calibrate(rises, times, known=known)
    for name, entry in tuned.parameters.items():
        say(f"{name} = {entry['value']:.3g} ± {entry['std']:.2g}")
    say(*tuned.warnings)

    figure, (fit, *heaters) = panels(1, 3, 4.2)
    for sensor, fitted in enumerate(tuned.simulate(times, known).T):
        fit.plot(times, rises[:, sensor], f"C{sensor}.", markersize=3, label=f"sensor {sensor + 1}")
        fit.plot(times, fitted, "k", linewidth=1, label=None if sensor == 0 else "model")
    fit.set(title="first run: calibration", xlabel="s", ylabel="rise (K)")
    fit.legend()

    times, commands, rises = read_run(data / "steps_1s.csv")
    strengths = tuned.track(rises, times).strengths
    values, stds = (np.array([strengths[k][key] for k in HEATERS]).T for key in ("value", "std"))
    for k, (name, panel) in enumerate(zip(HEATERS, heaters, strict=True)):
        band = values[:, k] - 1.96 * stds[:, k], values[:, k] + 1.96 * stds[:, k]
        panel.fill_between(times, *band, color=f"C{k}", alpha=0.25, linewidth=0, label="± 1.96 std")
        panel.plot(times, values[:, k], f"C{k}", label="recovered")
        panel.plot(times, commands[:, k], "k--", linewidth=1, label="true")
        panel.set(title=f"second run, blind: {name}", xlabel="s", ylabel="command (%)")
        panel.set_ylim(-60, 200)
        panel.legend(ncols=3, loc="upper center", fontsize="small")
    save(figure, folder / "tclab.png")

    judged = times <= JUDGED_UNTIL
    errors, commands = (values - commands)[judged], commands[judged]
    found = {
        "relative error": np.linalg.norm(errors) / np.linalg.norm(commands),
        "errors of the integrals": errors.sum(axis=0) / commands.sum(axis=0),
        "share within the bars": np.mean(np.abs(errors) <= 1.96 * stds[judged]),
    }
    say(*(f"{key}: {np.round(value, 3)}" for key, value in found.items()))
    return found


if __name__ == "__main__":
    start(main, data="a folder with the runs random_a_3s.csv and steps_1s.csv")
