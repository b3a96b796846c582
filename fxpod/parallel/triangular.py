"""Triangular solves on up to 16 interleaved right-hand sides, with SuperLU's factors.

In 2D they take a quarter of MUMPS's time. SuperLU factors more slowly, but hands out its factors.
"""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from fxpod.arrays import Array
from fxpod.parallel import kernel


class BlockedFactors:
    """Solves with a symmetric positive definite PETSc matrix that one rank holds whole."""

    def __init__(self, matrix: Any) -> None:
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(matrix.getValuesCSR()[::-1], matrix.getSize()),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        self._into, self._out = (each.astype(np.int32) for each in (factors.perm_c, factors.perm_r))
        # The matrix is also Uᵀ Lᵀ, and SuperLU's columns are the rows of those two.
        self._sweeps = [_off_diagonal(factors.U), _off_diagonal(factors.L)]

    def __call__(self, block: Array) -> Array:
        block = np.ascontiguousarray(block, dtype=float)
        solution, size = np.empty_like(block), block.shape[1]
        for rows, width in kernel.groups(len(block)):
            x, count = kernel.vectors(size, width, np.float64), len(block[rows])
            ones = np.ones(count)
            kernel.call(width, "interleave", size, count, self._into, ones, block[rows], x)
            for backward, entries in enumerate(self._sweeps):
                kernel.call(width, "sweep_float64", size, backward, *entries, x, x, x)
            kernel.call(width, "separate", size, count, self._out, ones, x, solution[rows])
        return solution


def _off_diagonal(factor: Any) -> tuple[Array, ...]:
    """The arguments of the kernel's sweep: the negated entries, and the diagonal's inverse."""
    starts, columns = factor.indptr.astype(np.int64), factor.indices.astype(np.int32, copy=False)
    is_diagonal = columns == np.repeat(np.arange(factor.shape[0], dtype=np.int32), np.diff(starts))
    values, inverse = -factor.data, 1 / factor.data[is_diagonal]
    values[is_diagonal] = 0
    return starts[:-1], starts[1:], columns, values, inverse
