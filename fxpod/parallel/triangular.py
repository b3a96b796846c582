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
            # Narrow panels suit the small supernodes of 2D: they halve the time at 25,000 unknowns.
            panel_size=2,
            relax=1,
            options={"SymmetricMode": True, "Equil": False},
        )
        self._into, self._out = (each.astype(np.int32) for each in (factors.perm_c, factors.perm_r))
        # The matrix is also Uᵀ Lᵀ, and SuperLU's columns are the rows of those two.
        self._lower, self._upper = _sweep_of(factors.U), _sweep_of(factors.L)

    def __call__(self, block: Array) -> Array:
        block = np.ascontiguousarray(block, dtype=float)
        solution, size = np.empty_like(block), block.shape[1]
        for rows, width in kernel.groups(len(block)):
            x, y = (kernel.vectors(size, width, np.float64) for _ in range(2))
            count = len(block[rows])
            ones = np.ones(count)
            kernel.call(width, "interleave", size, count, self._into, ones, block[rows], x)
            kernel.call(width, "sweep_double", size, False, *self._lower, x, y, y)
            x[:] = 0
            kernel.call(width, "sweep_double", size, True, *self._upper, y, x, x)
            kernel.call(width, "separate", size, count, self._out, ones, x, solution[rows])
        return solution


def _sweep_of(factor: Any) -> tuple[Array, ...]:
    """The kernel's arguments for a sweep that turns x = 0 into minus the solution."""
    starts, columns = factor.indptr.astype(np.int64), factor.indices.astype(np.int32, copy=False)
    return starts[:-1], starts[1:], columns, factor.data, -1 / factor.diagonal()
