"""Meshes, the equation, solves and sensors, on DOLFINx, PETSc and gmsh."""

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx and PETSc)
