"""A vortex carries a blob past 25 sensors, which are read only later: where did it start?

The readings come from a mesh twice as fine, with 1% noise. Times are the processor's.
Usage: initial_value.py [CELLS]
"""

import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fxpod

SENSORS = np.tile(np.mgrid[0.1:1:0.2, 0.1:1:0.2].reshape(2, -1).T, (11, 1))
TIMES = np.repeat(np.linspace(0.5, 1.5, 11), 25)


def blob(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2) / 0.02)


def velocity(x: np.ndarray) -> np.ndarray:
    sines, cosines = np.sin(np.pi * x[:2]), np.cos(np.pi * x[:2])
    return np.array([sines[0] * cosines[1], -cosines[0] * sines[1]])


def vortex(cells: int, **options: object) -> fxpod.Problem:
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    walls = [fxpod.Neumann("all", 0)]
    return fxpod.Problem(square, a=0.005, velocity=velocity, boundary=walls, **options)


def compared(cells: int) -> dict[str, float]:
    """The relative L² errors of both answers at the reduced model's λ, and their seconds."""
    clean = vortex(2 * cells, initial=blob).observe(0, SENSORS, TIMES)
    readings = clean + np.random.default_rng(0).normal(0, 0.01 * clean.max(), len(clean))
    problem, options = vortex(cells), {"times": TIMES, "unknown": "initial", "penalty": "h1"}
    clock = [time.process_time()]
    model = fxpod.build(problem, SENSORS, **options)
    clock.append(time.process_time())
    reduced = model.invert(readings)
    clock.append(time.process_time())
    full = fxpod.invert_fem(problem, SENSORS, readings, lam=reduced.lam, tol=1e-2, **options)
    clock.append(time.process_time())
    norms = fxpod.ErrorNorms(problem, blob)
    found = {"reduced error": norms.l2(reduced), "full error": norms.l2(full)}
    found |= {"total": reduced.total, "its std": reduced.total_std}
    return found | dict(zip(("build", "invert", "invert_fem"), np.diff(clock), strict=True))


if __name__ == "__main__":
    for name, value in compared(int(sys.argv[1]) if sys.argv[1:] else 48).items():
        print(f"{name:15}{value:10.3g}")
