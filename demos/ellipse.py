"""An ellipse with variable a and c and a warm start, seen by 300 scattered sensors."""

from pathlib import Path

import numpy as np

import fxpod
from common import noisy, save, say, start

GEOMETRY = Path(__file__).parents[1] / "meshes" / "ellipse.geo"


def problem(size: float) -> fxpod.Problem:
    return fxpod.Problem(
        fxpod.read_mesh(GEOMETRY, size=size),
        T=0.2,
        a=lambda x: 1 + 0.5 * np.sin(np.pi * x[0]),
        c=lambda x: 2 * x[1] ** 2,
        initial=lambda x: 0.1 * (1 - x[0] ** 2 - (x[1] / 0.6) ** 2),
    )


def spot(x0: float, y0: float):
    return lambda x: np.exp(-((x[0] - x0) ** 2 + (x[1] - y0) ** 2) / 0.05)


def main(folder: Path) -> float:
    radius, turn = np.random.default_rng(1).uniform(size=(2, 300))
    sensors = (
        np.sqrt(radius)[:, None] * np.c_[np.cos(2 * np.pi * turn), 0.6 * np.sin(2 * np.pi * turn)]
    )
    truth, coarse = spot(0.37, 0.12), problem(0.04)
    readings = noisy(problem(0.02).observe(truth, sensors), 1e-4)

    family = [spot(x, y) for x in np.linspace(-0.6, 0.6, 7) for y in (-0.2, 0, 0.2)]
    result = fxpod.build(coarse, sensors, family, tol=1e-6).invert(readings)

    error = fxpod.ErrorNorms(coarse, truth).l2(result)
    say(f"{result}\nerror     {error:.3f}")
    save(result.plot(truth=truth), folder / "ellipse.png")
    return error


if __name__ == "__main__":
    start(main)
