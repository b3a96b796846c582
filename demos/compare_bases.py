"""Five ways to recover A, which is in the training set, and Z, which is not."""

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


def main(folder: Path) -> dict:
    figure, axes = panels(2, 6, 2.0)
    errors, adjoint = {}, letter_model(basis="adjoint")
    for name, row in zip("AZ", axes, strict=True):
        readings, norms = (
            noisy(clean_readings(letter(name))),
            fxpod.ErrorNorms(square(32), letter(name)),
        )
        results = {
            "POD": letter_model().invert(readings),
            "full FEM": fxpod.invert_fem(square(32), SENSORS, readings, lam=LAM, tol=1e-3),
            "adjoint": adjoint.invert(readings),
            "hybrid": letter_model(basis="hybrid").invert(readings),
            "total variation": adjoint.invert(readings, sharp=True, bounds=(0, 1)),
        }
        image = show(
            row[0], letter(name), "truth: " + ("trained on" if name == "A" else "never seen")
        )
        for (method, result), panel in zip(results.items(), row[1:], strict=True):
            error = errors[name, method] = norms.l2(result)
            flag = ", flagged" if result.adequate is False else ""
            show(panel, result, f"{method}: {error:.2f}{flag}")
            say(f"{name}  {method:16} error {error:.3f}{flag}")
    figure.suptitle(
        "Recovered sources and their relative L² errors, from 10,000 sensors with σ = 0.001"
    )
    figure.colorbar(image, ax=axes, shrink=0.8, label="f")
    save(figure, folder / "compare_bases.png")
    return errors


if __name__ == "__main__":
    start(main)
