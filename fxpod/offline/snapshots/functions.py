"""The POD of a user's own snapshots."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fxpod.arrays import Array, count, finite_array, is_number
from fxpod.errors import InputError, printable
from fxpod.fem.space import global_numbers, require_real
from fxpod.offline.snapshots.incremental import IncrementalPod, truncate
from fxpod.offline.training import BATCH
from fxpod.parallel.blocks import Matrix, inner, private_comm, total
from fxpod.parallel.failure import together

# Directions below this share of the snapshots' norm are rounding error.
_ROUNDING = 1e-12


def pod(
    functions: Iterable[Any], tol: float = 1e-4, modes: int | None = None
) -> tuple[list[Any], Array]:
    """L²-orthonormal modes of N snapshots y_j, and the eigenvalues of (1/N) Σ (y_j, ·) y_j.

    Collective. The eigenvalues come largest first, with those of the modes that were left out.

    Args:
        functions: `Function`s of one space, scalar or not. Each is copied as it comes, so a
            generator may yield the same one after every step.
        tol: The share of the eigenvalues' sum that may be left out.
        modes: The most modes to keep.
    """
    if not (is_number(tol) and 0 <= tol < 1):
        raise InputError(f"tol must be at least 0 and below 1, not {printable(repr(tol))}")
    most = None if modes is None else count(modes, "modes")
    space, snapshots = _values(functions)
    comm = private_comm(space.mesh.comm)
    with together(comm, "pod"):
        finite_array(snapshots, "the snapshots")
    mass = _mass(comm, space)
    weighted = mass(snapshots)
    norm = float(total(comm, np.vdot(snapshots, weighted))) ** 0.5
    if not norm:
        raise InputError("all snapshots are zero")
    found = IncrementalPod(comm, mass)
    for start in range(0, len(snapshots), BATCH):
        found.add([snapshots[start : start + BATCH]], _ROUNDING * norm)
    eigenvalues, vectors = found.spectrum()
    block = found.combine(vectors[: truncate(eigenvalues, tol)][:most])
    result: list[Any] = []
    for values, shares in zip(block, inner(comm, block, weighted), strict=True):
        # The sign must not depend on the ranks: the first snapshot with much of the mode sets it.
        sign = np.sign(shares[(np.abs(shares) > 0.3 * np.abs(shares).max()).argmax()])
        result.append(fem.Function(space, name=f"mode_{len(result)}"))
        result[-1].x.array[: len(values)] = sign * values
        result[-1].x.scatter_forward()
    return result, eigenvalues / len(snapshots)


def _values(functions: Any) -> tuple[Any, Array]:
    """The space, and a row of owned values for each function."""
    if isinstance(functions, fem.Function) or not isinstance(functions, Iterable):
        raise InputError(f"pod takes a list of Functions, not {printable(repr(functions))}")
    space, rows = None, []
    for index, function in enumerate(functions):
        if not isinstance(function, fem.Function):
            raise InputError(f"snapshot {index} is no Function: {printable(repr(function))}")
        require_real(function.x.array.dtype)
        own = function.function_space
        space = own if space is None else space
        if own != space:
            raise InputError(f"snapshot {index} is in another space than the first; interpolate it")
        owned = own.dofmap.index_map.size_local * own.dofmap.index_map_bs
        rows.append(function.x.array[:owned].copy())
    if not rows:
        raise InputError("pod needs at least one snapshot")
    return space, np.array(rows)


def _mass(comm: MPI.Comm, space: Any) -> Matrix:
    import scipy.sparse

    form = fem.form(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx)
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()
    size, nodes = space.dofmap.index_map_bs, space.dofmap.index_map
    starts = matrix.indptr[: nodes.size_local + 1]
    columns = global_numbers(matrix.index_map(1))[matrix.indices[: starts[-1]]]
    blocks = matrix.data.reshape(-1, size, size)[: starts[-1]]
    shape = (nodes.size_local * size, nodes.size_global * size)
    rows = scipy.sparse.bsr_array((blocks, columns, starts), shape, blocksize=(size, size)).tocsr()
    return Matrix.from_rows(comm, shape[0], rows.indptr, rows.indices, rows.data)
