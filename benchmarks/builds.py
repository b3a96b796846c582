"""Whole builds, from the problem to the model, with its error estimates."""

import math
import os
from functools import partial
from pathlib import Path
from time import process_time

import harness
from harness import MPI, box_problem, discs, grid, letters, loads_of, row

import numpy as np
from dolfinx import mesh

import fxpod
import peers

HEXAHEDRA = mesh.CellType.hexahedron
# Processor time leaves out what other programs take of the machine.
timed = partial(harness.timed, clock=process_time)


def compare(what: str, first: float, second: float, target: str) -> None:
    row(what, first / second, target, f"{first:.3g} s / {second:.3g} s")


def scattered(count: int, dim: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.05, 0.95, (count, dim))


def build_time(
    problem: fxpod.Problem, *arguments: object, repeats: int = 3, **options: object
) -> float:
    return timed(lambda: fxpod.build(problem, *arguments, **options), repeats)[0]


def boxes() -> None:
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 24, 24, 24, HEXAHEDRA)
    problem, sensors = fxpod.Problem(cube, T=math.inf), scattered(30, 3)
    six = [fxpod.sources.box([corner, corner + 0.3]) for corner in 0.7 * scattered(6, 3)]
    times = (build_time(problem, sensors, family, basis="sources") for family in (six, [1]))
    compare("24³ hexahedra, steady: six boxes / a constant", *times, "≤ 2")


def chip() -> None:
    """The EV6 die on its paste, spreader and sink, with all layers as wide as the sink."""
    plan = Path(os.environ.get("FXPOD_REFERENCE_DATA", ""), "cases/hotspot_ev6/ev6.flp")
    if not plan.exists():
        print("chip: cases/hotspot_ev6/ev6.flp is not in FXPOD_REFERENCE_DATA")
        return
    across = np.concatenate(
        [[-22, -14, -7, -4, -2, -1], np.linspace(0, 16, 33), [17, 18, 20, 23, 30, 38]]
    )
    down = np.array([0, 0.075, 0.15, 0.17, 0.67, 1.17, 2.5, 5, 8.07])
    body = mesh.create_unit_cube(MPI.COMM_WORLD, 44, 44, 8, HEXAHEDRA)
    for x, ticks in zip(body.geometry.x.T, (across, across, down), strict=True):
        x[:] = 1e-3 * np.interp(x, np.linspace(0, 1, len(ticks)), ticks)
    problem = fxpod.Problem(
        body,
        T=math.inf,
        a=lambda x: np.select([x[2] < 0.15e-3, x[2] < 0.17e-3], [100, 4], 400),
        boundary=[fxpod.Robin(lambda x: x[2] > 8e-3, 1 / (0.1 * 0.06**2), 318.15)],
    )
    blocks = [
        fxpod.sources.box([[x, y, 0], [x + width, y + height, 0.15e-3]])
        for width, height, x, y in np.genfromtxt(plan, usecols=(1, 2, 3, 4))
    ]
    whole = build_time(problem, np.pad(0.016 * grid(64), ((0, 0), (0, 1))), blocks, basis="sources")
    quadrature = timed(lambda: loads_of(problem, blocks), 3)[0]
    compare("EV6's 30 boxes on 18,225 nodes: quadrature / build", quadrature, whole, "≤ 0.5")


def pod_of_discs() -> None:
    problem, family = box_problem(160, steps=128), discs(15, 2)
    ours = build_time(problem, grid(10), family)
    (loads,), stepper = loads_of(problem, family), peers.Stepper(problem)
    plain = timed(lambda: [stepper.final(load) for load in loads])[0]
    compare("15 discs, 160², 128 steps: plain solves / POD build", plain, ours, "≥ 10")
    bare = build_time(problem, grid(10), family, estimate_errors=False)
    compare("the same with estimate_errors=False", plain, bare, "")


def adjoint_of_many_sensors() -> None:
    for time, target in ((1, "≤ 25"), (0.01, "")):
        problem, sensors = fxpod.Problem(box_problem(128).space, T=time, dt=time / 32), grid(100)

        def observe(problem: fxpod.Problem = problem, sensors: np.ndarray = sensors) -> None:
            problem._system.release()
            problem.observe(1, sensors)

        once, whole = timed(observe, 5)[0], build_time(problem, sensors, repeats=2)
        compare(f"128², 10⁴ sensors, T = {time}: adjoint build / observe", whole, once, target)


def time_series() -> None:
    problem, places = box_problem(96), scattered(30, 2)
    sensors, times = np.repeat(places, 32, axis=0), np.tile(np.arange(1, 33) / 32, 30)
    for basis, family in (("pod", letters()), ("sources", letters()), ("adjoint", None)):
        one = build_time(problem, places, family, basis=basis)
        many = build_time(problem, sensors, family, times=times, basis=basis)
        compare(f"{basis}, 96², 30 sensors: 32 times / one", many, one, "≤ 2")


def adjoint_in_3d() -> None:
    ours, direct = (
        build_time(box_problem(50, 3, petsc_options=options), scattered(100, 3), repeats=1)
        for options in (None, {"pc_type": "cholesky"})
    )
    compare("adjoint, 50³, 100 sensors: ours / a factorisation", ours, direct, "≤ 1.3")


def error_estimate(cells: int, dim: int) -> None:
    """What the estimate of the mesh's error adds."""
    sensors, family = scattered(30, dim), discs(15, dim)
    fxpod.build(box_problem(4, dim), sensors)  # compiles the forms
    problem = box_problem(cells, dim)
    for basis, given in (("pod", family), ("adjoint", None)):
        times = (
            build_time(problem, sensors, given, estimate_errors=each, repeats=1)
            for each in (True, False)
        )
        compare(
            f"{basis}, {cells}{'²³'[dim - 2]}: with the error estimate / without", *times, "≤ 1.25"
        )
