"""fxpod inside your own FEniCSx code: your mesh, space and UFL go in, a Function comes out."""

import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fxpod
from common import grid, noisy, save, say, start


def setting(cells: int) -> tuple:
    corners = [np.array([0.0, 0.0]), np.array([2.0, 1.0])]
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, corners, [2 * cells, cells], mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 2))
    x = ufl.SpatialCoordinate(domain)
    a = ufl.as_matrix([[2 + x[1], 0.3], [0.3, 1]])
    boundary = [fxpod.Robin("all", 5.0), fxpod.Dirichlet(lambda x: np.isclose(x[0], 0), 0.0)]
    problem = fxpod.Problem(V, T=math.inf, a=a, c=x[0], boundary=boundary)
    return V, problem, 1 + ufl.sin(ufl.pi * x[0]) * x[1]


def main(folder: Path) -> float:
    sensors = grid(12) * [2, 1]
    _, fine, truth = setting(24)
    readings = noisy(fine.observe(truth, sensors), 1e-4)

    V, problem, truth = setting(12)
    result = fxpod.build(problem, sensors).invert(readings)
    f = result.to_function(V)

    squares = [fem.assemble_scalar(fem.form(g**2 * ufl.dx)) for g in (f - truth, truth)]
    difference, size = V.mesh.comm.allreduce(np.array(squares))
    error = math.sqrt(difference / size)
    say(f"{result}\nerror     {error:.3f}, by DOLFINx's own assembly")
    save(result.plot(truth=lambda x: 1 + np.sin(np.pi * x[0]) * x[1]), folder / "own_mesh.png")
    return error


if __name__ == "__main__":
    start(main)
