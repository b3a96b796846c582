"""The ways of naming a part of the boundary."""

import math

import pytest

import fxpod
from fxpod.meshes import box_mesh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("word", ["ALL", "All"])
def test_the_whole_boundary_in_any_case(word):
    problem = fxpod.Problem(
        box_mesh([[0], [1]], 8), T=math.inf, boundary=[fxpod.Dirichlet(word, 3)]
    )
    assert problem.observe(8, [[0.5]]) == pytest.approx([4])
