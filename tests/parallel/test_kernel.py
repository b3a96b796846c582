"""The C kernel: its solves against PETSc's, and its compilation."""

import math

import numpy as np
import pytest

from cases import unit_mesh
from fxpod import Dirichlet, Problem
from fxpod.forward.system import constrain
from fxpod.parallel import multigrid
from fxpod.parallel import solver as solver_module
from fxpod.parallel.blocks import total
from fxpod.parallel.solver import Solver
from support import python

CASES = {
    "cube": (3, 12, {}),
    "quadratic": (3, 5, {"degree": 2}),
    "one level": (2, 3, {}),
    "sand and clay": (3, 10, {"a": lambda x: np.where(x[0] < 0.5, 1e-4, 1e-13)}),
    "huge units": (2, 40, {"a": 1e40}),
    "tensor": (2, 40, {"a": [[100, 3], [3, 1]]}),
}


def system_and_loads(dim, cells, options, rows):
    boundary = [Dirichlet("x == 0")]
    system = Problem(unit_mesh(dim, cells), T=math.inf, boundary=boundary, **options)._system
    x = system.space.points[:, : system.space.owned]
    loads = system.mass(np.cos(np.arange(rows)[:, None] * x.sum(axis=0)))
    loads *= np.geomspace(1e-30, 1e30, rows)[:, None]
    loads[1] = 0
    return system, constrain(system.stiffness.scaled(1.0), system.fixed), loads


def require_petscs_result(system, matrix, loads, found):
    expected = Solver(system.comm, matrix, system.space.dim, {"pc_type": "cholesky"})(loads)
    errors, sizes = total(system.comm, [((found - expected) ** 2).sum(1), (expected**2).sum(1)])
    assert (errors <= 1e-18 * sizes).all()


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(solver_module, "_DIRECT_LIMIT", {2: 0, 3: 0})
    monkeypatch.setattr(Solver, "_may_factor", lambda self: False)


@pytest.mark.parallel
@pytest.mark.parametrize("rows", [3, 17])
@pytest.mark.parametrize("case", CASES)
def test_the_blocked_multigrid_gives_petscs_result(iterating, case, rows):
    system, matrix, loads = system_and_loads(*CASES[case], rows)
    ours, theirs = (
        Solver(system.comm, matrix, system.space.dim, options)
        for options in ({}, {"pc_type": "gamg"})
    )
    require_petscs_result(system, matrix, loads, ours(loads))
    theirs(loads[2:])
    assert ours._multigrid and not theirs._multigrid
    assert ours._iterations / rows <= 2 * theirs._iterations / (rows - 2) + 1


@pytest.mark.parallel
def test_petsc_takes_over_where_the_kernel_does_not_converge(iterating, monkeypatch):
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 2)
    system, matrix, loads = system_and_loads(*CASES["cube"], 3)
    require_petscs_result(system, matrix, loads, Solver(system.comm, matrix, 3, {})(loads))


@pytest.mark.parallel
@pytest.mark.parametrize("rows", [2, 37])
def test_the_blocked_factors_give_petscs_result(rows):
    system, matrix, loads = system_and_loads(2, 50, {"a": lambda x: 1e-9 ** x[0]}, rows)
    solver = Solver(system.comm, matrix, 2, {}, expected=1000)
    assert solver._factors
    require_petscs_result(system, matrix, loads, solver(loads))


SOLVE = """
from mpi4py import MPI
import math, numpy as np, fxpod
from fxpod.meshes import box_mesh
from fxpod.parallel import kernel, solver
solver._DIRECT_LIMIT[2], solver.Solver._may_factor = 0, lambda self: False
system = fxpod.Problem(box_mesh([[0, 0], [1, 1]], 20), T=math.inf)._system
{before}
highest = system.solve(1, np.array([system.node_volumes] * 2)).max()
found = kernel.is_available(system.comm), round(system.comm.allreduce(highest, MPI.MAX), 3)
if system.comm.rank == 0:
    print(*found)
"""


def solve(cache, before="", ranks=1):
    """On the unit square, −Δu = 1 peaks at 0.0737."""
    before = f"import os; os.environ['XDG_CACHE_HOME'] = {str(cache)!r}\n{before}"
    return python("-c", SOLVE.format(before=before), ranks=ranks).strip()


def test_ranks_share_an_empty_cache_and_a_damaged_file_is_replaced(tmp_path):
    assert solve(tmp_path, ranks=3) == "True 0.074"
    files = sorted((tmp_path / "fxpod").iterdir())
    assert [file.suffix for file in files] == [".so", ".so"]
    files[0].write_bytes(b"")
    assert solve(tmp_path) == "True 0.074"
    assert files[0].stat().st_size


def test_another_processor_gets_files_of_its_own(tmp_path):
    before = "if system.comm.rank: kernel._processor = lambda: ''"
    assert solve(tmp_path, before, ranks=2) == "True 0.074"
    assert len([*(tmp_path / "fxpod").iterdir()]) == 4


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert solve(tmp_path / "file") == "True 0.074"


def test_one_rank_without_a_compiler_sends_all_to_petsc(tmp_path):
    before = "if system.comm.rank: os.environ['CC'] = 'no-such-compiler'"
    assert solve(tmp_path, before, ranks=2) == "False 0.074"


@pytest.mark.parametrize(
    ("compiler", "said"), [("cc", "fxpod's blocked"), ("false", "PETSc's, as")]
)
def test_info_says_which_multigrid_is_in_use(compiler, said):
    assert f"multigrid   {said}" in python("-m", "fxpod", "info", env={"CC": compiler})
