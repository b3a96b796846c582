"""The paper's speed-ups: gradient descent on the POD model against descent on the full one."""

from pathlib import Path
from time import perf_counter

import fxpod
from common import (
    LAM,
    SENSORS,
    SIGMA,
    TRAINING,
    clean_readings,
    letter,
    noisy,
    panels,
    save,
    say,
    square,
    start,
)
from discs import RADIUS, on_ring
from discs import SIGMA as DISC_SIGMA


def main(folder: Path, lam: float = LAM) -> dict:
    ring = [fxpod.sources.disc(centre, RADIUS) for centre in on_ring(32)]
    cases = {"letter A": (list(map(letter, TRAINING)), SIGMA), "ring": (ring, DISC_SIGMA)}
    figure, axes = panels(1, 2, 3.8)
    found = {}
    for (name, (family, sigma)), panel in zip(cases.items(), axes, strict=True):
        readings, problem = noisy(clean_readings(family[0]), sigma), square(32)
        began = perf_counter()
        model = fxpod.build(problem, SENSORS, family)
        built = perf_counter()
        reduced = model.invert(readings, lam=lam, method="gradient", check=False)
        between = perf_counter()
        full = fxpod.invert_fem(problem, SENSORS, readings, lam=lam, method="gradient")
        build, pod, fem = built - began, between - built, perf_counter() - between

        found[name] = model.invert(readings, lam=lam), reduced, full
        say(
            f"{name}: build {build:.2f} s; POD {pod:.3f} s, {reduced.iterations} steps; "
            f"FEM {fem:.1f} s, {full.iterations} steps"
        )
        say(
            f"  speed-up: {fem / pod:.0f}× online, {fem / (build + pod):.0f}× with the build, "
            f"{15 * fem / (build + 15 * pod):.0f}× over 15 inversions"
        )
        bars = panel.bar(["POD build", "POD descent", "FEM descent"], [build, pod, fem], log=True)
        panel.bar_label(bars, fmt="%.2g s")
        panel.set(title=name, ylabel="seconds")
    save(figure, folder / "descent.png")
    return found


if __name__ == "__main__":
    start(main)
