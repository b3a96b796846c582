"""The linear solver: its options, its checks, and unsymmetric matrices."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cases import scattered, unit_mesh
from fxpod import Dirichlet, InputError, Problem
from fxpod.parallel import costs
from fxpod.parallel import solver as solver_module
from fxpod.parallel.blocks import total
from fxpod.parallel.solver import Solver

pytestmark = pytest.mark.parallel


def observe(options, cells=8):
    return Problem(unit_mesh(2, cells), T=1, petsc_options=options).observe(1, scattered(4))


def test_a_solve_that_ends_on_its_count_is_judged_by_its_residual():
    options = {"ksp_type": "richardson", "pc_type": "sor"}
    assert observe(options) == pytest.approx(observe(None), rel=1e-8)
    for short in ({"ksp_max_it": 20}, {"ksp_type": "cg", "ksp_norm_type": "none", "ksp_max_it": 3}):
        with pytest.raises(InputError, match="did not converge"):
            observe({**options, **short}, 16)


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}, {"pc_type": "lu"}])
def test_sand_and_clay_in_si_units(options):
    sand, clay = 1e-4, 1e-13
    problem = Problem(
        unit_mesh(3, 10),
        T=math.inf,
        a=lambda x: np.where(x[0] < 0.5, sand, clay),
        boundary=[Dirichlet("x == 0"), Dirichlet("x == 1", 1)],
        petsc_options=options,
    )
    middle = clay / (sand + clay)
    heads = problem.observe(0, [[0.5, 0.3, 0.3], [0.75, 0.3, 0.3]])
    assert heads == pytest.approx([middle, (1 + middle) / 2], rel=1e-6, abs=0)


@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="petsc4py is too old to tell")
@pytest.mark.parametrize(
    "options",
    [{"ksp_typ": "cg"}, {"fxpod_pc_type": "lu"}, {"pc_type": "gamg", "pc_gamg_treshold": 0.1}],
)
def test_a_misspelt_option_is_refused(options):
    with pytest.raises(InputError, match=f"knows no {list(options)[-1]} "):
        observe(options)


def test_an_option_of_a_method_that_is_not_in_use_is_no_error():
    idle = {"pc_type": "jacobi", "pc_factor_mat_solver_type": "mumps", "ksp_gmres_restart": 9}
    assert observe(idle) == pytest.approx(observe(None), rel=1e-8)


@pytest.mark.skipif(PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has hypre")
def test_missing_hypre_names_the_way_out():
    with pytest.raises(InputError, match=r"built without it.*gamg"):
        observe({"ksp_type": "cg", "pc_type": "hypre"})


def flow_matrix(dim, cells, peclet):
    """The space and the matrix of a step of advection and diffusion, with streamline diffusion."""
    space = Problem(unit_mesh(dim, cells), T=1)._system.space
    u, v = space.trial, space.test
    flow = fem.Constant(space.mesh, np.array([1.0, 0.4, -0.2][:dim]))
    a, tau = (fem.Constant(space.mesh, each) for each in (1 / peclet, 0.5 / cells))
    along = ufl.dot(flow, ufl.grad(u))
    weighted = (u + along) * (v + tau * ufl.dot(flow, ufl.grad(v)))
    inflow = ufl.max_value(-ufl.dot(flow, ufl.FacetNormal(space.mesh)), 0) * u * v * ufl.ds
    return space, space.matrix((a * ufl.dot(ufl.grad(u), ufl.grad(v)) + weighted) * ufl.dx + inflow)


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}, {"pc_type": "gamg"}])
@pytest.mark.parametrize("rows", [1, 5])
def test_an_unsymmetric_matrix_and_its_transpose(comm, options, rows):
    space, matrix = flow_matrix(2, 24, 1e3)
    matrix = matrix.scaled(1e-15)
    solver = Solver(space.comm, matrix, 2, options, symmetric=False)
    truth = np.random.default_rng(comm.rank).normal(size=(rows, space.owned))
    for transposed in (False, True, False):
        found = solver((matrix.transposed if transposed else matrix)(truth), transposed=transposed)
        assert total(comm, ((found - truth) ** 2).sum()) < 1e-16
    with pytest.raises(InputError, match="needs a symmetric matrix"):
        Solver(space.comm, matrix, 2, {"ksp_type": "cg"}, symmetric=False)


@pytest.fixture
def large(monkeypatch):
    """Makes a solver that takes its small matrix for a large one, and solves with it."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("only MUMPS factors a large matrix")
    monkeypatch.setitem(solver_module._DIRECT_LIMIT, 3, 0)
    space, matrix = flow_matrix(3, 8, 1)
    truth = np.random.default_rng(0).normal(size=(1, space.owned))
    solver = Solver(space.comm, matrix, 3, {}, symmetric=False)

    def method():
        assert solver(matrix(truth)) == pytest.approx(truth, abs=1e-8)
        return solver._ksp.getPC().getType()

    return solver, method


def test_announced_solves_are_worth_a_factor(large):
    solver, method = large
    assert method() == "gamg"
    solver.expect(1000)
    assert method() == "lu"


def test_many_unannounced_solves_are_worth_a_factor(large):
    methods = [large[1]() for _ in range(20)]
    assert (methods[0], methods[-1]) == ("gamg", "lu")


def test_a_factor_takes_over_where_multigrid_fails(large):
    solver, method = large
    solver._ksp.setTolerances(max_it=1)
    assert method() == "lu"


def test_no_factor_where_it_would_not_fit(large, monkeypatch):
    solver, method = large
    monkeypatch.setattr(costs, "_BYTES_PER_ENTRY", 1e12)
    solver.expect(1000)
    assert method() == "gamg"
