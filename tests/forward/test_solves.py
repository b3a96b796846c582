"""The adjoint, the choice of solver, and life as a guest in other code."""

import logging
import math
import sys

import numpy as np
import pytest
from petsc4py import PETSc

import fxpod
from cases import BUMPS, relative, scattered, unit_mesh
from fxpod import InputError, Problem, Robin
from fxpod.forward.observation import Observation
from fxpod.parallel.blocks import inner, orthonormalise, total

pytestmark = pytest.mark.parallel
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}


@pytest.mark.parametrize("options", [None, MULTIGRID])
@pytest.mark.parametrize(
    ("clock", "series"),
    [
        ({"T": 1, "dt": 0.02}, False),
        ({"T": math.inf}, False),
        ({"T": 1}, True),
        ({"dt": 0.1}, True),
    ],
)
def test_adjoint_identity(comm, clock, series, options):
    fields = {"a": lambda x: 1 + x[0], "capacity": lambda x: 2 - x[1]}
    boundary = [fxpod.Dirichlet("x == 0"), Robin("x == 1", 2)]
    problem = Problem(unit_mesh(2, 10), **clock, **fields, boundary=boundary, petsc_options=options)
    random = np.random.default_rng(0)
    sensors = np.tile(scattered(7), (3, 1))
    schedule = problem._schedule(sensors, random.uniform(0, 1, 21) if series else None)
    observation = Observation(problem._system, schedule, problem._dt)
    weights = random.normal(size=(1, 21))
    load = random.normal(size=(1, problem._system.space.owned))
    forward = np.vdot(observation.readings(load), weights)
    assert total(comm, np.vdot(load, observation.adjoint(weights))) == pytest.approx(forward, 1e-10)


@pytest.mark.parametrize("options", [MULTIGRID, {"pc_type": "jacobi"}, {"pc_type": "lu"}])
def test_any_solver_builds_the_same_model(options):
    domain, sensors = unit_mesh(3, 6), scattered(40, 3)
    readings = Problem(domain, T=0.5).observe(BUMPS["west"], sensors)
    direct, other = (
        fxpod.build(Problem(domain, T=0.5, petsc_options=chosen), sensors, BUMPS).invert(
            readings, lam=1e-8
        )
        for chosen in (None, options)
    )
    assert relative(other.source, direct.source) < 1e-6


@pytest.mark.parametrize("options", [None, MULTIGRID])
def test_tiny_coefficients_are_no_zero_pivots(options):
    plain, tiny = (
        Problem(unit_mesh(2, 12), T=math.inf, a=a, petsc_options=options).observe(a, scattered(5))
        for a in (1, 1e-18)
    )
    assert tiny == pytest.approx(plain, rel=1e-9)


def test_large_3d_problems_use_multigrid():
    problem = Problem(unit_mesh(3, 46), T=math.inf)
    centre = problem.observe(1, [[0.5, 0.5, 0.5]])
    assert problem._system._kept.solvers[False]._ksp.getPC().getType() == "gamg"
    assert centre == pytest.approx(0.0562128, rel=5e-3)  # the triple sine series


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "did not converge: DIVERGED"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "did not converge: relative residual"),
        ({"pc_type": "nonesuch"}, "nonesuch"),
    ],
)
def test_a_failed_solve_is_an_error(options, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(2, 8), T=1, petsc_options=options).solve(1)


def test_only_options_with_our_prefix_apply():
    crippled = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    for prefix in ("", "fxpod_"):
        database = PETSc.Options(prefix or None)
        for key, value in crippled.items():
            database[key] = value
        try:
            if prefix:
                with pytest.raises(InputError, match="did not converge"):
                    Problem(unit_mesh(2, 8), T=1).solve(1)
            else:
                assert Problem(unit_mesh(2, 8), T=1).observe(1, [[0.5, 0.5]]) > 0.07
        finally:
            for key in crippled:
                del database[key]


def test_no_global_state_changes(shared_path):
    import matplotlib

    def state():
        return (
            PETSc.Options().getAll(),
            [(log.level, list(log.handlers)) for log in map(logging.getLogger, (None, "fxpod"))],
            repr(dict.items(matplotlib.rcParams)),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            sys.excepthook,
            np.geterr(),
        )

    before = state()
    problem = Problem(unit_mesh(2, 8), T=1, petsc_options=MULTIGRID)
    sensors = scattered(30)
    model = fxpod.build(problem, sensors, [fxpod.sources.letter("A")], basis="hybrid", modes=5)
    result = model.invert(problem.observe(1, sensors))
    result.samples(2)
    result.save(shared_path)
    assert state() == before


def test_each_sub_communicator_has_its_own_problem(comm):
    part = comm.Split(comm.rank % 2)
    a = 1 + comm.rank % 2
    problem = Problem(unit_mesh(1, 8, part), T=math.inf, a=a)
    model = fxpod.build(problem, [0.25, 0.5], {"even": 1}, basis="sources")
    assert model.invert(np.array([0.09375, 0.125])).strengths["even"]["value"] == pytest.approx(a)
    part.Free()


def test_orthonormalise_keeps_faint_directions_and_drops_dependent_ones(comm):
    system = Problem(unit_mesh(2, 6), T=1)._system
    vectors = np.random.default_rng(comm.rank).normal(size=(4, system.space.owned))
    block = np.random.default_rng(9).normal(size=(7, 4)) * [1, 1e-3, 1e-7, 1e-10] @ vectors
    basis = orthonormalise(comm, block, system.mass, 1e-13)
    assert inner(comm, basis, system.mass(basis)) == pytest.approx(np.eye(4), abs=1e-13)
    assert inner(comm, block, system.mass(basis)) @ basis == pytest.approx(block, abs=1e-13)
