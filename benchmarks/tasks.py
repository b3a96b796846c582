"""Measurements that need processes of their own. `harness.in_child` starts them."""

import json
import resource
import sys
import tempfile
from pathlib import Path

from harness import MPI, box_problem, discs, grid, loads_of, our_pod, timed

import numpy as np

import fxpod
from fxpod.fem.sensors import Sensors

comm = MPI.COMM_WORLD


def peak_bytes() -> int:
    return comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def pod(cells: int, dim: int, sources: int, repeats: int = 1, options: dict | None = None) -> dict:
    problem = box_problem(cells, dim, petsc_options=options)
    loads = loads_of(problem, discs(sources, dim))
    seconds, values = timed(lambda: our_pod(problem, loads, 1e-4, True), repeats)
    return {"seconds": seconds, "eigenvalues": values.tolist()}


def build(cells: int, dim: int, sources: int, side: int) -> dict:
    """The whole way from a box to a model file. Memory is counted above a tiny build's."""
    with tempfile.TemporaryDirectory() as name:
        path = comm.bcast(Path(name)) / "model.npz"
        fxpod.build(
            box_problem(4, dim),
            grid(3, dim),
            [fxpod.sources.box([[0] * dim, [0.5] * dim])],
            output=path,
        )
        before = peak_bytes()
        setup, problem = timed(lambda: box_problem(cells, dim))
        seconds, model = timed(
            lambda: fxpod.build(problem, grid(side, dim), discs(sources, dim), output=path)
        )
    peak = peak_bytes()
    sizes = {"unknowns": problem._system.space.size, "modes": model.modes}
    return {
        "setup": setup,
        "seconds": setup + seconds,
        "peak": peak,
        "bytes": peak - before,
        **sizes,
    }


def locate(count: int) -> dict:
    space, points = box_problem(128)._system.space, np.random.default_rng(0).random((count, 2))
    return {"seconds": timed(lambda: Sensors(space, points), 3)[0]}


if __name__ == "__main__":
    found = {"pod": pod, "build": build, "locate": locate}[sys.argv[1]](**json.loads(sys.argv[2]))
    if comm.rank == 0:
        print(json.dumps(found))
