"""Snapshots, POD and the building of a model, on SLEPc and `fem`."""

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx and PETSc)
