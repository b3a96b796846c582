"""The POD of snapshots that arrive a few at a time, and are not kept."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.parallel.blocks import agreed, inner, orthonormalise, subtract, total


class IncrementalPod:
    """An orthonormal basis of all snapshots so far, and a root of their covariance in it.

    The root keeps the digits that the covariance itself would lose. All methods are collective.

    Attributes:
        floor: What a snapshot adds below this norm is dropped.
    """

    def __init__(self, comm: MPI.Comm, product: Any, floor: float) -> None:
        self._comm, self._product, self.floor = comm, product, floor
        self._blocks: list[Array] = []
        self._root = np.empty((0, 0))

    def add(self, groups: Iterable[Array]) -> None:
        """Take groups of snapshots. Those of one group are alike, and so are thinned out first."""
        comm, blocks = self._comm, self._blocks
        snapshots = np.vstack([self._thinned(group) for group in groups])
        weighted, rest = self._product(snapshots), snapshots.copy()
        known = [inner(comm, weighted, block) for block in blocks]
        for coordinates, block in zip(known, blocks, strict=True):
            subtract(rest, coordinates, block)
        added = orthonormalise(comm, rest, self._product, self.floor, blocks)
        rows = np.hstack([*known, inner(comm, weighted, added)])
        blocks += [added] * bool(len(added))
        self._root = np.vstack([np.pad(self._root, ((0, 0), (0, len(added)))), rows])
        if len(self._root) > 2 * self._root.shape[1] > 0:
            self._root = np.linalg.qr(self._root, mode="r")

    def modes(self, most: int | None = None) -> tuple[Array, Array]:
        """The singular values, largest first, and the first modes. There may be none."""
        if not self._blocks:
            return np.empty(0), np.empty((0, 0))
        values, vectors = agreed(self._comm, _singular_pairs, self._root)
        self._blocks = [np.vstack(self._blocks)]
        return values, vectors[:most] @ self._blocks[0]

    def _thinned(self, group: Array) -> Array:
        squares = inner(self._comm, group, self._product(group))
        turned = agreed(self._comm, np.linalg.eigh, squares)[1].T @ group
        norms = total(self._comm, np.einsum("ij,ij->i", turned, self._product(turned)))
        return turned[norms > self.floor**2]


def _singular_pairs(root: Array) -> tuple[Array, Array]:
    """The eigenproblem of the covariance rootᵀ root, solved as an SVD of its root."""
    square = np.asfortranarray(np.linalg.qr(root, mode="r"))
    size = len(square)
    matrix = PETSc.Mat().createDense((size, size), array=square, comm=PETSc.COMM_SELF)
    solver = SLEPc.SVD().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType(SLEPc.SVD.Type.LAPACK)
    solver.setDimensions(size)
    solver.solve()
    if solver.getConverged() < size:
        raise SolverError("the snapshot eigenproblem did not converge")
    vector, values, vectors = matrix.createVecRight(), np.empty(size), np.empty((size, size))
    for index in range(size):
        values[index] = solver.getSingularTriplet(index, None, vector)
        vectors[index] = vector.array_r
    return values, vectors
