"""The paper's theorem: mean squared errors against the number of sensors, at the a priori λ.

In 2D, λ = (σ / (√n ‖f‖))^(4/3). The bounds then fall as λ in the empirical norm, and as √λ in H⁻¹.
"""

from pathlib import Path

import numpy as np

import fxpod
from common import SIGMA, TRAINING, grid, letter, noisy, panels, save, say, square, start

BOUNDS = {"empirical": -2 / 3, "h_minus_1": -1 / 3}
TITLES = {"empirical": "mean ‖S f − S f*‖ₙ²", "h_minus_1": "mean ‖f − f*‖² in H⁻¹"}


def main(folder: Path, sides: tuple = (10, 18, 32, 56, 100, 178, 316), draws: int = 20) -> dict:
    truth, counts = letter("A"), np.array(sides) ** 2
    norms = fxpod.ErrorNorms(square(128), truth, relative=False)
    size = np.sqrt(np.mean(truth(grid(500).T) ** 2))
    errors = {name: [] for name in BOUNDS}
    for side in sides:
        model = fxpod.build(square(64), grid(side), list(map(letter, TRAINING)), tol=1e-8)
        frames = noisy(square(128).observe(truth, grid(side)), draws=draws)
        results = list(model.invert_many(frames, lam=(SIGMA / side / size) ** (4 / 3), check=False))
        for name, means in errors.items():
            means.append(np.mean([getattr(norms, name)(result) ** 2 for result in results]))

    figure, axes = panels(1, 2, 4)
    slopes = {}
    for (name, means), panel in zip(errors.items(), axes, strict=True):
        slopes[name] = np.polyfit(np.log(counts), np.log(means), 1)[0]
        panel.loglog(counts, means, "o-", label=f"measured: slope {slopes[name]:.2f}")
        bound = means[0] * (counts / counts[0]) ** BOUNDS[name]
        panel.loglog(counts, bound, "k--", label=f"bound: slope {BOUNDS[name]:.2f}")
        panel.set(xlabel="sensors, n", title=TITLES[name])
        panel.legend()
        say(f"{TITLES[name]}: slope {slopes[name]:.2f}, against the bound's {BOUNDS[name]:.2f}")
    save(figure, folder / "theorem.png")
    return slopes


if __name__ == "__main__":
    start(main)
