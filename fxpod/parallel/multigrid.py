"""Conjugate gradients with algebraic multigrid, on up to 16 right-hand sides at once.

The hierarchy is that of PETSc's GAMG. Sparse products are bound by the reading of the matrix, so
the vectors are interleaved and share each pass over it. The V-cycle, with one Gauss-Seidel sweep
down and one back up, runs in single precision. The iteration around it is flexible conjugate
gradients in double precision, which sets the accuracy.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxpod.arrays import Array
from fxpod.parallel import kernel
from fxpod.parallel.blocks import apply_rows, total
from fxpod.parallel.rows import exchange

_MOST_ITERATIONS = 200


class Solved(NamedTuple):
    """A block of solutions, and the sum of the iterations that they took."""

    solution: Array
    iterations: int


class _Sparse:
    """This rank's rows of a matrix. Other ranks' columns, the halo, are numbered after its own.

    Attributes:
        reach: The rows of the single-precision vectors that it multiplies, with the halo.
    """

    def __init__(self, comm: MPI.Comm, matrix: Any, factor: float, dtype: type) -> None:
        starts, columns, values = matrix.getValuesCSR()
        ranges = matrix.getOwnershipRangesColumn()
        self._comm, self.rows = comm, len(starts) - 1
        self._owned = int(ranges[comm.rank + 1] - ranges[comm.rank])
        columns = columns - ranges[comm.rank]
        is_far = (columns < 0) | (columns >= self._owned)
        halo, places = np.unique(columns[is_far] + ranges[comm.rank], return_inverse=True)
        columns[is_far] = self._owned + places
        self.reach = self._owned + len(halo)
        holders = np.searchsorted(ranges, halo, side="right") - 1
        self._due = np.bincount(holders, minlength=comm.size)
        self._sent = np.array(comm.alltoall(self._due.tolist()))
        (self._asked,) = exchange(comm, holders, halo - ranges[holders])
        entries = ((factor * values).astype(dtype), columns, starts)
        self._keep(scipy.sparse.csr_array(entries, (self.rows, self.reach)))

    def _keep(self, local: Any) -> None:
        self._starts, self._columns = local.indptr.astype(np.int64), local.indices.astype(np.int32)
        self._values = local.data

    def fill_halo(self, x: Array) -> None:
        """Collective."""
        if self._comm.size > 1:
            width, halo = x.shape[1], x[self._owned : self.reach]
            self._comm.Alltoallv([x[self._asked], self._sent * width], [halo, self._due * width])

    def multiply(self, x: Array, y: Array, added: Array | None = None) -> None:
        """y = added + this · x. Collective."""
        self.fill_halo(x)
        self._sweep(False, self._starts, self._starts[1:], None, added, x, y)

    def _sweep(self, backward: bool, first: Any, last: Any, *vectors: Any) -> None:
        name = "sweep_single" if self._values.dtype == np.float32 else "sweep_mixed"
        entries = first, last, self._columns, self._values
        kernel.call(vectors[-1].shape[1], name, self.rows, backward, *entries, *vectors)


class _Smoother(_Sparse):
    """Gauss-Seidel within each rank, for a matrix D − L − U. The halo belongs to U."""

    def _keep(self, local: Any) -> None:
        self._inverse = 1 / local.diagonal()
        rows = np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(local.indptr))
        local.sort_indices()
        lower = np.bincount(rows[local.indices < rows], minlength=self.rows)
        local.data[local.indices == rows] = 0
        local.data *= -1
        super()._keep(local)
        self._diagonals = self._starts[:-1] + lower

    def down(self, b: Array, x: Array, residual: Array) -> None:
        """x = (D − L)⁻¹ b, whose residual is U x. Collective."""
        self._sweep(False, self._starts, self._diagonals, self._inverse, b, x, x)
        self.fill_halo(x)
        self._sweep(False, self._diagonals + 1, self._starts[1:], None, None, x, residual)

    def up(self, b: Array, x: Array) -> None:
        """x = (D − U)⁻¹ (b + L x). Collective."""
        self.fill_halo(x)
        self._sweep(True, self._starts, self._starts[1:], self._inverse, b, x, x)


class BlockedMultigrid:
    """Solves with the symmetric matrix of a KSP that has set up GAMG. All is collective."""

    def __init__(self, comm: MPI.Comm, ksp: Any) -> None:
        pc, matrix = ksp.getPC(), ksp.getOperators()[0]
        self._comm, self._coarsest = comm, pc.getMGCoarseSolve()
        # Single precision has a narrow range, so the matrix and the loads are scaled to 1.
        self._scale = 1 / matrix.getDiagonal().norm(PETSc.NormType.INFINITY)
        self._matrix = _Sparse(comm, matrix, self._scale, np.float64)
        self._levels = []
        for level in range(pc.getMGLevels() - 1, 0, -1):
            operator, up = pc.getMGSmoother(level).getOperators()[0], pc.getMGInterpolation(level)
            down = up.transpose(PETSc.Mat())
            smoother = _Smoother(comm, operator, self._scale, np.float32)
            restriction, prolongation = (_Sparse(comm, each, 1, np.float32) for each in (down, up))
            self._levels.append((smoother, restriction, prolongation))
            down.destroy()
        self._ends = self._coarsest.getOperators()[0].createVecs()
        self._work: list[list[Array]] = []

    def release(self) -> None:
        """Free the vectors that are kept between solves, as fresh memory is slow to touch."""
        self._work = []

    def __call__(self, block: Array, accuracy: float) -> Solved | None:
        """None if the iteration does not converge.

        As in PETSc, `accuracy` is the fall in the norm of the preconditioned residual.
        """
        block = np.ascontiguousarray(block, dtype=float)
        solution, iterations = np.empty_like(block), 0
        for rows, width in kernel.groups(len(block)):
            taken = self._solve(block[rows], solution[rows], width, accuracy)
            if taken is None:
                return None
            iterations += taken * len(block[rows])
        return Solved(solution, iterations)

    def _solve(self, block: Array, solution: Array, width: int, accuracy: float) -> int | None:
        comm, (count, size) = self._comm, block.shape
        norms = np.sqrt(total(comm, np.einsum("ij,ij->i", block, block)))
        (p, q, x, r), *work = self._workspace(width)
        kernel.call(width, "interleave", size, count, None, _ratio(np.ones(count), norms), block, r)
        rounded, z, _ = work[0]
        alpha, curvature, goal = np.zeros(width), np.zeros(width), None
        for iteration in range(_MOST_ITERATIONS):
            kernel.call(width, "advance", size, alpha, p, q, x, r, rounded)
            self._cycle(work)
            sums = np.zeros((3, width))
            kernel.call(width, "project", size, z, r, q, sums)
            squares, descent, overlap = total(comm, sums)
            goal = accuracy**2 * squares if goal is None else goal
            if not np.isfinite(squares).all():
                break
            if (squares <= goal)[:count][norms > 0].all():
                kernel.call(width, "separate", size, count, None, self._scale * norms, x, solution)
                return iteration
            kernel.call(width, "turn", size, -_ratio(overlap, curvature), z, p)
            self._matrix.multiply(p, q)
            products = np.zeros(width)
            kernel.call(width, "dot", size, p, q, products)
            curvature = total(comm, products)
            alpha = _ratio(descent, curvature)
        return None

    def _workspace(self, width: int) -> list[list[Array]]:
        """Zeros for p, q, x and r; then each level's load, solution and residual, with any halo."""
        if self._work and self._work[0][0].shape[1] == width:
            for each in self._work[0]:
                each.fill(0)
            return self._work
        sizes = [self._matrix.reach] + [up.reach for *_, up in self._levels]
        for depth, (smoother, down, _) in enumerate(self._levels):
            sizes[depth] = max(sizes[depth], smoother.reach, down.reach)
        types = np.float32, np.float64, np.float64, np.float64
        self._work = [[kernel.vectors(self._matrix.reach, width, each) for each in types]]
        self._work += [[kernel.vectors(n, width, np.float32) for _ in range(3)] for n in sizes]
        return self._work

    def _cycle(self, work: list[list[Array]], depth: int = 0) -> None:
        b, x, residual = work[depth]
        if depth == len(self._levels):
            right, left = self._ends
            size = right.getLocalSize()
            loads = b[:size].T.astype(float) / self._scale
            x[:size] = apply_rows(self._coarsest.solve, right, left, loads).T
            return
        smoother, down, up = self._levels[depth]
        smoother.down(b, x, residual)
        down.multiply(residual, work[depth + 1][0])
        self._cycle(work, depth + 1)
        up.multiply(work[depth + 1][1], x, x)
        smoother.up(b, x)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
