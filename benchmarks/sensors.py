"""Locating point sources against closed forms, and placing sensors against other choices.

PySensors (pip install python-sensors) is used if it is there, and else SciPy's pivoted QR, which
it calls. Times are of the processor.
"""

from harness import box_problem, grid  # isort: skip

import sys
from pathlib import Path
from time import process_time

import numpy as np
import scipy.linalg

import fxpod

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from points import draw, misses, square_model

DRAWS = 30


def spent(work) -> tuple[float, object]:
    began = process_time()
    result = work()
    return process_time() - began, result


def locating() -> None:
    print(f"\nlocate: 128², 36 sensors, 1% noise (not given), {DRAWS} draws of each")
    print("sources  right count  median miss  in 95% ellipse  warned  median s  longest s")
    for count in range(6):
        right, warned, seconds, found_misses = [], [], [], []
        for seed in range(DRAWS):
            places, _, readings, _ = draw(count, 100 + seed)
            model = square_model(128)
            taken, found = spent(lambda: model.locate(readings))  # noqa: B023
            seconds.append(taken)
            warned.append(bool(found.warnings))
            right.append(len(found.positions) == count)
            if count and len(found.positions):
                found_misses.append(misses(found, places)[1:])
        distances, stds = np.hstack(found_misses) if count else np.full((2, 1), np.nan)
        covered = np.mean(stds < 2.448) if count else np.nan
        print(
            f"{count:7}{np.mean(right):13.0%}{np.median(distances):13.4f}{covered:16.0%}"
            f"{np.mean(warned):8.0%}{np.median(seconds):10.2f}{max(seconds):11.2f}",
            flush=True,
        )


def pivoted(matrix: np.ndarray) -> tuple[str, np.ndarray]:
    try:
        from pysensors.optimizers import QR
    except ImportError:
        return "pivoted QR", scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[1]
    return "PySensors", QR().fit(matrix).get_sensors()


def placing() -> None:
    random, problem, candidates = np.random.default_rng(0), box_problem(48), grid(100)
    sources = [fxpod.sources.disc(centre, 0.06) for centre in random.uniform(0.1, 0.9, (15, 2))]
    model = fxpod.build(problem, candidates, sources, basis="sources")
    matrix = np.column_stack([problem.observe(source, candidates) for source in sources])
    (name, pivots), sigma = pivoted(matrix), 0.01 * np.sqrt(np.mean(matrix**2))

    def error(rows: np.ndarray) -> float:
        return sigma * np.linalg.norm(np.linalg.pinv(matrix[rows]))

    print("place: 15 discs, 10⁴ candidates, 1% noise; the strengths' expected error")
    print(f"sensors    place  simulated  {name:>10}     grid   random  seconds")
    for side in (3, 5):
        count, ticks = 5 * side, [(np.arange(n) + 0.5) / n for n in (5, side)]
        nodes = np.reshape(np.meshgrid(*ticks), (2, -1)).T
        # Beyond one sensor per source, PySensors takes the others at random.
        more = (random.choice(pivots[15:], count - 15, replace=False) for _ in range(200))
        theirs = np.median([error(np.append(pivots[:15], each)) for each in more])
        seconds, plan = spent(lambda: model.place(count, noise=sigma))  # noqa: B023
        regular = np.linalg.norm(candidates[:, None] - nodes, axis=2).argmin(axis=0)
        chance = np.median([error(random.choice(10**4, count, replace=False)) for _ in range(200)])
        frames = np.full((500, 10**4), np.nan)
        frames[:, plan.rows] = random.normal(matrix[plan.rows].sum(axis=1), sigma, (500, count))
        results = model.invert_many(frames, lam=0, check=False)
        strengths = np.array([[s["value"] for s in each.strengths.values()] for each in results])
        simulated = np.sqrt(((strengths - 1) ** 2).sum(axis=1).mean())
        print(
            f"{count:7}{plan.errors[-1]:9.4f}{simulated:11.4f}{theirs:12.4f}"
            f"{error(regular):9.3f}{chance:9.3f}{seconds:9.2f}"
        )
    field = fxpod.build(problem, candidates)
    seconds = spent(lambda: field.place(25))[0]
    print(f"25 sensors for a field of {field.modes} modes: {seconds:.2f} s")


if __name__ == "__main__":
    placing()
    locating()
