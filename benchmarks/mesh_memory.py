"""Rank 0's peak memory against the other ranks', from an XDMF file to a model file.

usage: python benchmarks/mesh_memory.py [CELLS_ALONG_AN_EDGE]    99 gives 10⁶ unknowns
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import MPI, grid, row

import dolfinx
import numpy as np

import fxpod
from fxpod.meshes import box_mesh
from fxpod.meshes.domain import boundary_facets

comm = MPI.COMM_WORLD


def write(folder: Path, cells: int) -> None:
    """A cube with a tag on every cell and on one side."""
    domain = box_mesh([[0, 0, 0], [1, 1, 1]], cells)
    mesh = domain.mesh
    every = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    with dolfinx.io.XDMFFile(comm, folder / "cube.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim, chosen in [(3, every), (2, boundary_facets(domain, "left"))]:
            tags = dolfinx.mesh.meshtags(mesh, dim, chosen, 1)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)


def build(folder: Path, cells: int) -> None:
    def peaks() -> list[int]:
        return comm.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    domain = fxpod.read_mesh(folder / "cube.xdmf")
    found = {"reading": peaks()}
    problem = fxpod.Problem(domain, a={1: 2.0}, T=np.inf, boundary=[fxpod.Dirichlet(1, 0)])
    # The estimate's memory is spread over all ranks, and would hide rank 0's excess.
    fxpod.build(problem, grid(2, 3), output=folder / "model.npz", estimate_errors=False)
    found["the whole build"] = peaks()
    if comm.rank == 0:
        print(json.dumps(found))


def rank_zero(cells: int = 99, ranks: int = 4) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for step in ("write", "build"):
            command = [
                "mpirun",
                "-n",
                str(ranks),
                sys.executable,
                __file__,
                str(cells),
                step,
                folder,
            ]
            done = subprocess.run(
                command, env=dict(os.environ), stdout=subprocess.PIPE, check=True, timeout=3000
            )
    for stage, (first, *others) in json.loads(done.stdout).items():
        what = f"{(cells + 1) ** 3:,} unknowns, {stage}: rank 0 / others"
        detail = f"{first / 1e6:.0f} MB / {np.mean(others) / 1e6:.0f} MB, on {ranks} ranks"
        row(what, first / np.mean(others), "≤ 1.3", detail)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        {"write": write, "build": build}[sys.argv[2]](Path(sys.argv[3]), int(sys.argv[1]))
    else:
        rank_zero(*map(int, sys.argv[1:]))
