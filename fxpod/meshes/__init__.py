"""Meshes from files and from boxes."""

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx and PETSc)

from fxpod.meshes.box import box_mesh
from fxpod.meshes.read import read_mesh

__all__ = ["box_mesh", "read_mesh"]
