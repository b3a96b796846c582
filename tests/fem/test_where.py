"""The ways of naming a part of the boundary."""

import math
import warnings

import dolfinx
import numpy as np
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


def with_half_inner_tag(comm):
    """A square whose tag 5 is its right side and the line x = 1/2."""
    mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
    lines = [
        dolfinx.mesh.locate_entities(mesh, 1, lambda x, c=c: np.isclose(x[0], c)) for c in (0.5, 1)
    ]
    return mesh, dolfinx.mesh.meshtags(mesh, 1, np.sort(np.concatenate(lines)), 5)


def test_a_flux_on_a_tag_that_is_partly_inside(comm):
    mesh, tags = with_half_inner_tag(comm)

    def problem(*more):
        boundary = [fxpod.Dirichlet("x == 0"), *more]
        return fxpod.Problem(mesh, facet_tags=tags, T=math.inf, boundary=boundary)

    advice = "4 facets of '5' lie inside .* write 'outer:5'"
    for condition in (fxpod.Neumann(5, 2), fxpod.Robin(5, 1, 3)):
        with pytest.raises(fxpod.InputError, match=advice):
            problem(condition)
    with pytest.raises(fxpod.InputError, match=advice):
        problem().observe(fxpod.sources.boundary_flux(5), [[1, 0.3]])
    assert problem(fxpod.Neumann("outer:5", 2)).observe(0, [[1, 0.3]]) == pytest.approx([2])
    assert problem(fxpod.Robin("outer:5", 1, 3)).observe(0, [[1, 0.3]]) == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("where", "count"),
    [
        (lambda x: np.isclose(x[0] * (x[0] - 0.5), 0), 3),
        ("x == 0 or x == 0.5", 3),
        (lambda x: x[0] < 0.6, 6),
        ("x < 0.6", 0),
        (lambda x: np.isclose(x[0] * x[1], 0), 0),
    ],
    ids=range(5),
)
def test_a_marker_that_holds_inside(comm, where, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fxpod.InversionWarning)
        fxpod.Problem(box_mesh([[0, 0], [1, 1]], 4), T=1, boundary=[fxpod.Dirichlet(where)])
    notes = [str(each.message) for each in caught if each.category is fxpod.InversionWarning]
    assert [f"marks {count} nodes inside" in note for note in notes] == [True] * bool(count)
