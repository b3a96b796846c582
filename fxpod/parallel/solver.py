"""Solving one linear system for many right-hand sides."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.parallel import kernel
from fxpod.parallel.blocks import Matrix, apply_rows, apply_whole, total
from fxpod.parallel.costs import Costs
from fxpod.parallel.failure import together
from fxpod.parallel.memory import room
from fxpod.parallel.multigrid import BlockedMultigrid
from fxpod.parallel.options import describe, set_up
from fxpod.parallel.triangular import BlockedFactors

PREFIX = "fxpod_"
TIGHTEST = 1e-12

# Unknowns, by dimension, up to which a factorisation is used however few the solves, and up to
# which it is quick enough for every rank to repeat.
_DIRECT_LIMIT = {1: 20_000_000, 2: 2_000_000, 3: 100_000}
_COPY_LIMIT = {1: 20_000_000, 2: 1_100_000, 3: 30_000}
# The blocked multigrid solves as quickly as a factor does in 3D, so it takes over sooner.
_DIRECT_LIMIT_BLOCKED = 20_000
# In 2D, SuperLU's slower factorisation pays between these sizes, after so many solves on a rank.
_SUPERLU_SIZES, _SUPERLU_SOLVES = (2_000, 300_000), 80
# PETSc's own Cholesky factors slowly but has the quickest single solves; MUMPS is the reverse.
_NATIVE_LIMIT = {1: 20_000_000, 2: 10_000, 3: 1_500}
_NATIVE_LIMIT_SINGLE = {1: 20_000_000, 2: 150_000, 3: 5_000}
# Beyond this, a copy of the factor on every rank wastes more than it gains.
_MOST_COPIES = 16
_COLUMNS_AT_ONCE = 32
# The share of the free memory that a factor may take: the vectors of a build need the rest.
_FACTOR_SHARE = 0.5
# Until some solves have shown better. Most stop early, at the accuracy that their term needs.
_USUAL_ITERATIONS = 8

# Relative residuals that pass: rounding leaves a factorisation a large one at a high contrast.
_FACTORED_RESIDUAL, _ITERATED_RESIDUAL = 1e-4, 1e-8

_FACTORING = ("lu", "cholesky")
_NATIVE = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_MULTIGRID = {
    "ksp_type": "cg",
    "ksp_max_it": 2000,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# Gauss-Seidel diverges where flow dominates, so the smoother is ILU on each rank.
_MULTIGRID_UNSYMMETRIC = {
    **_MULTIGRID,
    "ksp_type": "gmres",
    "ksp_gmres_restart": 50,
    "mg_levels_pc_type": "bjacobi",
}
MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}


class Solver:
    """Solves with a matrix, after one factorisation or multigrid set-up. Collective.

    A large system starts with multigrid. It is factored, if the factor fits in memory, once that
    pays for the solves that are announced, or for as many again as are done; or if multigrid fails.

    Where a factor is small, each rank factors the whole matrix and takes its share of the
    right-hand sides: triangular solves gain nothing from being spread over ranks.

    Without options, a symmetric matrix has its blocks solved by our own kernel where that is
    quicker: see `multigrid` and `triangular`. PETSc solves all else.

    Args:
        options: PETSc options without a prefix. Those in PETSc's database under "fxpod_" apply
            as well, unless `prefix` says otherwise.
        single: Whether a long run of single right-hand sides is to come.
        symmetric: Whether the matrix is symmetric positive definite.
        expected: The number of right-hand sides to come, as for `expect`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        matrix: Matrix,
        dim: int,
        options: Mapping[str, Any],
        *,
        single: bool = False,
        symmetric: bool = True,
        prefix: str = PREFIX,
        expected: int = 0,
    ) -> None:
        self._comm, self._dim, self._single, self._symmetric = comm, dim, single, symmetric
        self._prefix, self._given = prefix, options
        self._chosen = {**PETSc.Options(prefix).getAll(), **options}
        self._ranges = matrix.petsc.getOwnershipRanges()
        # PETSc takes any pivot below 2e-14 for zero, which SI units easily reach.
        diagonal = np.abs(matrix.diagonal())
        least = comm.allreduce(diagonal[diagonal > 0].min(initial=1.0), MPI.MIN)
        self._scale = 1 / least if least < 1e-6 else 1.0
        self._matrix = matrix if self._scale == 1 else matrix.scaled(self._scale)
        size, entries = int(self._ranges[-1]), matrix.petsc.getInfo()["nz_used"]
        self._costs = Costs(size, entries, dim, symmetric, comm.size)
        self._solves, self._iterations, self._announced = 0, 0, expected
        is_small = size <= _DIRECT_LIMIT[dim]
        if dim == 3 and size > _DIRECT_LIMIT_BLOCKED and not single and self._may_interleave():
            is_small = False
        self._prepare(_is_direct(self._chosen, is_small and self._fits(1)))

    def _may_interleave(self) -> bool:
        return self._symmetric and not self._chosen and kernel.is_available(self._comm)

    def _superlu_pays(self) -> bool:
        least, most = _SUPERLU_SIZES
        is_busy = self._announced >= _SUPERLU_SOLVES * self._comm.size and not self._single
        return self._dim == 2 and least <= self._costs.size <= most and is_busy

    def _fits(self, copies: int) -> bool:
        need = copies * self._costs.factor_bytes / self._comm.size
        return need < 2**24 or need < _FACTOR_SHARE * room(self._comm)

    def _may_factor(self) -> bool:
        is_ours = not self._direct and not self._chosen
        return is_ours and PETSc.Sys.hasExternalPackage("mumps") and self._fits(1)

    def _factoring_pays(self, rows: int) -> bool:
        solves = max(self._announced, self._solves + rows)
        iterations = (self._iterations + _USUAL_ITERATIONS) / (self._solves + 1)
        at_once = min(max(rows, 1), _COLUMNS_AT_ONCE)
        interleaved = min(at_once, kernel.WIDTHS[-1]) if self._multigrid else 1
        iterating = self._costs.multigrid(solves * iterations, interleaved)
        return self._costs.direct(solves, at_once) < iterating

    def _prepare(self, direct: bool) -> None:
        comm, dim, chosen, size = self._comm, self._dim, self._chosen, self._ranges[-1]
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        self._direct, self._shared = direct, direct and comm.size > 1 and not chosen
        is_small = comm.size <= _MOST_COPIES and size <= _COPY_LIMIT[dim]
        self._shared &= (is_small and self._fits(comm.size)) or not has_mumps
        sequential = self._shared or comm.size == 1
        native_limit = (_NATIVE_LIMIT_SINGLE if self._single else _NATIVE_LIMIT)[dim]
        if not direct:
            defaults: dict[str, Any] = _MULTIGRID if self._symmetric else _MULTIGRID_UNSYMMETRIC
        elif sequential and not chosen and (size <= native_limit or not has_mumps):
            defaults = _NATIVE
        elif has_mumps:
            defaults = {**_MUMPS, "mat_mumps_icntl_7": 2 if dim < 3 else 7}
        else:
            defaults = {"ksp_type": "preonly", "pc_type": "lu"}
        self._blocked = direct and defaults is not _NATIVE
        if direct and not self._symmetric:
            defaults = {**defaults, "pc_type": "lu"}
        options = {"ksp_rtol": TIGHTEST, "ksp_atol": 0.0, **defaults, **chosen}
        if not self._symmetric:
            _refuse_symmetric_methods(options)
        operator = _whole_copy(comm, self._matrix) if self._shared else self._matrix.petsc
        if self._symmetric:
            operator.setOption(PETSc.Mat.Option.SPD, True)
        self._unverified, self._factors, self._multigrid = True, None, None
        if direct and sequential and self._superlu_pays() and self._may_interleave():
            with together(comm, "factoring"):
                self._factors, self._method = BlockedFactors(operator), "SuperLU"
            return
        self._ksp = set_up(comm, operator, self._prefix, options, self._given)
        self._method = describe(self._ksp)
        self._right, self._left = operator.createVecs()
        if not direct and self._may_interleave():
            self._multigrid = BlockedMultigrid(comm, self._ksp)

    def expect(self, solves: int) -> None:
        """Announce so many more right-hand sides; 0 changes nothing."""
        self._announced = solves or self._announced

    def __call__(self, block: Array, accuracy: float = TIGHTEST, transposed: bool = False) -> Array:
        """The solutions for a block. An iterative solver stops at the relative `accuracy`."""
        transposed = transposed and not self._symmetric
        if not self._direct and self._factoring_pays(len(block)) and self._may_factor():
            self._prepare(True)
        self._announced -= len(block)
        try:
            return self._checked(block, accuracy, transposed)
        except SolverError:
            if not self._may_factor():
                raise
        self._prepare(True)
        return self._checked(block, accuracy, transposed)

    def _checked(self, block: Array, accuracy: float, transposed: bool) -> Array:
        if transposed and not self._direct:
            return self._scale * self._of_transpose(block, accuracy)
        if not self._direct and "ksp_rtol" not in self._chosen:
            self._ksp.setTolerances(rtol=min(max(accuracy, TIGHTEST), 1e-2))
        self._counted_out = False
        solution = (self._solve_shared if self._shared else self._solve)(block, transposed)
        # PETSc reports success for a solve that ends on its count, whatever the residual.
        if self._direct and self._unverified:
            checked = self._verify(block[:1], solution[:1], transposed, _FACTORED_RESIDUAL)
            self._unverified = not checked
        elif self._counted_out and not self._direct:
            allowed = max(self._ksp.getTolerances()[0], _ITERATED_RESIDUAL)
            self._verify(block, solution, transposed, allowed)
        if self._scale != 1:
            solution *= self._scale
        return solution

    @cached_property
    def _of_transpose(self) -> "Solver":
        """A solver of its own, as not every preconditioner can be transposed."""
        matrix = Matrix(self._matrix.petsc.transpose(PETSc.Mat()))
        return Solver(
            self._comm, matrix, self._dim, self._given, symmetric=False, prefix=self._prefix
        )

    def _solve(self, block: Array, transposed: bool) -> Array:
        if self._factors:
            return self._factors(block)
        ksp = self._ksp
        if self._multigrid:
            found = self._multigrid(block, ksp.getTolerances()[0]) if len(block) > 1 else None
            if self._announced <= 0 or not found:
                self._multigrid.release()
            if found:
                self._solves += len(block)
                self._iterations += found.iterations
                return found.solution
            if len(block) > 1:
                # Double precision may still converge.
                self._multigrid = None

        def solve_one(right: Any, left: Any) -> None:
            (ksp.solveTranspose if transposed else ksp.solve)(right, left)
            _require_convergence(ksp)
            self._solves += 1
            self._iterations += ksp.getIterationNumber()
            self._counted_out |= ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_ITS

        is_able = not transposed or hasattr(PETSc.PC, "matApplyTranspose")
        if not (self._blocked and is_able) or len(block) < 2:
            return apply_rows(solve_one, self._right, self._left, block)
        solve_many, parts = ksp.matSolveTranspose if transposed else ksp.matSolve, []
        for part in np.array_split(block, -(-len(block) // _COLUMNS_AT_ONCE)):
            parts.append(apply_whole(solve_many, self._right, self._left, part))
            _require_convergence(ksp)
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _solve_shared(self, block: Array, transposed: bool) -> Array:
        """Trade a part of every vector for the whole of some, solve, and trade back."""
        comm, widths = self._comm, np.diff(self._ranges)
        shares = np.diff(np.linspace(0, len(block), comm.size + 1).astype(int))
        mine = shares[comm.rank]
        sent, received = shares * block.shape[1], mine * widths
        packed, solution = np.empty(received.sum()), np.empty(block.shape)
        comm.Alltoallv([np.ascontiguousarray(block), sent], [packed, received])
        parts = [
            packed[mine * start : mine * (start + width)].reshape(mine, width)
            for start, width in zip(self._ranges, widths, strict=False)
        ]
        with together(comm, "solving"):
            whole = self._solve(np.hstack(parts), transposed)
        for part, start in zip(parts, self._ranges, strict=False):
            part[:] = whole[:, start : start + part.shape[1]]
        comm.Alltoallv([packed, received], [solution, sent])
        return solution

    def _verify(self, block: Array, solution: Array, transposed: bool, allowed: float) -> bool:
        """Refuse a large relative residual. Returns whether there was any load to judge by."""
        residual = (self._matrix.transposed if transposed else self._matrix)(solution) - block
        errors, scales = total(self._comm, [(rows**2).sum(axis=1) for rows in (residual, block)])
        worst = np.sqrt(np.max(errors / np.maximum(scales, 1e-300), initial=0))
        if not worst <= allowed:
            raise SolverError(
                f"a linear solve did not converge: relative residual {worst:.1e} "
                f"with {self._method}. Check petsc_options and the coefficients"
            )
        return bool(scales.any())


def _refuse_symmetric_methods(options: Mapping[str, Any]) -> None:
    if options["ksp_type"] in ("cg", "minres", "cr") or options["pc_type"] in ("cholesky", "icc"):
        raise SolverError(
            f"ksp_type={options['ksp_type']} with pc_type={options['pc_type']} needs a symmetric "
            "matrix, and flow makes it unsymmetric; in petsc_options use gmres, lu or ilu"
        )


def _is_direct(chosen: Mapping[str, Any], fits: bool) -> bool:
    if "pc_type" in chosen:
        return chosen["pc_type"] in _FACTORING
    if "ksp_type" in chosen:
        return chosen["ksp_type"] == "preonly"
    return fits or "pc_factor_mat_solver_type" in chosen


def _whole_copy(comm: MPI.Comm, matrix: Matrix) -> Any:
    starts, columns, values = zip(*comm.allgather(matrix.petsc.getValuesCSR()), strict=True)
    joined = np.concatenate([[0], *map(np.diff, starts)]).cumsum()
    rows = (joined, np.concatenate(columns), np.concatenate(values))
    return Matrix.from_rows(MPI.COMM_SELF, len(joined) - 1, *rows).petsc


def _require_convergence(ksp: Any) -> None:
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        raise SolverError(
            f"a linear solve did not converge: {names.get(reason, reason)} after "
            f"{ksp.getIterationNumber()} iterations with {describe(ksp)}. "
            "Check petsc_options and the coefficients"
        )
