"""Spaces, fields, boundary conditions, loads, sensors and assembly, on DOLFINx."""

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx and PETSc)
