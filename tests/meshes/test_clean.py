"""Splitting and checking plain arrays."""

import itertools
from collections import Counter

import numpy as np
import pytest

from fxpod.errors import InputError
from fxpod.meshes.clean import clean
from fxpod.meshes.raw import Block, RawMesh

SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]


def cleaned(points, **cells):
    blocks = [Block(shape, np.array(nodes), (1,)) for shape, nodes in cells.items()]
    return clean(RawMesh(np.array(points, dtype=float), blocks))


def determinants(mesh):
    return abs(np.linalg.det(mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]))


@pytest.mark.parametrize("seed", range(20))
def test_mixed_cells_conform_however_they_are_numbered(seed):
    """A cube, with a pyramid on top and a prism at its side."""
    points = np.array([*SQUARE, *np.add(SQUARE, [0, 0, 1]), [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]])
    new = np.random.default_rng(seed).permutation(len(points))
    mesh = cleaned(
        points[np.argsort(new)],
        hexahedron=[new[:8]],
        pyramid=[new[4:9]],
        prism=[new[[1, 9, 2, 5, 10, 6]]],
        quadrilateral=[new[:4]],
    )
    assert determinants(mesh).sum() / 6 == pytest.approx(1 + 1 / 3 + 1 / 2)
    faces = Counter(f for cell in mesh.cells for f in itertools.combinations(sorted(cell), 3))
    assert list(faces.values()).count(1) == 4 * 2 + 4 + (2 * 2 + 2)
    assert len(mesh.facet_groups[1]) == 2


def test_a_dart_is_cut_along_its_inner_diagonal():
    mesh = cleaned([[0, 0], [1, 1], [2, 0], [1, 2]], quadrilateral=[[0, 1, 2, 3]])
    assert determinants(mesh).sum() / 2 == pytest.approx(1)


def test_a_mixture_of_orders_keeps_only_corners():
    points = [*SQUARE, [2, 0, 0], [1.5, -0.1, 0], [1.5, 0.5, 0], [1, 0.5, 0]]
    mesh = cleaned(points, quadrilateral=[[0, 1, 2, 3]], triangle=[[1, 4, 2, 5, 6, 7]])
    assert (mesh.cells.shape, mesh.points.shape) == ((3, 3), (5, 2))


def test_constant_coordinates_are_dropped():
    mesh = cleaned([[7, 0, 1], [7, 2, 1], [7, 3, 1]], interval=[[0, 1], [1, 2]])
    assert mesh.points.tolist() == [[0], [2], [3]]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([*SQUARE, [2, 0, 0]], [[0, 1, 2], [0, 1, 4]], r"\(1, 0\) is degenerate"),
        ([*SQUARE, [np.nan, 0, 0]], [[0, 1, 4]], "not finite"),
        (SQUARE, [[0, 1, 4]], "does not exist"),
        ([*SQUARE, [0, -1, 0]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], r"overlap.*\(0.5, 0\)"),
        (np.add([[0, 0], [0.1, 0.1], [0.3, 0.3]], [5e5, 6e6]), [[0, 1, 2]], "degenerate"),
    ],
)
def test_broken_cells_are_refused(points, cells, message):
    with pytest.raises(InputError, match=message):
        cleaned(points, triangle=cells)
