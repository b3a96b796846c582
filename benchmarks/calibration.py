"""A calibration of four parameters, against SciPy's least_squares around full-order solves."""

import sys
from time import process_time

from harness import row

import numpy as np
from scipy.optimize import least_squares

import fxpod
from fxpod.meshes import box_mesh

RANGES = {"left": (0.1, 10), "right": (0.1, 10), "c": (0.3, 30), "transfer": (0.5, 50)}
TRUTH = {"left": 0.4, "right": 2.5, "c": 6.0, "transfer": 2.0}
SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
HEATER = fxpod.sources.disc([0.45, 0.55], 0.15)
STEPS, NOISE = 200, 1e-3


def plate(cells: int) -> fxpod.Problem:
    left, right, c, transfer = (fxpod.Parameter(name, *ends) for name, ends in RANGES.items())
    return fxpod.Problem(
        box_mesh([[0, 0], [1, 1]], cells),
        dt=1 / STEPS,
        a=left * (lambda x: 1.0 * (x[0] < 0.5)) + right * (lambda x: 1.0 * (x[0] >= 0.5)),
        c=c,
        boundary=[fxpod.Robin("all", transfer, 0)],
    )


def against_least_squares(cells: int, alone: str = "≥ 200", with_build: str = "≥ 3") -> None:
    """Both fit the same log of a heater that is switched on. Times are those of the processor."""
    problem, times = plate(cells), np.arange(1, STEPS + 1) / STEPS
    rows = np.tile(SENSORS, (STEPS, 1)), np.repeat(times, len(SENSORS))

    def full_order(logs: np.ndarray) -> np.ndarray:
        values = dict(zip(RANGES, np.exp(logs), strict=True))
        return problem.observe(HEATER, *rows, parameters=values)

    clean = full_order(np.log([*TRUTH.values()]))
    readings = clean + NOISE * clean.max() * np.random.default_rng(1).normal(size=len(clean))

    began = process_time()
    model = fxpod.build(problem, rows[0], {"heater": HEATER}, times=rows[1])
    build, ours = process_time() - began, np.inf
    for _ in range(3):
        began = process_time()
        tuned = model.calibrate(readings, known={"heater": 1})
        ours = min(ours, process_time() - began)

    # One start in the middle of the ranges, and only as precise as the noise makes worthwhile.
    ends, began = np.log([*RANGES.values()]).T, process_time()
    found = least_squares(
        lambda logs: (full_order(logs) - readings) / clean.max(),
        ends.mean(axis=0).round(6),
        bounds=ends,
        ftol=1e-3,
    )
    theirs, solves = process_time() - began, found.nfev + len(RANGES) * found.njev
    for name, value in zip(RANGES, np.exp(found.x), strict=True):
        if abs(tuned.parameters[name]["value"] / value - 1) > 0.01:
            raise RuntimeError(f"the fits differ: {tuned.parameters} and {np.exp(found.x)}")
    label, detail = f"4 parameters, {cells}²: least_squares /", f"{theirs:.1f} s ({solves} solves)"
    row(f"{label} calibrate", theirs / ours, alone, f"{detail} / {ours:.3f} s")
    both = build + ours
    row(f"{label} build and calibrate", theirs / both, with_build, f"{detail} / {both:.1f} s")


if __name__ == "__main__":
    against_least_squares(int(sys.argv[1]) if sys.argv[1:] else 256)
