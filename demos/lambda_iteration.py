"""The paper's fixed-point rule for λ on the letter A: POD beside full finite elements."""

from pathlib import Path

import fxpod
from common import (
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
    readings, norms = noisy(clean_readings(letter("A"))), fxpod.ErrorNorms(square(32), letter("A"))
    solvers = {
        "FEM": lambda lam: fxpod.invert_fem(square(32), SENSORS, readings, lam=lam, tol=1e-4),
        "POD": lambda lam: letter_model().invert(readings, lam=lam),
    }
    figure, axes = panels(1, 4, 3)
    results = {}
    for (name, solve), panel, marks in zip(solvers.items(), axes[:2], ("o-", "x--"), strict=True):
        result = results[name] = solve("fixed-point")
        lams = [step.lam for step in result.history]
        show(panel, result, f"{name}: λ = {result.lam:.1e}")
        axes[2].semilogy(lams, marks, label=name)
        axes[3].plot([norms.l2(solve(lam)) for lam in lams], marks, label=name)
        say(f"{name}: λ = {result.lam:.2e} after {len(lams)} steps, error {norms.l2(result):.3f}")
    for panel, title in zip(axes[2:], ("λ", "relative L² error"), strict=True):
        panel.set(xlabel="step", title=title)
        panel.legend()
    save(figure, folder / "lambda_iteration.png")
    return results


if __name__ == "__main__":
    start(main)
