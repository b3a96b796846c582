"""Distributed matrices and blocks of vectors.

A *block* is a C-ordered NumPy array with one vector per row, holding the entries that this rank
owns. That is the layout of a dense PETSc matrix, so the two share memory.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxpod.arrays import Array, Indices
from fxpod.parallel.failure import on_root

# A Gram matrix resolves directions down to about this share of its largest eigenvalue.
_GRAM_RESOLUTION = 1e-10
# Entries of each vector that are worked on at once.
_PIECE = 512
# PETSc multiplies so many vectors in one pass over a sparse matrix.
_ROWS_PER_PASS = 4

_communicators: list[MPI.Intracomm] = []


def private_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Our own communicator over the same ranks, made once and kept. Collective.

    petsc4py defers the destruction of parallel objects to a clean-up on their communicator. A
    mesh's communicator dies with the mesh, which would strand those objects and their memory.
    """
    same = (ours for ours in _communicators if ours.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT))
    private = next(same, None)
    if private is None:
        private = comm.Dup()
        _communicators.append(private)
    PETSc.garbage_cleanup(private)
    return private


def total(comm: MPI.Comm, local: Any) -> Array:
    """The sum of an array over the ranks. Collective."""
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def inner(comm: MPI.Comm, first: Array, second: Array) -> Array:
    """The dot products of all rows of two blocks. Collective."""
    return total(comm, first @ second.T)


def agreed(comm: MPI.Comm, decompose: Callable[..., Any], *arguments: Any) -> Any:
    """A small decomposition by rank 0, since its signs could differ between machines."""
    return on_root(comm, "a dense decomposition", lambda: decompose(*arguments))


def apply_rows(action: Callable[[Any, Any], None], into: Any, out: Any, block: Array) -> Array:
    """Call a PETSc `action(into, out)` with each row of `block` lent to the vector `into`."""
    block = np.ascontiguousarray(block)
    result = np.empty((len(block), out.getLocalSize()))
    for row, target in zip(block, result, strict=True):
        into.placeArray(row)
        out.placeArray(target)
        try:
            action(into, out)
        finally:
            into.resetArray()
            out.resetArray()
    return result


def apply_whole(action: Callable[[Any, Any], None], into: Any, out: Any, block: Array) -> Array:
    """Like `apply_rows`, but with one `action` on dense matrices."""
    block, result = (
        np.ascontiguousarray(block, dtype=float),
        np.empty((len(block), out.getLocalSize())),
    )
    right, left = (
        PETSc.Mat().createDense((like.getSizes(), (None, len(rows))), array=rows.T, comm=like.comm)
        for like, rows in ((into, block), (out, result))
    )
    try:
        action(right, left)
    finally:
        right.destroy()
        left.destroy()
    return result


