"""Recover the paper's letter A from 10,000 noisy sensors, with a POD basis of A to O."""

from pathlib import Path
from time import perf_counter

import fxpod
from common import clean_readings, letter, letter_model, noisy, save, say, square, start


def main(folder: Path) -> float:
    readings = noisy(clean_readings(letter("A")))

    began = perf_counter()
    model = letter_model()
    built = perf_counter()
    for _ in range(1000):
        result = model.invert(readings)
    inverted = perf_counter()

    error = fxpod.ErrorNorms(square(32), letter("A")).l2(result)
    say(result)
    say(f"error     {error:.2f} (relative, in L²; the nodal values of the letter itself give 0.26)")
    say(f"time      {built - began:.1f} s to build, {1000 * (inverted - built):.0f} µs to invert")
    save(result.plot(truth=letter("A")), folder / "letter_a.png")
    return error


if __name__ == "__main__":
    start(main)
