"""The problem, its evolution in time, its observation and the full-order inversion."""

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx and PETSc)
