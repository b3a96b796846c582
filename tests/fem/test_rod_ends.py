"""A rod has two ends, however many ranks share it."""

import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import fxpod
from cases import unit_mesh
from fxpod import Dirichlet, ErrorNorms, Neumann, Problem, Robin
from fxpod.meshes import box_mesh
from fxpod.meshes.survey import Survey

pytestmark = pytest.mark.parallel

X = np.linspace(0, 1, 13)
RODS = {
    "box": lambda: box_mesh([[0], [1]], 12),
    "ghosts": lambda: unit_mesh(1, 12),
    "no ghosts": lambda: unit_mesh(1, 12, ghost_mode=mesh.GhostMode.none),
}


@pytest.mark.parametrize("rod", RODS)
@pytest.mark.parametrize(
    ("boundary", "rise"),
    [
        (None, 0 * X),
        ([Robin("all", 2)], 0.25 + 0 * X),
        ([Dirichlet("x < 0.1"), Neumann("x > 0.1", 1)], 1.5 * X),
    ],
    ids=["default", "transfer", "flux"],
)
def test_the_ends_of_a_rod_count_once_and_its_cuts_never(rod, boundary, rise):
    problem = Problem(RODS[rod](), T=math.inf, boundary=boundary)
    assert problem.observe(1, X) == pytest.approx(X * (1 - X) / 2 + rise, abs=1e-10)


def test_a_cut_is_in_no_boundary():
    boundaries = Survey(RODS["box"]()).facts()["boundaries"]
    assert [each["count"] for each in boundaries] == [1, 1]


def test_no_flow_enters_at_a_cut():
    with warnings.catch_warnings():
        warnings.simplefilter("error", fxpod.InversionWarning)
        problem = Problem(RODS["box"](), T=math.inf, velocity=1, boundary=[Dirichlet("left", 2)])
        assert problem.observe(0, X) == pytest.approx(2)


def test_the_dual_norm_of_a_rod_is_as_on_a_rank_alone(comm):
    def error(ranks):
        problem = Problem(box_mesh([[0], [1]], 12, ranks), T=math.inf, boundary=[Dirichlet("left")])
        model = fxpod.build(problem, X[1:], {"even": 1}, basis="sources")
        result = model.invert(problem.observe(1, X[1:]), lam=1e-12)
        return ErrorNorms(problem, 3, relative=False).h_minus_1(result)

    # The error is 2 everywhere, so w = x(1 − x).
    assert error(comm) == pytest.approx(3**-0.5, rel=0.01)
    assert error(comm) == pytest.approx(error(MPI.COMM_SELF))