class Matrix:
    """A sparse PETSc matrix that multiplies blocks. All methods are collective."""

    def __init__(self, petsc: Any) -> None:
        self.petsc = petsc
        self._right, self._left = petsc.createVecs()

    @classmethod
    def from_rows(
        cls, comm: MPI.Comm, owned_columns: int, starts: Indices, columns: Indices, values: Array
    ) -> "Matrix":
        """From this rank's rows in CSR form, with global column numbers."""
        sizes = ((len(starts) - 1, None), (owned_columns, None))
        csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType, copy=False), values)
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

    @classmethod
    def around(cls, comm: MPI.Comm, starts: Indices, columns: Indices, values: Array) -> "Matrix":
        """A square matrix on one rank that borrows these arrays. Each row's columns must rise."""
        size, csr = len(starts) - 1, (starts, columns, values)
        return cls(PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm))

    def __call__(self, block: Array) -> Array:
        if len(block) < _ROWS_PER_PASS:
            return apply_rows(self.petsc.mult, self._right, self._left, block)
        return apply_whole(self.petsc.matMult, self._right, self._left, block)

    def transposed(self, block: Array) -> Array:
        return apply_rows(self.petsc.multTranspose, self._left, self._right, block)

    def diagonal(self) -> Array:
        return self.petsc.getDiagonal().array.copy()

    def plus(self, weight: float, other: "Matrix") -> "Matrix":
        """self + weight · other, for two matrices of one space."""
        result = self.petsc.copy()
        result.axpy(weight, other.petsc, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return Matrix(result)

    def scaled(self, weight: float) -> "Matrix":
        result = self.petsc.copy()
        result.scale(weight)
        return Matrix(result)


def orthonormalise(
    comm: MPI.Comm,
    block: Array,
    product: Callable[[Array], Array],
    floor: float,
    against: Sequence[Array] = (),
) -> Array:
    """An orthonormal basis of the span of `block`, in the inner product of `product`. Collective.

    Args:
        floor: Directions whose singular value is below this are dropped.
        against: Orthonormal blocks, to which `block` is orthogonal but for rounding.
    """
    found: list[Array] = []
    while len(block):
        squares, directions = agreed(comm, np.linalg.eigh, inner(comm, block, product(block)))
        clear = squares > max(floor**2, _GRAM_RESOLUTION * squares[-1])
        if not clear.any():
            break
        basis = (directions[:, clear] / np.sqrt(squares[clear])).T @ block
        found.append(_polish(comm, basis, product, [*against, *found]))
        if clear.all():
            break
        # What the Gram matrix could not resolve gets a pass at its own scale.
        block = directions[:, ~clear].T @ block
        _remove(comm, block, product(block), [*against, *found])
    if len(found) == 1:
        return found[0]
    return np.vstack([block[:0], *found])


def triangular_factor(comm: MPI.Comm, block: Array, weights: Array) -> Array:
    """R with RᵀR = block · diag(weights) · blockᵀ. Collective.

    It is Cholesky's factor where that is accurate. Else a QR factorisation in pieces resolves
    directions down to the rounding error, which the Gram matrix does not.
    """
    from scipy.linalg.lapack import dtpqrt

    def pieces() -> Iterator[Array]:
        for start in range(0, block.shape[1], _PIECE):
            part = slice(start, start + _PIECE)
            yield block[:, part] * np.sqrt(weights[part])

    gram = sum((piece @ piece.T for piece in pieces()), np.zeros((len(block),) * 2))
    if (lower := agreed(comm, _cholesky, total(comm, gram))) is not None:
        return lower.T

    def joined(upper: Array, rows: Array) -> Array:
        return dtpqrt(0, min(len(block), 16), upper, rows)[0]

    upper = np.zeros((len(block),) * 2)
    for piece in pieces():
        upper = joined(upper, piece.T)
    return comm.bcast(comm.reduce(upper, joined))


def orthonormal_rows(rows: Array) -> Array:
    """A basis of the span of one rank's rows: by Cholesky-QR, twice, or else by Householder."""
    import scipy.linalg

    for _ in range(2):
        if (lower := _cholesky(rows @ rows.T)) is None:
            return np.ascontiguousarray(scipy.linalg.qr(rows.T, mode="economic")[0].T)
        inverse = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
        rows = scipy.linalg.blas.dtrmm(1.0, inverse.T, rows.T, side=1).T
    return rows


def _cholesky(gram: Array) -> Array | None:
    """The lower factor, or None if the vectors are too nearly dependent for it to be accurate."""
    from scipy.linalg.lapack import dpocon, dpotrf

    sizes = np.sqrt(gram.diagonal()) + 1e-150
    scaled = gram / np.outer(sizes, sizes)
    lower, failed = dpotrf(scaled, lower=True)
    if failed or dpocon(lower, np.linalg.norm(scaled, 1), "L")[0] < 0.01 * _GRAM_RESOLUTION:
        return None
    return sizes[:, None] * lower


def recombined(coefficients: Array, block: Array) -> Array:
    """coefficients @ block, in the memory of `block`, which must have no fewer rows."""
    for start in range(0, block.shape[1], _PIECE):
        part = block[:, start : start + _PIECE]
        part[: len(coefficients)] = coefficients @ part
    return block[: len(coefficients)]


def _polish(
    comm: MPI.Comm, basis: Array, product: Callable[[Array], Array], against: Sequence[Array]
) -> Array:
    weighted = product(basis)
    _remove(comm, basis, weighted, against)
    squares, directions = agreed(comm, np.linalg.eigh, inner(comm, basis, weighted))
    # A direction that has lost most of its length was rounding error all along.
    real = squares > 0.01
    return (directions[:, real] / np.sqrt(squares[real])).T @ basis


def _remove(comm: MPI.Comm, block: Array, weighted: Array, bases: Sequence[Array]) -> None:
    for basis in bases:
        subtract(block, inner(comm, weighted, basis), basis)


def subtract(block: Array, coefficients: Array, basis: Array) -> None:
    """block −= coefficients @ basis, without a temporary."""
    from scipy.linalg.blas import dgemm

    if block.size and basis.size:
        dgemm(-1.0, basis.T, coefficients.T, 1.0, block.T, overwrite_c=True)
