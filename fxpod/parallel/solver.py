"""Solving one symmetric positive definite system for many right-hand sides."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxpod.arrays import Array
from fxpod.errors import SolverError, listing, printable
from fxpod.parallel.blocks import Matrix, apply_rows, total
from fxpod.parallel.failure import together

PREFIX = "fxpod_"
TIGHTEST = 1e-12

# Unknowns, by dimension, up to which a factorisation beats multigrid, and up to which its
# factor is small enough for every rank to hold a copy.
_DIRECT_LIMIT = {1: 20_000_000, 2: 2_000_000, 3: 100_000}
_COPY_LIMIT = {1: 20_000_000, 2: 1_100_000, 3: 30_000}
# PETSc's own Cholesky factors slowly but has the quickest single solves; MUMPS is the reverse.
_NATIVE_LIMIT = {1: 20_000_000, 2: 10_000, 3: 1_500}
_NATIVE_LIMIT_SINGLE = {1: 20_000_000, 2: 150_000, 3: 5_000}
# Beyond this, a copy of the factor on every rank wastes more than it gains.
_MOST_COPIES = 16
_COLUMNS_AT_ONCE = 32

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
MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}


class Solver:
    """Solves with a matrix, after one factorisation or multigrid set-up. Collective.

    Where a direct solver fits, each rank factors the whole matrix and takes its share of the
    right-hand sides: triangular solves gain nothing from being spread over ranks.

    Args:
        options: PETSc options without a prefix. Those in PETSc's database under "fxpod_" apply
            as well, unless `prefix` says otherwise.
        single: Whether a long run of single right-hand sides is to come.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        matrix: Matrix,
        dim: int,
        options: Mapping[str, Any],
        *,
        single: bool = False,
        prefix: str = PREFIX,
    ) -> None:
        size = matrix.petsc.getSize()[0]
        # PETSc takes any pivot below 2e-14 for zero, which SI units easily reach.
        typical = matrix.petsc.getDiagonal().sum() / size
        self._scale = 1 / typical if 0 < typical < 1e-6 else 1.0
        matrix = matrix if self._scale == 1 else matrix.scaled(self._scale)
        self._comm, self._matrix = comm, matrix
        chosen = {**PETSc.Options(prefix).getAll(), **options}
        direct = _is_direct(chosen, size <= _DIRECT_LIMIT[dim])
        has_mumps = PETSc.Sys.hasExternalPackage("mumps")
        self._shared = direct and comm.size > 1 and not chosen
        self._shared &= (comm.size <= _MOST_COPIES and size <= _COPY_LIMIT[dim]) or not has_mumps
        sequential = self._shared or comm.size == 1
        native_limit = (_NATIVE_LIMIT_SINGLE if single else _NATIVE_LIMIT)[dim]
        if not direct:
            defaults: dict[str, Any] = _MULTIGRID
        elif sequential and not chosen and (size <= native_limit or not has_mumps):
            defaults = _NATIVE
        elif has_mumps:
            defaults = {**_MUMPS, "mat_mumps_icntl_7": 2 if dim < 3 else 7}
        else:
            defaults = {"ksp_type": "preonly", "pc_type": "lu"}
        self._may_relax = not direct and "ksp_rtol" not in chosen
        self._blocked = direct and defaults is not _NATIVE
        self._ranges = matrix.petsc.getOwnershipRanges()
        operator = _whole_copy(comm, matrix) if self._shared else matrix.petsc
        with together(comm, "setting up the solver"):
            self._ksp = _set_up(operator, prefix, {**defaults, **chosen}, options)
        self._right, self._left = operator.createVecs()
        self._unverified = self._ksp.getType() == "preonly"

    def __call__(self, block: Array, accuracy: float = TIGHTEST) -> Array:
        """The solutions for a block. An iterative solver stops at the relative `accuracy`."""
        if self._may_relax:
            self._ksp.setTolerances(rtol=min(max(accuracy, TIGHTEST), 1e-2))
        solution = self._solve_shared(block) if self._shared else self._solve(block)
        if self._unverified and len(block):
            self._verify(block[:1], solution[:1])
        if self._scale != 1:
            solution *= self._scale
        return solution

    def _solve(self, block: Array) -> Array:
        if not self._blocked or len(block) < 2:
            return apply_rows(self._solve_one, self._right, self._left, block)
        block, solution = np.ascontiguousarray(block), np.empty(block.shape)
        for start in range(0, len(block), _COLUMNS_AT_ONCE):
            rows = slice(start, start + _COLUMNS_AT_ONCE)
            right, left = self._dense(block[rows]), self._dense(solution[rows])
            self._ksp.matSolve(right, left)
            right.destroy()
            left.destroy()
            _require_convergence(self._ksp)
        return solution

    def _solve_one(self, right: Any, left: Any) -> None:
        self._ksp.solve(right, left)
        _require_convergence(self._ksp)

    def _dense(self, block: Array) -> Any:
        sizes = ((block.shape[1], self._ranges[-1]), (None, len(block)))
        return PETSc.Mat().createDense(sizes, array=block.T, comm=self._ksp.comm)

    def _solve_shared(self, block: Array) -> Array:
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
            whole = self._solve(np.hstack(parts))
        for part, start in zip(parts, self._ranges, strict=False):
            part[:] = whole[:, start : start + part.shape[1]]
        comm.Alltoallv([packed, received], [solution, sent])
        return solution

    def _verify(self, block: Array, solution: Array) -> None:
        """PETSc reports success for "preonly" whatever the preconditioner did."""
        residual = self._matrix(solution) - block
        error, scale = total(self._comm, [np.vdot(residual, residual), np.vdot(block, block)])
        if not error <= 1e-8 * scale:
            raise SolverError(
                f"a linear solve did not converge: relative residual {np.sqrt(error / scale):.1e} "
                f"with {_describe(self._ksp)}. Check petsc_options and the coefficients"
            )
        self._unverified = scale == 0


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


def _set_up(operator: Any, prefix: str, options: Mapping[str, Any], given: Mapping) -> Any:
    operator.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(operator)
    ksp.setTolerances(rtol=TIGHTEST, atol=0.0)
    try:
        with _lent_options(prefix, options):
            ksp.setFromOptions()
            ksp.setUp()
            # Smoothers and sub-solvers read their options only in the first solve.
            if ksp.getType() != "preonly":
                right, left = operator.createVecs()
                right.set(0)
                ksp.solve(right, left)
    except PETSc.Error as error:
        said = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
        reason = " ".join(line for line in said[1:] if "() at " not in line) or said[0]
        shown = listing(f"{key}={value}" for key, value in given.items()) or "its defaults"
        raise SolverError(f"PETSc cannot solve with {shown}: {printable(reason, 300)}") from None
    return ksp


@contextmanager
def _lent_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options in PETSc's global database, and afterwards leave it as it was."""
    database = PETSc.Options(prefix)
    before = database.getAll()
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in database.getAll().keys() - before.keys():
            del database[key]
        for key, value in before.items():
            database[key] = value or None


def _describe(ksp: Any) -> str:
    return f"ksp_type={ksp.getType()}, pc_type={ksp.getPC().getType()}"


def _require_convergence(ksp: Any) -> None:
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        raise SolverError(
            f"a linear solve did not converge: {names.get(reason, reason)} after "
            f"{ksp.getIterationNumber()} iterations with {_describe(ksp)}. "
            "Check petsc_options and the coefficients"
        )
