"""The error of Sf for the letter A against h, λ and the number of modes, over 100 noise draws."""

from pathlib import Path

import numpy as np

import fxpod
from common import (
    LAM,
    clean_readings,
    letter,
    letter_model,
    noisy,
    panels,
    save,
    say,
    start,
)

CELLS = (4, 6, 8, 12, 16, 24, 32, 48)
MODES = (4, 6, 8, 10, 14, 18, 22, 26, 30)
LAMS = tuple(10 ** np.arange(-11, -3.9, 0.5))


def main(folder: Path, cells: tuple = CELLS, modes: tuple = MODES, lams: tuple = LAMS) -> dict:
    clean = clean_readings(letter("A"))
    frames, h = noisy(clean, draws=100), 1 / np.array(cells)

    def error(model: fxpod.Model, lam: float) -> float:
        predicted = model.invert_many(frames, lam=lam, check=False).predicted
        return np.sqrt(((predicted - clean) ** 2).mean(axis=1)).mean()

    figure, (by_h, by_lam, by_modes) = panels(1, 3, 3.8)
    for lam in (1e-5, LAM, 1e-8):
        errors = [error(letter_model(count), lam) for count in cells]
        by_h.loglog(h, errors, "o-", label=f"λ = {lam:g}")
    found = {"order": np.polyfit(np.log(h[:4]), np.log(errors[:4]), 1)[0]}
    by_h.loglog(h[:4], errors[0] / 2 * (h[:4] / h[0]) ** 2, "k--", label="order 2")
    by_h.set(xlabel="h", ylabel="mean ‖S f − S f*‖ₙ", title=f"fitted order {found['order']:.2f}")
    by_h.set_xticks(h[::2], [f"1/{count}" for count in cells[::2]])
    by_h.set_xticks([], minor=True)

    models = {"POD, ε = 1e-4": letter_model(), "POD, ε = 1e-8": letter_model(tol=1e-8)}
    models["adjoint, L²"] = letter_model(basis="adjoint", penalty="l2", modes=200)
    for name, model in models.items():
        errors = [error(model, lam) for lam in lams]
        found[name] = {"best": lams[np.argmin(errors)], "rise": errors[0] / min(errors)}
        by_lam.loglog(lams, errors, ".-", label=f"{name} ({model.modes} modes)")
    by_lam.set(xlabel="λ", title="h = 1/32")

    errors = [error(letter_model(modes=count), LAM) for count in modes]
    found["decay"] = np.polyfit(modes, 2 * np.log(errors), 1)[0]
    by_modes.semilogy(modes, errors, "o-", label="λ = 1e-06")
    by_modes.set(xlabel="modes", title=f"slope of ln(error²): {found['decay']:.3f}")
    for axes in figure.axes:
        axes.legend()
    say(f"order in h {found['order']:.2f}; slope of ln(error²) per mode {found['decay']:.3f}")
    for name in models:
        say(
            f"{name}: best λ {found[name]['best']:.0e}; "
            f"at 1e-11 the error is {found[name]['rise']:.2f}× that"
        )
    save(figure, folder / "error_studies.png")
    return found


if __name__ == "__main__":
    start(main)
