"""One default build in a process of its own, through public names only, so any release can run it.

`against_release.py` starts it. It prints the slowest rank's processor time and all ranks' memory.
"""

import json
import resource
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter, process_time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fxpod

comm = MPI.COMM_WORLD


def box(cells: int, dim: int) -> mesh.Mesh:
    return (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](comm, *[cells] * dim)


def grid(count: int, dim: int = 2) -> np.ndarray:
    ticks = (np.arange(count) + 0.5) / count
    return np.column_stack([x.ravel() for x in np.meshgrid(*[ticks] * dim)])


def discs(count: int, dim: int) -> list:
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (count, dim))
    return [fxpod.sources.disc(centre, 0.15) for centre in centres]


def pod(cells: int, dim: int, steps: int = 32, plain: bool = False) -> Callable:
    """With `plain`, the discs are callables that say nothing of their extent."""
    problem, family = fxpod.Problem(box(cells, dim), T=1, dt=1 / steps), discs(15, dim)
    family = [each.function for each in family] if plain else family
    return lambda **options: fxpod.build(problem, grid(10, dim), family, **options)


def varying(cells: int) -> Callable:
    a, c = fxpod.Parameter("k", 0.3, 3), fxpod.Parameter("c", 1, 10)
    problem = fxpod.Problem(box(cells, 2), a=a, c=c)
    places = np.random.default_rng(0).uniform(0.05, 0.95, (20, 2))
    return lambda **options: fxpod.build(problem, places, discs(3, 2), varying=True, **options)


def adjoint(cells: int) -> Callable:
    problem = fxpod.Problem(box(cells, 2), T=1, dt=1 / 32)
    return lambda **options: fxpod.build(problem, grid(100), **options)


def demo(cells: int) -> Callable:
    problem = fxpod.Problem(box(cells, 2), T=1, dt=1 / 32)
    letters = {name: fxpod.sources.letter(name) for name in "ABCDEFGHIJKLMNO"}
    return lambda **options: fxpod.build(problem, grid(100), letters, **options)


def starter(cells: int) -> Callable:
    problem = fxpod.Problem(box(cells, 2), T=1, dt=1 / 32)
    family = [
        lambda x, s=s: (x[0] - s) ** 2 + (x[1] - 0.5) ** 2 <= 0.01
        for s in np.linspace(0.15, 0.85, 17)
    ]
    return lambda **options: fxpod.build(problem, grid(20), family, **options)


def measure(kind: str, cells: int, repeats: int = 1, **arguments: object) -> dict:
    """The least of some runs, each on a new problem. A tiny build first compiles the forms."""
    warnings.simplefilter("ignore", fxpod.InversionWarning)
    make, runs = globals()[kind], []
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(Path(folder)) / "model.npz"
        make(6, **arguments)()
        for _ in range(repeats):
            began, clock = process_time(), perf_counter()
            build = make(cells, **arguments)
            ready = process_time()
            model = build(output=path if cells ** arguments.get("dim", 2) > 10**5 else None)
            runs.append((process_time() - ready, ready - began, perf_counter() - clock))
            info = model.info()
            del build, model
    seconds, setup, wall = (comm.allreduce(each, MPI.MAX) for each in min(runs))
    peak = comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    facts = {key: info[key] for key in ("modes", "states", "error", "mesh_error")}
    return {"build": seconds, "setup": setup, "wall": wall, "peak": peak, **facts}


if __name__ == "__main__":
    found = measure(**json.loads(sys.argv[1]))
    if comm.rank == 0:
        print(json.dumps(found))
