"""The paper's letters: POD beside full finite elements, at h = 1/20 and 1/32."""

from pathlib import Path

import fxpod
from common import (
    LAM,
    SENSORS,
    clean_readings,
    letter,
    letter_model,
    noisy,
    panels,
    save,
    say,
    show,
    square,
    start,
)


def main(folder: Path, names: str = "ACDGO") -> dict:
    figure, axes = panels(5, len(names), 1.9)
    errors = {}
    for name, column in zip(names, axes.T, strict=True):
        image = show(column[0], letter(name), "truth")
        readings = noisy(clean_readings(letter(name)))
        for cells, pair in ((20, column[1:3]), (32, column[3:])):
            norms = fxpod.ErrorNorms(square(cells), letter(name))
            results = {
                "POD": letter_model(cells).invert(readings, lam=LAM),
                "FEM": fxpod.invert_fem(square(cells), SENSORS, readings, lam=LAM, tol=1e-3),
            }
            for (method, result), panel in zip(results.items(), pair, strict=True):
                error = errors[name, cells, method] = norms.l2(result)
                show(panel, result, f"{method}, h = 1/{cells}: {error:.2f}")
                say(f"{name}  h = 1/{cells}  {method}  error {error:.3f}")
    say(f"modes: {letter_model(20).modes} at h = 1/20, {letter_model(32).modes} at h = 1/32")
    figure.suptitle("Letters at λ = 10⁻⁶, with their relative L² errors")
    figure.colorbar(image, ax=axes, shrink=0.4, label="f")
    save(figure, folder / "letters.png")
    return errors


if __name__ == "__main__":
    start(main)
