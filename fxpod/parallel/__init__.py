"""Distributed blocks, linear solvers and failing together, on PETSc and mpi4py."""

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx and PETSc)
