"""The snapshot eigenproblem, truncation, and the merging of batches as in hierarchical POD."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.forward.system import System
from fxpod.offline.snapshots.sampling import Snapshots
from fxpod.parallel.blocks import agreed, inner, orthonormalise, subtract
from fxpod.parallel.solver import PREFIX

# Eigenvalues below this share of the largest are the rounding error of the covariance.
_SPURIOUS = 1e-14


def snapshot_eigenproblem(system: System, snapshots: Snapshots) -> tuple[Array, Array]:
    """The eigenvalues, largest first, and one row of coordinates for each mode. Collective."""
    return agreed(system.comm, _eigh, snapshots.covariance)


def _eigh(covariance: Array) -> tuple[Array, Array]:
    size, scale = len(covariance), np.trace(covariance)
    entries = np.asfortranarray(covariance + covariance.T) / (2 * scale)
    matrix = PETSc.Mat().createDense((size, size), array=entries, comm=PETSc.COMM_SELF)
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix(PREFIX)
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setType(SLEPc.EPS.Type.LAPACK)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.setDimensions(size)
    solver.solve()
    if solver.getConverged() < size:
        raise SolverError("the snapshot eigenproblem did not converge")
    vector, values, vectors = matrix.createVecRight(), np.empty(size), np.empty((size, size))
    for index in range(size):
        values[index] = solver.getEigenpair(index, vector).real
        vectors[index] = vector.array_r
    real = values > _SPURIOUS * values[0]
    return scale * values[real], vectors[real]


def truncate(eigenvalues: Array, tol: float, dropped: float = 0.0) -> int:
    """The fewest modes that leave out less than `tol` of the spectrum: the paper's ratio ρ.

    Equal eigenvalues stay together, since rounding would pick among their modes.
    """
    tails = np.append(np.cumsum(eigenvalues[::-1])[::-1], 0) + dropped
    kept = min(max(int((tails >= tol * tails[0]).sum()), 1), len(eigenvalues))
    return int((eigenvalues >= (1 - 1e-7) * eigenvalues[kept - 1]).sum())


def merged(system: System, batches: Iterable[Snapshots], loss: float) -> Snapshots:
    """All batches as one set, whose size follows its rank. Collective.

    At most the share `loss` of the energy is dropped on the way, and a single batch is untouched.
    """
    whole = None
    for batch in batches:
        if whole is None:
            whole, allowance = batch, 0.5 * loss * np.trace(batch.covariance)
            continue
        # Each batch may lose half its allowance alone, and half when it joins the others.
        half = 0.5 * loss * np.trace(batch.covariance)
        whole = _joined(
            system, _compressed(system, whole, allowance), _compressed(system, batch, half)
        )
        allowance = half
        del batch
    assert whole is not None
    return whole


def _compressed(system: System, snapshots: Snapshots, allowance: float) -> Snapshots:
    values, vectors = snapshot_eigenproblem(system, snapshots)
    kept = truncate(values, allowance / values.sum())
    return Snapshots(
        [snapshots.combine(vectors[:kept])],
        np.diag(values[:kept]),
        snapshots.finals @ vectors[:kept].T,
        snapshots.final_squares,
        snapshots.dropped + values[kept:].sum(),
    )


def _joined(system: System, old: Snapshots, new: Snapshots) -> Snapshots:
    comm, (known,), (novel,) = system.comm, old.blocks, new.blocks
    weighted = system.mass(novel)
    shared = inner(comm, weighted, known)
    subtract(novel, shared, known)
    added = orthonormalise(comm, novel, system.mass, 1e-9, [known])
    coordinates = np.hstack([shared, inner(comm, weighted, added)])
    return Snapshots(
        [known, added],
        np.pad(old.covariance, (0, len(added))) + coordinates.T @ new.covariance @ coordinates,
        np.vstack([np.pad(old.finals, ((0, 0), (0, len(added)))), new.finals @ coordinates]),
        np.concatenate([old.final_squares, new.final_squares]),
        old.dropped + new.dropped,
    )
