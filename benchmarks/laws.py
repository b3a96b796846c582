"""A whole `track` with laws of u, against one forward run of the same problem at full order.

    python benchmarks/laws.py [CELLS [DIMENSION]]

A block of stainless steel radiates, and three patches heat it. Both are timed by the processor.
"""

import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fxpod

SIDE, ROWS, END = 0.05, 500, 500.0


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def main(cells: int = 128, dim: int = 2) -> None:
    if cells % 8:
        sys.exit("CELLS must be a multiple of 8, so that the patches end on the mesh's lines")
    make = mesh.create_rectangle if dim == 2 else mesh.create_box
    problem = fxpod.Problem(
        make(MPI.COMM_SELF, [[0] * dim, [SIDE] * dim], [cells] * dim),
        a=fxpod.Law([20, 900], [15, 27]),
        capacity=7900 * fxpod.Law([20, 400, 900], [470, 570, 640]),
        initial=20,
        absolute_zero=-273.15,
        boundary=[fxpod.Robin("all", 10, 20, emissivity=0.8)],
    )
    ends = SIDE * np.array([[0, 0.25], [0.375, 0.625], [0.75, 1]]) + [-1e-9, 1e-9]
    patches = [f"y == 0 and {low} < x < {high}" for low, high in ends]
    sources = {f"q{k}": fxpod.sources.boundary_flux(where) for k, where in enumerate(patches)}
    sensors = SIDE * np.array([[x, y, 0.5][:dim] for x in (0.12, 0.5, 0.88) for y in (0.06, 0.3)])
    model, building = timed(
        lambda: fxpod.build(problem, sensors, sources, varying=True, span=(20, 900))
    )

    # `observe` takes a constant source, which is the cheapest case for its adaptive steps.
    times, strengths = np.linspace(0, END, ROWS + 1)[1:], [3e5, 1e5, 2e5]
    fluxes = fxpod.sources.boundary_flux(
        "y == 0",
        lambda x: sum(
            q * ((low < x[0]) & (x[0] < high))
            for q, (low, high) in zip(strengths, ends, strict=True)
        ),
    )
    rows = np.tile(sensors, (ROWS, 1)), times.repeat(len(sensors))
    full, forward = timed(lambda: problem.observe(fluxes, *rows).reshape(ROWS, -1))
    error = np.abs(model.simulate(times, dict(zip(sources, strengths, strict=True))) - full).max()

    known = {name: 2e5 + 1e5 * np.sin(times / (40 + 25 * k)) for k, name in enumerate(sources)}
    readings = model.simulate(times, known) + np.random.default_rng(0).normal(0, 0.3, full.shape)
    history, tracking = timed(lambda: model.track(readings, times))
    info = model.info()
    print(f"{info['nodes']} nodes, {info['states']} states, built in {building:.0f} s")
    print(f"error {error / np.ptp(full):.1e}, where the build measured {info['error']:.1e}")
    print(f"track {tracking:.2f} s, forward {forward:.1f} s, ratio {tracking / forward:.2f}")
    print(*history.warnings, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
