"""Inversions against the bare products, and against full order."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import box_problem, grid, in_turns, letter, letters, row, timed

import numpy as np

import fxpod
import peers

SENSORS, LAM = grid(100), 1e-6


def letter_readings(name: str) -> np.ndarray:
    clean = box_problem(300).observe(letter(name), SENSORS)
    return clean + 1e-3 * np.random.default_rng(0).standard_normal(len(clean))


def against_products(model: fxpod.Model, readings: np.ndarray, label: str) -> float:
    """Returns the time of one inversion at a fixed λ."""
    matrix = np.random.default_rng(0).standard_normal((model.modes, len(readings)))
    works = [
        lambda: matrix @ readings,
        lambda: model.invert(readings, lam=LAM, check=False),
        lambda: model.invert(readings),
    ]
    bare, fixed, automatic = in_turns(works, 200)
    label = f"{label}, {model.modes} modes"
    row(
        f"fixed λ, {label}: / bare product",
        fixed / bare,
        "≤ 3",
        f"{1e6 * fixed:.0f} µs / {1e6 * bare:.0f} µs",
    )
    row(
        f"automatic λ and check, {label}: / bare product",
        automatic / bare,
        "≤ 4",
        f"{1e6 * automatic:.0f} µs",
    )
    frames = np.tile(readings, (1000, 1))
    works = [lambda: frames @ matrix.T, lambda: matrix @ frames.T]
    *bare, many = in_turns([*works, lambda: model.invert_many(frames, lam=LAM, check=False)], 1)
    row(f"1,000 frames, {label}: / bare product", many / min(bare), "≤ 2", f"{1e3 * many:.1f} ms")
    return fixed


def against_full_order(cells: int) -> None:
    readings, problem = letter_readings("A"), box_problem(cells)
    against_products(fxpod.build(box_problem(32), SENSORS, letters()), readings, "32²")

    def build_and_invert() -> tuple:
        # ε = 1e-8, since at the default the reduced answer is less accurate than the full one.
        model = fxpod.build(problem, SENSORS, letters(), tol=1e-8)
        result = model.invert(readings, lam=LAM)
        return model, result, result.source

    ours, (model, reduced, _) = timed(build_and_invert, 3)
    plain, (f, steps) = timed(lambda: peers.plain_inversion(problem, SENSORS, readings, LAM))
    tuned, full = timed(lambda: fxpod.invert_fem(problem, SENSORS, readings, lam=LAM, tol=2e-3))
    norms = fxpod.ErrorNorms(problem, letter("A"))
    gap = full.to_function(problem.space).x.array - f
    if norms.l2(reduced) > norms.l2(full) or np.linalg.norm(gap) > 0.01 * np.linalg.norm(f):
        raise RuntimeError("the answers are not equally accurate")

    row(
        f"{cells}²: full order / build and invert",
        plain / ours,
        "≥ 6",
        f"{plain:.1f} s, {steps} steps / {ours:.2f} s",
    )
    row(
        f"{cells}²: our own invert_fem / build and invert",
        tuned / ours,
        "",
        f"{tuned:.1f} s, {full.iterations} steps",
    )
    single = against_products(model, readings, f"{cells}²")
    row(f"{cells}²: full order / one inversion", plain / single, "≥ 100000", "")


def sharp(cells: int, target: str) -> None:
    readings, problem = letter_readings("Z"), box_problem(cells)
    build, model = timed(lambda: fxpod.build(problem, SENSORS))
    model.invert(readings)
    first, result = timed(lambda: model.invert(readings, sharp=True, bounds=(0, 1)))
    again, _ = timed(lambda: model.invert(readings[::-1], sharp=True, bounds=(0, 1)))
    theirs, full = timed(lambda: fxpod.invert_fem(problem, SENSORS, readings, lam=LAM, tol=2e-3))
    norms = fxpod.ErrorNorms(problem, letter("Z"))
    errors = f"errors {norms.l2(full):.2f}, {norms.l2(result):.2f}; build {build:.0f} s"
    row(
        f"{cells}²: invert_fem / sharp, first",
        theirs / first,
        target,
        f"{theirs:.2f} s / {first:.2f} s",
    )
    row(f"{cells}²: invert_fem / sharp, again", theirs / again, target, f"{again:.2f} s; {errors}")


_STAGES = """
import sys, time
marks = [("", time.perf_counter())]
def mark(name): marks.append((name, time.perf_counter()))
from pathlib import Path
from fxpod.cli import invert, inversion
mark("imports")
data = invert.read_model(Path("model.npz"), streamed=True); layout = data.layout
mark("model file")
from fxpod.study.log import LogOptions
read = invert.readings.read_constant(Path("readings.csv"), layout, LogOptions())
mark("table")
answer = inversion.inverter_for(data).invert(read.matched.values, inversion.Request())
mark("first inversion, with SciPy's import and the neighbours")
from fxpod.reports import pictures
mark("matplotlib's import")
draw = pictures.draw; pictures.draw = lambda *given: (draw(*given), mark("picture"))
inversion.exports.save(answer, Path("out"))
mark("other files")
assert not {"mpi4py", "dolfinx", "petsc4py"} & set(sys.modules)
print("; ".join(f"{name} {t - before:.2f} s" for (_, before), (name, t) in zip(marks, marks[1:])))
"""


def whole_command() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fxpod.build(box_problem(32), SENSORS, letters(), output=folder / "model.npz")
        table = np.column_stack([SENSORS, letter_readings("A")])
        np.savetxt(folder / "readings.csv", table, delimiter=",", header="x,y,value", comments="")

        def python(*arguments: str) -> str:
            return subprocess.check_output([sys.executable, *arguments], cwd=folder, text=True)

        seconds, _ = timed(
            lambda: python("-m", "fxpod", "invert", "model.npz", "readings.csv", "-o", "out"), 3
        )
        print(f"fxpod invert, the whole process: {seconds:.2f} s\n  {python('-c', _STAGES)}")
