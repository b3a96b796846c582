"""Finding simplices that overlap, without trying every pair.

A mesh covers a point twice only if it folds over a facet, if its boundary crosses itself, or if a
connected part of its boundary lies within it. The last two need only the cells at the boundary.
On a surface in 3D, cells overlap if they do so in one plane.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fxpod.arrays import Array, Mask, format_point
from fxpod.errors import InputError
from fxpod.meshes.raw import Numbers, facet_marks, fingerprints
from fxpod.simplices import determinants, hat_gradients

# Parts that touch may overlap by this share of the mesh's extent: decks keep six or seven digits.
ROUNDING = 1e-5
# Facets that meet at a larger angle form an edge. gmsh puts at least seven segments on a circle.
SMOOTH = np.radians(55)
# A surface may be closed, with no boundary to go by, so this many of its cells are tried too.
SAMPLES = 200
_CHUNK = 20_000


class Cells(NamedTuple):
    """Simplices by their nodes, (n, d + 1), and the coordinates of those, (n, d + 1, g)."""

    nodes: Numbers
    x: Array


def sided_marks(
    points: Array, corners: Numbers, names: Numbers | None = None
) -> NDArray[np.uint64]:
    """Fingerprints of the facets that repeat only where two cells lie on one side of a facet.

    `names` are rising numbers for the points, where those are one rank's part.
    """
    corners = np.sort(corners)
    is_positive = determinants(points[corners[:, 1:]] - points[corners[:, :1]]) > 0
    marks = facet_marks(corners if names is None else names[corners])
    return marks + (is_positive[:, None] ^ (np.arange(corners.shape[1]) % 2 > 0))


def at_boundary(corners: Numbers, is_outer: Mask) -> Numbers:
    """A cell for each outer facet, turned so that the facet is opposite its first corner."""
    cells, sides = np.nonzero(is_outer)
    count = corners.shape[1]
    return corners[cells[:, None], (sides[:, None] + np.arange(count)) % count]


def refusal(where: Array) -> InputError:
    return InputError(
        f"cells overlap at {format_point(where, 8)}. Move the parts apart, or merge them "
        "(in gmsh, with BooleanFragments) and mesh them again"
    )


def probes(rim: Cells, rounding: float) -> Cells:
    """Refuse a boundary that crosses itself, and give a cell of each of its connected parts.

    Two meshes of one curved face cut into each other by the sagitta of their facets, which passes.
    """
    from scipy.sparse import coo_array, csgraph

    if not len(rim.nodes):
        return rim
    facets, x = rim.nodes[:, 1:], rim.x[:, 1:]
    first, second = _neighbours(facets)
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(facets),) * 2)
    sheets = csgraph.connected_components(links, directed=False)[1]
    sagitta, grazing = _sagittas(rim, first, second), [sheets[:0]]
    reach = sagitta[:, None] + rounding
    boxes = np.array([x.min(axis=1) - reach, x.max(axis=1) + reach])
    for i, j in _near(boxes, boxes):
        i, j = i[i < j], j[i < j]
        apart = (facets[i, :, None] != facets[j, None]).all(axis=(1, 2))
        i, j = i[apart], j[apart]
        touching, depth = _overlaps(rim, i, rim, j, rounding)
        i, j = i[touching], j[touching]
        thickness = np.maximum(_heights(rim.x[i]), _heights(rim.x[j]))
        if (deep := depth > np.minimum(sagitta[i] + sagitta[j], thickness / 2)).any():
            raise refusal((x[i] + x[j])[deep][0].mean(axis=0) / 2)
        grazing += [sheets[i], sheets[j]]
    labels, chosen = np.unique(sheets, return_index=True)
    # A lone part cannot lie within itself.
    chosen = chosen[~np.isin(labels, np.concatenate(grazing)) & (len(labels) > 1)]
    return Cells(rim.nodes[chosen], rim.x[chosen])


def check_probes(
    probes: Cells, points: Array, corners: Numbers, names: Numbers, rounding: float
) -> None:
    """Refuse probes that reach into other cells. `names` are the probes' numbers for `points`."""
    if not len(probes.nodes):
        return
    for part in np.array_split(corners, 1 + len(corners) // (10 * _CHUNK)):
        cells = Cells(names[part], points[part])
        for i, j in _near(*(np.array([c.x.min(1), c.x.max(1)]) for c in (probes, cells))):
            if len(found := _overlaps(probes, i, cells, j, rounding)[0]):
                raise refusal(probes.x[i[found[0]]].mean(axis=0))


def _neighbours(facets: Numbers) -> tuple[Numbers, Numbers]:
    """The pairs of facets that share a ridge with no third."""
    if facets.shape[1] == 1:
        return facets[:0, 0], facets[:0, 0]
    marks = facet_marks(facets).ravel()
    order = np.argsort(marks)
    _, starts, counts = np.unique(marks[order], return_index=True, return_counts=True)
    starts = starts[counts == 2]
    return order[starts] // facets.shape[1], order[starts + 1] // facets.shape[1]


def _sagittas(rim: Cells, first: Numbers, second: Numbers) -> Array:
    """Twice the h θ / 8 by which the facets around each one may miss a curved face."""
    normals = _unit(hat_gradients(rim.x)[..., 0])
    angles = np.arccos((normals[first] * normals[second]).sum(axis=1).clip(-1, 1))
    sizes = np.linalg.norm(np.ptp(rim.x[:, 1:], axis=1), axis=1)
    nodes = np.unique(rim.nodes[:, 1:], return_inverse=True)[1].reshape(len(sizes), -1)
    at_nodes = np.zeros(nodes.size)
    for facet in (first, second):
        own = sizes[facet] * angles * (angles < SMOOTH) / 4
        np.maximum.at(at_nodes, nodes[facet], own[:, None])
    return at_nodes[nodes].max(axis=1)


def _near(ours: Array, theirs: Array) -> Iterator[tuple[Numbers, Numbers]]:
    """Batches of the pairs of boxes, each (2, n, g), that touch: a bounding volume hierarchy."""
    count, height = ours.shape[1], (ours.shape[1] - 1).bit_length()
    order, centres = np.arange(2**height) % count, ours.mean(axis=0).T
    for level in range(height):
        rows = order.reshape(2**level, -1)
        along = centres[np.ptp(centres[:, rows], axis=2).argmax(axis=0)[:, None], rows]
        order = np.take_along_axis(rows, along.argpartition(rows.shape[1] // 2), axis=1).ravel()
    # With the upper ends negated, a box around others is their minimum. Padding touches nothing.
    tree = [np.vstack([ours[0, order].T, -ours[1, order].T])]
    is_first = np.isin(np.arange(len(order)), np.unique(order, return_index=True)[1])
    tree[0][:, ~is_first] = np.inf
    for _ in range(height):
        tree.insert(0, np.minimum(tree[0][:, ::2], tree[0][:, 1::2]))
    limits = np.vstack([theirs[1].T, -theirs[0].T])
    pending = [(0, np.zeros(theirs.shape[1], dtype=np.int64), np.arange(theirs.shape[1]))]
    while pending:
        level, i, j = pending.pop()
        touch = (tree[level].take(i, axis=1) <= limits.take(j, axis=1)).all(axis=0)
        i, j = i[touch], j[touch]
        if level == height:
            yield order[i], j
            continue
        for start in range(0, len(i), _CHUNK):
            left, queries = 2 * i[start : start + _CHUNK], j[start : start + _CHUNK]
            pending.append((level + 1, np.append(left, left + 1), np.tile(queries, 2)))


def _overlaps(
    ours: Cells, i: Numbers, theirs: Cells, j: Numbers, rounding: float
) -> tuple[Numbers, Array]:
    """The pairs of distinct cells that overlap, and how deeply: the separating axis theorem."""
    rows = np.flatnonzero(fingerprints(ours.nodes[i]) != fingerprints(theirs.nodes[j]))
    origin = ours.x[i[rows], :1]
    a, b = ours.x[i[rows]] - origin, theirs.x[j[rows]] - origin
    depth = np.full(len(rows), np.inf)
    for cells, members in ((ours, i), (theirs, j)):
        distinct, which = np.unique(members[rows], return_inverse=True)
        depth = np.minimum(depth, _depth(a, b, hat_gradients(cells.x[distinct])[which]))
        rows, a, b, depth = (each[depth > rounding] for each in (rows, a, b, depth))
    if a.shape[1:] == (3, 3):
        normals = _unit(np.cross(a[:, 1], a[:, 2]))
        depth[abs(b @ normals[..., None]).max(axis=(1, 2)) > rounding] = 0
    elif a.shape[1] == 4:
        start, end = np.array(list(combinations(range(4), 2))).T
        axes = np.cross((a[:, end] - a[:, start])[:, :, None], (b[:, end] - b[:, start])[:, None])
        depth = np.minimum(depth, _depth(a, b, axes.reshape(-1, 36, 3).swapaxes(1, 2)))
    return rows[depth > rounding], depth[depth > rounding]


def _depth(a: Array, b: Array, axes: Array) -> Array:
    """The shortest move along one of the axes, (n, g, k), that parts two simplices."""
    a, b, lengths = a @ axes, b @ axes, np.linalg.norm(axes, axis=1)
    a, b = a.swapaxes(0, 1).copy(), b.swapaxes(0, 1).copy()  # short inner axes reduce slowly
    moves = np.minimum(a.max(axis=0) - b.min(axis=0), b.max(axis=0) - a.min(axis=0))
    return np.divide(moves, lengths, out=np.full_like(moves, np.inf), where=lengths > 0).min(axis=1)


def _heights(x: Array) -> Array:
    return 1 / np.linalg.norm(hat_gradients(x), axis=1).max(axis=1)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
