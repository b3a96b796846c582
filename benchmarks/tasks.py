"""Measurements that need processes of their own. `harness.in_child` starts them."""

import json
import resource
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from time import process_time

from harness import MPI, box_problem, discs, grid, loads_of, our_pod, timed

import numpy as np

import fxpod
from fxpod.fem.sensors import Sensors
from fxpod.meshes import box_mesh
from fxpod.model import data_of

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
        before, began = peak_bytes(), process_time()
        setup, problem = timed(lambda: box_problem(cells, dim))
        seconds, model = timed(
            lambda: fxpod.build(problem, grid(side, dim), discs(sources, dim), output=path)
        )
    peak = peak_bytes()
    assert model.info()["mesh_error"] is not None
    sizes = {"unknowns": problem._system.space.size, "modes": model.modes}
    return {
        "setup": setup,
        "seconds": setup + seconds,
        "processor": comm.allreduce(process_time() - began, MPI.MAX),
        "peak": peak,
        "bytes": peak - before,
        **sizes,
    }


def equation(kind: str, cells: int, sensors: int, sources: int, rows: int) -> dict:
    """Seconds and peak bytes of NumPy's arrays, to build a model and then to use it on a log.

    A varying model tracks its sources; a parametric one is calibrated on known sources.
    """
    is_parametric, random = kind == "parametric", np.random.default_rng(0)
    fields = {"a": fxpod.Parameter("k", 0.3, 3), "c": fxpod.Parameter("c", 1, 10)}
    places, family = random.uniform(0.05, 0.95, (sensors, 2)), discs(sources, 2)

    def problem_of(cells: int) -> fxpod.Problem:
        return fxpod.Problem(box_mesh([[0, 0], [1, 1]], cells), **(fields if is_parametric else {}))

    fxpod.build(problem_of(4), places[:2], family[:1], varying=True)
    problem = problem_of(cells)
    building, model = measured(lambda: fxpod.build(problem, places, family, varying=True))
    times = 0.01 * np.arange(1, rows + 1)
    known = {str(k): 1 + np.sin((1 + k / sources) * times + k) for k in range(sources)}
    clean = (model.fixed(k=1.3, c=2) if is_parametric else model).simulate(times, known)
    log = clean + 0.01 * clean.std() * random.standard_normal(clean.shape)
    using, _ = measured(
        lambda: (
            model.calibrate(log, times, known=known) if is_parametric else model.track(log, times)
        )
    )
    return {"build": building, "use": using, "states": data_of(model).equation.states}


def measured(work: Callable) -> tuple[tuple[float, int], object]:
    """Tracing slows the work, so it is timed in a run of its own."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds, result = timed(work)
    return (seconds, peak), result


def locate(count: int) -> dict:
    space, points = box_problem(128)._system.space, np.random.default_rng(0).random((count, 2))
    return {"seconds": timed(lambda: Sensors(space, points), 3)[0]}


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (pod, build, equation, locate)}
    found = tasks[sys.argv[1]](**json.loads(sys.argv[2]))
    if comm.rank == 0:
        print(json.dumps(found))
