"""The POD of snapshots that arrive a few at a time, and are not kept.

The snapshots Y, one per row, are held as YᵀY = (R Q)ᵀ (R Q): an orthonormal basis Q, and a small
factor R of their covariance in it. The SVD R = U Σ Wᵀ gives the eigenvalues Σ² and the modes Wᵀ Q,
with the digits that the covariance itself would lose.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.parallel.blocks import agreed, inner, orthonormalise, subtract, total


@dataclass
class IncrementalPod:
    """All methods are collective.

    Attributes:
        product: Applies the matrix of the inner product to a block.
        basis, factor: Q, in blocks, and R.
        tracked: The coordinates in Q of some vectors, which follow Q as it changes.
        dropped: The energy that `compress` has taken out.
    """

    comm: MPI.Comm
    product: Callable[[Array], Array]
    basis: list[Array] = field(default_factory=list)
    factor: Array = field(default_factory=lambda: np.empty((0, 0)))
    tracked: Array = field(default_factory=lambda: np.empty((0, 0)))
    dropped: float = 0.0

    @property
    def energy(self) -> float:
        return float((self.factor**2).sum())

    def add(self, groups: Iterable[Array], floor: float) -> None:
        """Take groups of snapshots, less their directions whose norm is below `floor`.

        Those of one group are alike, and so are thinned out first.
        """
        rows = self._extend(np.vstack([self._thinned(group, floor) for group in groups]), floor)
        self._append(rows, rows[:0])

    def merge(self, other: "IncrementalPod") -> None:
        """Take the snapshots and the tracked vectors of another."""
        coordinates = self._extend(np.vstack(other.basis), 1e-9)
        self._append(other.factor @ coordinates, other.tracked @ coordinates)
        self.dropped += other.dropped

    def compress(self, allowance: float) -> None:
        """Shrink the basis to the leading modes, dropping at most this much energy."""
        values, vectors = self.spectrum()
        kept = truncate(values, allowance / values.sum())
        self.basis, self.factor = [self.combine(vectors[:kept])], np.diag(np.sqrt(values[:kept]))
        self.tracked = self.tracked @ vectors[:kept].T
        self.dropped += values[kept:].sum()

    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues, largest first, and a row of coordinates for each mode, if any."""
        if not self.factor.size:
            return np.empty(0), np.empty((0, 0))
        values, vectors = agreed(self.comm, _singular_pairs, self.factor)
        return values**2, vectors

    def combine(self, coordinates: Array) -> Array:
        """The block whose rows have these coordinates."""
        result, start = np.zeros((len(coordinates), self.basis[0].shape[1])), 0
        for block in self.basis:
            subtract(result, -coordinates[:, start : start + len(block)], block)
            start += len(block)
        return result

    def _extend(self, block: Array, floor: float) -> Array:
        """Add what is new in a block to the basis, and return the block's coordinates."""
        comm, weighted, rest = self.comm, self.product(block), block.copy()
        known = [inner(comm, weighted, each) for each in self.basis]
        for coordinates, each in zip(known, self.basis, strict=True):
            subtract(rest, coordinates, each)
        added = orthonormalise(comm, rest, self.product, floor, self.basis)
        self.basis += [added] * bool(len(added))
        return np.hstack([*known, inner(comm, weighted, added)])

    def _append(self, rows: Array, tracked: Array) -> None:
        padding = (0, 0), (0, rows.shape[1] - self.factor.shape[1])
        self.factor = np.vstack([np.pad(self.factor, padding), rows])
        self.tracked = np.vstack([np.pad(self.tracked, padding), tracked])
        if len(self.factor) > 2 * self.factor.shape[1] > 0:
            self.factor = np.linalg.qr(self.factor, mode="r")

    def _thinned(self, group: Array, floor: float) -> Array:
        squares = inner(self.comm, group, self.product(group))
        turned = agreed(self.comm, np.linalg.eigh, squares)[1].T @ group
        norms = total(self.comm, np.einsum("ij,ij->i", turned, self.product(turned)))
        return turned[norms > floor**2]


def truncate(eigenvalues: Array, tol: float, dropped: float = 0.0) -> int:
    """The fewest modes that leave out less than `tol` of the spectrum: the paper's ratio ρ.

    Equal eigenvalues stay together, since rounding would pick among their modes.
    """
    tails = np.append(np.cumsum(eigenvalues[::-1])[::-1], 0) + dropped
    kept = min(max(int((tails >= tol * tails[0]).sum()), 1), len(eigenvalues))
    return int((eigenvalues >= (1 - 1e-7) * eigenvalues[kept - 1]).sum())


def _singular_pairs(factor: Array) -> tuple[Array, Array]:
    """The singular values and the right singular vectors, by SLEPc."""
    upper = np.linalg.qr(factor, mode="r")
    count, size = upper.shape
    square = np.asfortranarray(np.pad(upper, ((0, size - count), (0, 0))))
    matrix = PETSc.Mat().createDense((size, size), array=square, comm=PETSc.COMM_SELF)
    solver = SLEPc.SVD().create(PETSc.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType(SLEPc.SVD.Type.LAPACK)
    solver.setDimensions(size)
    solver.solve()
    if solver.getConverged() < size:
        raise SolverError("the snapshot eigenproblem did not converge")
    vector, values, vectors = matrix.createVecRight(), np.empty(count), np.empty((count, size))
    for index in range(count):
        values[index] = solver.getSingularTriplet(index, None, vector)
        vectors[index] = vector.array_r
    return values, vectors
