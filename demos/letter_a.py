"""Recover the paper's letter A from 10,000 noisy sensors, with a POD basis of A to O."""

from pathlib import Path
from time import perf_counter

from dolfinx import fem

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

    norms, nodal = fxpod.ErrorNorms(square(32), letter("A")), fem.Function(square(32).space)
    nodal.interpolate(letter("A"))
    error, floor = norms.l2(result), norms.l2(nodal)
    say(result, *result.warnings)
    say(f"truth     a total of {letter('A')(grid(1000).T).mean():.5g}")
    say(f"error     {error:.2f} (relative, in L²; the letter's own nodal values give {floor:.2f})")
    say(f"time      {built - began:.1f} s to build, {1000 * (inverted - built):.0f} µs to invert")
    save(result.plot(truth=letter("A")), folder / "letter_a.png")
    return error


if __name__ == "__main__":
    start(main)
