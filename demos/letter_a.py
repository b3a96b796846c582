"""Recover the paper's letter A from 10,000 noisy sensors, with a POD basis of A to O."""

from pathlib import Path
from time import perf_counter

import numpy as np
from scipy.interpolate import LinearNDInterpolator

import fxpod
from common import clean_readings, grid, letter, letter_model, noisy, save, say, square, start


def main(folder: Path) -> float:
    readings = noisy(clean_readings(letter("A")))

    began = perf_counter()
    model = letter_model()
    built = perf_counter()
    for _ in range(1000):
        result = model.invert(readings)
    inverted = perf_counter()

    error = fxpod.ErrorNorms(square(32), letter("A")).l2(result)
    pixels = grid(500)
    exact = letter("A")(pixels.T)
    nodal = LinearNDInterpolator(result.points, letter("A")(result.points.T))(pixels)
    floor = np.linalg.norm(nodal - exact) / np.linalg.norm(exact)
    say(result, *result.warnings)
    say(f"truth     a total of {exact.mean():.4f}")
    say(f"error     {error:.2f} (relative, in L²; the letter's own nodal values give {floor:.2f})")
    say(f"time      {built - began:.1f} s to build, {1000 * (inverted - built):.0f} µs to invert")
    save(result.plot(truth=letter("A")), folder / "letter_a.png")
    return error


if __name__ == "__main__":
    start(main)
