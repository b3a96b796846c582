"""Where and when: plumes in closed form, in a site of 400 m with 12 wells that are read 50 times.

The noise is 1% of the largest reading, and is not given. Usage: releases.py [DRAWS [CELLS]]
"""

import sys
import time
import warnings
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fxpod

History = Callable[[np.ndarray], np.ndarray]

SPEED, ALONG, ACROSS = 0.4, 10, 4
TIMES = np.arange(1, 51) * 25.0
WELLS = np.mgrid[170:331:80, 125:276:50].reshape(2, -1).T
WELLS = WELLS + np.random.default_rng(0).uniform(-15, 15, WELLS.shape)
_STEP = 0.5


def site(cells: int, speed: object = SPEED, **options: object) -> fxpod.Model:
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [400, 400]], [cells, cells])
    a = np.diag([ALONG * SPEED, ACROSS * SPEED])
    inflow = [fxpod.Dirichlet("x == 0", 0)]
    problem = fxpod.Problem(square, a=a, velocity=[speed, 0], boundary=inflow)
    return fxpod.build(problem, WELLS, varying=True, **{"tol": 1e-2, "modes": 4} | options)


def plume(place: np.ndarray, history: History, speed: float = SPEED) -> np.ndarray:
    """In the whole plane: a history's convolution with the drifting Gaussian of a puff."""
    ages = np.arange(_STEP / 2, TIMES[-1], _STEP)[:, None]
    (x, y), spread = (WELLS - place).T, 4 * SPEED * ages
    puff = np.exp(-((x - speed * ages) ** 2 / ALONG + y**2 / ACROSS) / spread)
    starts = TIMES[:, None] - ages.T
    return (
        _STEP
        * (history(starts) * (starts > 0))
        @ (puff / spread)
        / (np.pi * (ALONG * ACROSS) ** 0.5)
    )


def release(random: np.random.Generator) -> tuple[np.ndarray, History]:
    """A smooth pulse, upstream of the wells."""
    middle, width, rate = random.uniform([250, 80, 0.5], [500, 160, 1])
    place = random.uniform([60, 130], [140, 270])
    return place, lambda t: rate * np.exp(-(((t - middle) / width) ** 2))


def drawn(count: int, random: np.random.Generator) -> tuple[list, np.ndarray]:
    """Sources that lie at least 50 m apart across the flow, and their noisy log."""
    sources = [release(random) for _ in range(count)]
    if count > 1 and np.diff(np.sort([place[1] for place, _ in sources])).min() < 50:
        return drawn(count, random)
    clean = sum((plume(*source) for source in sources), np.zeros((len(TIMES), len(WELLS))))
    return sources, clean + random.normal(0, 0.01 * (clean.max() or 1), clean.shape)


def judged(found: fxpod.Location, place: np.ndarray, history: History) -> dict[str, float]:
    """For the nearest source that was found. The last 400 days have not reached the wells."""
    k = np.linalg.norm(found.positions - place, axis=1).argmin()
    gap, truth, seen = found.positions[k] - place, history(found.times), found.times <= 850
    errors = found.histories[k]["value"] - truth
    mass = history(np.arange(0.5, TIMES[-1])).sum()
    return {
        "miss": np.linalg.norm(gap),
        "history": np.linalg.norm(errors[seen]) / np.linalg.norm(truth[seen]),
        "whole history": np.linalg.norm(errors) / np.linalg.norm(truth),
        "mass": abs(found.strengths[k] / mass - 1),
        "its std": found.strength_std[k] / mass,
        "in ellipse": gap @ np.linalg.solve(found.covariances[k], gap) < 5.99,
        "in band": np.mean(np.abs(errors) < 1.96 * found.histories[k]["std"]),
    }


def main(draws: int = 30, cells: int = 100) -> None:
    model = site(cells)
    for count in range(4):
        rows, outcomes = [], []
        for draw in range(draws):
            sources, log = drawn(count, np.random.default_rng([count, draw]))
            start = time.process_time()
            found = model.locate(log, TIMES)
            is_right = len(found.positions) == count
            outcomes.append((is_right, bool(found.warnings), time.process_time() - start))
            rows += [judged(found, *source) for source in sources * is_right]
        print(
            "{} sources: right {:.0%}, warned {:.0%}, {:.2f} s".format(count, *np.mean(outcomes, 0))
        )
        for key in rows[0] if rows else ():
            middle = np.mean if key.startswith("in ") else np.median
            print(f"  {key:15}{middle([row[key] for row in rows]):.3g}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fxpod.InversionWarning)
    main(*map(int, sys.argv[1:]))
