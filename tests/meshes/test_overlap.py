"""Parts that overlap are refused, and parts that only touch are not."""

import itertools

import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fxpod.errors import InputError
from fxpod.meshes import large, read_mesh
from fxpod.meshes.clean import clean
from fxpod.meshes.raw import Block, RawMesh

SHAPES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
ORDER = [0, 1, 3, 2, 4, 5, 7, 6]


def box(low, high, counts):
    dim = len(low)
    ticks = map(np.linspace, low, high, np.broadcast_to(counts, dim) + 1)
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    nodes = np.arange(points.size // dim).reshape(points.shape[:-1])
    ends = itertools.product([slice(-1), slice(1, None)], repeat=dim)
    cells = np.column_stack([nodes[end].ravel() for end in ends])
    return points.reshape(-1, dim), cells[:, ORDER[: 2**dim]]


def joined(*parts):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    cells = [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    return np.vstack([points for points, _ in parts]), np.vstack(cells)


def is_refused(points, cells):
    raw = RawMesh(points, [Block(SHAPES[int(np.log2(cells.shape[1]))], cells)])
    try:
        clean(raw)
    except InputError as error:
        assert "cells overlap" in str(error)
        return True
    assert not raw.warnings
    return False


@pytest.mark.parametrize(("dim", "space"), [(1, 1), (2, 2), (2, 3), (3, 3)])
def test_two_boxes_are_refused_just_where_they_overlap(dim, space):
    random, outcomes = np.random.default_rng(dim), []
    for _ in range(80):
        # Few places, so that the boxes often touch, cross or hold each other.
        places = [0, 0.01, 1, 2, 2.5, 7]
        ends = np.sort([random.choice(places, 2, replace=False) for _ in range(2 * dim)])
        low, high = ends.T.reshape(2, 2, dim)
        points, cells = joined(*map(box, low, high, random.integers(1, 5, (2, dim))))
        if space == 3:
            turn = Rotation.from_rotvec(random.normal(size=3))
            points = turn.apply(np.pad(points, [(0, 0), (0, 3 - dim)]))
        outcomes.append(bool((high.min(axis=0) > low.max(axis=0)).all()))
        assert is_refused(points + 5e5, cells) == outcomes[-1], (low, high)
    assert 10 < sum(outcomes) < 70


def ring(inner, outer, count, turns=1.0, dim=2):
    points, cells = box(
        [inner, 0, 0][:dim], [outer, 2 * np.pi * turns, 1][:dim], [2, count, 2][:dim]
    )
    r, angle = points[:, 0], points[:, 1]
    points[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    if turns == 1:
        points, merged = np.unique(points.round(12) + 0.0, axis=0, return_inverse=True)
        cells = merged.ravel()[cells]
    return points, cells


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_parts(dim):
    sleeve = ring(2, 3, 9, dim=dim)
    assert not is_refused(*joined(ring(1, 2, 40, dim=dim), sleeve))  # only chords cut in
    assert is_refused(*joined(ring(1, 2.4, 40, dim=dim), sleeve))
    assert is_refused(*joined(*[ring(2, 2.01, 30, dim=dim)] * 2))
    assert is_refused(*ring(1, 2, 40, turns=1.1, dim=dim))


def test_a_fold_within_the_mesh():
    points, cells = box([0, 0], [6, 6], 6)
    points[(points == 3).all(axis=1)] = [4.6, 4.3]
    assert is_refused(points, cells)


def test_a_closed_surface_given_twice():
    tetrahedron = (
        np.vstack([np.eye(3), [0, 0, 0]]),
        np.array([*itertools.combinations(range(4), 3)]),
    )
    points, cells = joined(tetrahedron, tetrahedron)
    with pytest.raises(InputError, match="cells overlap"):
        clean(RawMesh(points, [Block("triangle", cells)]))


def test_a_warped_brick_is_read_with_a_warning():
    points, cells = box([0, 0, 0], [1, 1, 0.1], 1)
    points[:, 2] += points[:, 0] * points[:, 1]
    new = np.array([0, 7, 2, 1, 3, 4, 5, 6])  # which cuts its top and bottom along other diagonals
    raw = RawMesh(points[np.argsort(new)], [Block("hexahedron", new[cells])])
    clean(raw)
    assert ["so warped" in warning for warning in raw.warnings] == [True]


@pytest.mark.parallel
@pytest.mark.parametrize("case", ["touching", "crossing", "within", "folded"])
def test_a_mesh_that_the_ranks_read_in_parts(comm, shared_path, monkeypatch, case):
    monkeypatch.setattr(large, "LARGE", 0)
    low = {"crossing": [5.5, 1], "within": [2.2, 2.2]}.get(case, [6, 1])
    points, cells = joined(box([0, 0], [6, 6], 6), box(low, np.add(low, 1), 6))
    points[(points == 3).all(axis=1)] += np.multiply([1.6, 1.3], case == "folded")
    if comm.rank == 0:
        meshio.Mesh(points, {"quad": cells}).write(shared_path / "a.xdmf")
    comm.barrier()
    domain = large.read_in_parts(shared_path / "a.xdmf", None, 1.0, comm)
    assert (domain is not None) == (case == "touching")
    if domain is None:
        with pytest.raises(InputError, match="cells overlap at"):
            read_mesh(shared_path / "a.xdmf")
