"""Timing, reporting, and the setting that the benchmarks share. Import it before NumPy."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np

import fxpod
from fxpod.meshes import box_mesh
from fxpod.offline.bases.pod import collect_snapshots, orthonormal
from fxpod.offline.snapshots.clock import Clock
from fxpod.offline.snapshots.incremental import truncate
from fxpod.offline.training import load_batches, named_sources

warnings.simplefilter("ignore", fxpod.InversionWarning)
letter = cache(fxpod.sources.letter)


def letters() -> list:
    return [letter(name) for name in "ABCDEFGHIJKLMNO"]


def discs(count: int, dim: int) -> list:
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (count, dim))
    return [fxpod.sources.disc(centre, 0.15) for centre in centres]


def grid(count: int, dim: int = 2) -> np.ndarray:
    ticks = (np.arange(count) + 0.5) / count
    return np.column_stack([x.ravel() for x in np.meshgrid(*[ticks] * dim)])


def box_problem(cells: int, dim: int = 2, steps: int = 32, **options: object) -> fxpod.Problem:
    return fxpod.Problem(box_mesh([[0] * dim, [1] * dim], cells), T=1, dt=1 / steps, **options)


def loads_of(problem: fxpod.Problem, sources: list) -> list:
    return list(load_batches(problem._system, named_sources(sources)))


def our_pod(problem: fxpod.Problem, loads: list, tol: float, quotients: bool) -> np.ndarray:
    """From load vectors to modes, with the factorisation. Returns the kept eigenvalues."""
    system = problem._system
    system.release()
    snapshots = collect_snapshots(system, loads, Clock(1.0, problem._dt, quotients), tol)
    values, vectors = snapshots.spectrum()
    count = truncate(values, tol, snapshots.dropped)
    orthonormal(system, snapshots.combine(vectors[:count]))
    return values[:count]


def timed(work: Callable, repeats: int = 1, clock: Callable = perf_counter) -> tuple[float, object]:
    """The least time of some runs, and the last one's result. Collective."""
    times = []
    for _ in range(repeats):
        MPI.COMM_WORLD.barrier()
        began = clock()
        result = work()
        MPI.COMM_WORLD.barrier()
        times.append(clock() - began)
    return min(times), result


def in_turns(works: list[Callable], calls: int, rounds: int = 15) -> list[float]:
    """The median time of one call of each, taken in turns so that drift hits all alike."""
    times = []
    for _ in range(rounds):
        for work in works:
            began = perf_counter()
            for _ in range(calls):
                work()
            times.append((perf_counter() - began) / calls)
    return np.median(np.reshape(times, (rounds, -1)), axis=0).tolist()


def row(what: str, ratio: float, target: str, detail: str) -> None:
    """One line of the report. `target` is like "≥ 5"."""
    sign, limit = target.split() if target else ("", "0")
    met = ratio >= float(limit) if sign == "≥" else ratio <= float(limit)
    verdict = f"{target:9}{'met' if met else 'MISSED':7}" if target else " " * 16
    print(f"{what:58}{ratio:>11,.{2 if ratio < 100 else 0}f}×  {verdict}{detail}", flush=True)


def run(rows: dict[str, Callable[[], object]]) -> None:
    """Run the rows that the command line names, or all of them."""
    if unknown := set(sys.argv[1:]) - rows.keys():
        sys.exit(f"there is no row {', '.join(unknown)}. The rows: {', '.join(rows)}")
    for name in sys.argv[1:] or rows:
        print(f"[{name} took {timed(rows[name])[0]:.0f} s]", flush=True)


def in_child(task: str, ranks: int = 1, **arguments: object) -> dict:
    """Run one of `tasks.py` in fresh processes, so that its peak memory is its own."""
    script = [
        sys.executable,
        str(Path(__file__).with_name("tasks.py")),
        task,
        json.dumps(arguments),
    ]
    command = ["mpirun", "-n", str(ranks), *script]
    done = subprocess.run(
        command, env=dict(os.environ), stdout=subprocess.PIPE, check=True, timeout=3000
    )
    return json.loads(done.stdout)
