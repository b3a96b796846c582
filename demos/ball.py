"""A hot spot inside a ball, found from 200 sensors with no training set."""

from pathlib import Path

import numpy as np

import fxpod
from common import noisy, save, say, start

GEOMETRY = Path(__file__).parents[1] / "meshes" / "ball.geo"
CENTRE = np.array([0.3, -0.2, 0.25])


def truth(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x.T - CENTRE) ** 2).sum(axis=1) / 0.1)


def main(folder: Path, size: float = 0.1) -> float:
    points = np.random.default_rng(1).uniform(-1, 1, (600, 3))
    sensors = points[np.linalg.norm(points, axis=1) < 0.9][:200]
    fine, coarse = (
        fxpod.Problem(fxpod.read_mesh(GEOMETRY, size=h), T=0.5) for h in (0.7 * size, size)
    )
    readings = noisy(fine.observe(truth, sensors), 2e-4)

    result = fxpod.build(coarse, sensors).invert(readings, noise=2e-4)

    miss = np.linalg.norm(result.points[result.source.argmax()] - CENTRE)
    say(f"{result}\nthe true total is {(0.1 * np.pi) ** 1.5:.4f}; the peak is off by {miss:.2f}")
    save(result.plot(truth=truth), folder / "ball.png")
    return miss


if __name__ == "__main__":
    start(main)
