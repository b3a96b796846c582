"""The paper's discs, which move along a line and around a ring."""

from pathlib import Path

import numpy as np
from matplotlib.patches import Circle

import fxpod
from common import LAM, SENSORS, noisy, panels, save, say, show, square, start

RADIUS, SIGMA = 0.1, 2.75e-3


def on_line(places: np.ndarray) -> list:
    return [(s, 0.5) for s in places]


def on_ring(count: int) -> list:
    angles = 2 * np.pi * np.arange(count) / count
    return list(0.5 + np.column_stack([np.cos(angles), np.sin(angles)]) / 4)


def model_of(centres: list) -> fxpod.Model:
    return fxpod.build(square(32), SENSORS, [fxpod.sources.disc(c, RADIUS) for c in centres])


def locate(result: fxpod.Result) -> np.ndarray:
    """The centroid of the part above half the maximum."""
    weights = result.source * (result.source > result.source.max() / 2)
    return weights @ result.points / weights.sum()


def main(folder: Path) -> dict:
    families = {
        "line": (on_line(np.linspace(0.15, 0.85, 17)), on_line(np.linspace(0.3, 0.7, 5))),
        "ring": (on_ring(32), on_ring(8)),
    }
    figure, axes = panels(3, 5, 2.1)
    free, misses = iter(axes.flat), {}
    for name, (training, centres) in families.items():
        model, misses[name] = model_of(training), []
        for centre in centres:
            readings = noisy(
                square(128).observe(fxpod.sources.disc(centre, RADIUS), SENSORS), SIGMA
            )
            result, panel = model.invert(readings, lam=LAM), next(free)
            misses[name].append(np.linalg.norm(locate(result) - centre))
            image = show(panel, result, f"{name}: off by {misses[name][-1]:.3f}")
            panel.add_patch(Circle(centre, RADIUS, color="red", fill=False))
        say(f"{name}: {model.modes} modes, each disc located to {max(misses[name]):.3f}")
    for panel in free:
        panel.set_axis_off()
    figure.suptitle("Recovered discs, with the true circle in red")
    figure.colorbar(image, ax=axes, shrink=0.6, label="f")
    save(figure, folder / "discs.png")
    return misses


if __name__ == "__main__":
    start(main)
