"""The load of a box or a ball, by cutting the cells along its surface.

This needs no sampling, and on straight cells a box is exact to rounding.
"""

import itertools
from collections.abc import Callable
from functools import cache

import basix
import numpy as np

from fxpod.arrays import Array, Indices, Mask
from fxpod.fem.cells import ROUNDING, Cells
from fxpod.fem.space import Space
from fxpod.parallel.blocks import total
from fxpod.simplices import clip, split, volumes
from fxpod.study.shapes import Shape

# By the cells' dimension, the longest flat piece of a ball's surface, as a share of its radius.
_FACET = {1: 1e-3, 2: 1 / 32, 3: 1 / 5}
# How far a box's face may stray from its flat pieces in a distorted cell, as a share of the box.
_BEND = 4e-3
_MOST_SPLITS = 48
_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_POINTS_AT_ONCE = 2**15

_rule = cache(basix.make_quadrature)


def can_cut(cells: Cells, shape: Shape) -> bool:
    return shape.detail is None or (cells.is_straight and shape.is_ball)


def cut_load(space: Space, shape: Shape) -> tuple[Array, float]:
    """The integrals of a shape times each basis function, and of its square. Collective."""
    cells = space.cells
    if shape.detail is None:
        within, crossed = _cells_in_box(cells, shape)
        upright = _are_upright(cells, crossed)
        load = _over_blocks(space, crossed[upright], shape.lower, shape.upper)
        load += _over_simplices(space, *_cut_along_box(cells, shape, crossed[~upright]))
    else:
        within, crossed = _cells_in_ball(cells, shape)
        load = _over_simplices(space, *_cut_along_ball(cells, shape, crossed))
    points, weights = _rule(cells.type, space.degree + _added_degree(cells))
    dx, weighted = (
        cells.volume_element(within, points[None]),
        weights[:, None] * space.basis(points),
    )
    load += space.scatter(within, dx @ weighted if dx.shape[1] > 1 else dx * weighted.sum(axis=0))
    middle = np.pad((shape.lower + shape.upper) / 2, (0, 3 - len(shape.lower)))
    value = float(shape(middle[:, None])[0])
    return value * space.summed(load), value**2 * float(total(space.comm, load.sum()))


def overlaps(shape: Shape, lower: Array, upper: Array) -> Mask:
    """Which boxes reach into a shape's box. A flat one counts even if it lies in a face."""
    reach = [
        ((high > start) & (low < end)) | ((low >= start) & (high <= end))
        for low, high, start, end in zip(lower, upper, shape.lower, shape.upper, strict=False)
    ]
    return np.logical_and.reduce(reach)


def _cells_in_box(cells: Cells, box: Shape) -> tuple[Indices, Indices]:
    """The cells that lie within a box, and those that its faces may cross."""
    lower, upper = cells.bounds
    near = np.flatnonzero(overlaps(box, lower, upper))
    within = ((box.lower <= lower[:, near].T) & (box.upper >= upper[:, near].T)).all(axis=1)
    return near[within], near[~within]


def _cut_along_box(cells: Cells, box: Shape, crossed: Indices) -> tuple[Indices, Array]:
    """The parts of these cells within a box: the cell and the reference corners of each simplex."""
    owners, corners = _simplices_of(cells, crossed)
    for side, ends, bounds in ((1, box.lower, cells.bounds[0]), (-1, box.upper, cells.bounds[1])):
        for axis, end in enumerate(ends):
            cut = side * (bounds[axis, owners] - end) < 0
            width = (box.upper - box.lower)[axis]

            def level(
                owners: Indices,
                points: Array,
                axis: int = axis,
                end: float = end,
                scale: float = side / width,
            ) -> Array:
                return scale * (cells.push_forward(owners, points)[axis] - end)

            parts = _cut(level, owners[cut], corners[cut], None if cells.is_straight else _BEND)
            owners = np.concatenate([owners[~cut], parts[0]])
            corners = np.vstack([corners[~cut], parts[1]])
    return owners, corners


def _cells_in_ball(cells: Cells, ball: Shape) -> tuple[Indices, Indices]:
    centre, radius = (ball.lower + ball.upper)[:, None] / 2, (ball.upper - ball.lower)[0] / 2
    near = np.flatnonzero(overlaps(ball, *cells.bounds))
    below, above = centre - cells.bounds[0][:, near], cells.bounds[1][:, near] - centre
    farthest = (np.maximum(below, above) ** 2).sum(axis=0)
    nearest = (np.minimum(np.minimum(below, above), 0) ** 2).sum(axis=0)
    return near[farthest <= radius**2], near[(nearest < radius**2) & (farthest > radius**2)]


def _cut_along_ball(cells: Cells, ball: Shape, crossed: Indices) -> tuple[Indices, Array]:
    centre, radius = (ball.lower + ball.upper) / 2, (ball.upper - ball.lower)[0] / 2

    def level(owners: Indices, points: Array) -> Array:
        x = cells.push_forward(owners, points)
        return 1 - sum((x[axis] - c) ** 2 for axis, c in enumerate(centre)) / radius**2

    return _cut(level, *_simplices_of(cells, crossed), _FACET[cells.dim] ** 2 / 4)


def _cut(
    level: Callable[[Indices, Array], Array], owners: Indices, corners: Array, bend: float | None
) -> tuple[Indices, Array]:
    """The parts of simplices where a nearly quadratic function is positive.

    Those near its zeros are split until it departs from its chords by less than `bend`, which is
    None for a linear function.
    """
    if bend is None:
        parts, origin = clip(corners, level(owners, corners))
        return owners[origin], parts
    dim, found = corners.shape[-1], [(owners[:0], corners[:0])]
    halves = np.eye(dim + 1)[list(itertools.combinations(range(dim + 1), 2))].mean(axis=1)
    samples = np.vstack([np.eye(dim + 1), halves])
    for remaining in reversed(range(_MOST_SPLITS)):
        values = np.ascontiguousarray(level(owners, samples @ corners).T)
        ends = values[: dim + 1]
        bulges = values[dim + 1 :] - halves @ ends
        up, down = np.maximum(bulges.max(axis=0), 0), np.maximum(-bulges.min(axis=0), 0)
        inside = ends.min(axis=0) - 1.5 * down >= 0
        near = ~inside & (ends.max(axis=0) + 1.5 * up > 0)
        flat = near & (np.maximum(up, down) <= (bend if remaining else np.inf))
        # The mean height above the chords: without it every ball would come out too small.
        lift = 4 * bulges[:, flat].sum(axis=0) / ((dim + 1) * (dim + 2))
        parts, origin = clip(corners[flat], (ends[:, flat] + lift).T)
        found += [(owners[inside], corners[inside]), (owners[flat][origin], parts)]
        owners = np.repeat(owners[near & ~flat], 2**dim)
        corners = split(corners[near & ~flat]).reshape(-1, dim + 1, dim)
        if not len(owners):
            break
    return np.concatenate([part[0] for part in found]), np.vstack([part[1] for part in found])


def _added_degree(cells: Cells) -> int:
    """What the volume element adds to the degree of an integrand."""
    return cells.axisymmetric + (0 if cells.is_straight else 2)


def _simplices_of(cells: Cells, chosen: Indices) -> tuple[Indices, Array]:
    return np.repeat(chosen, len(cells.simplices)), np.tile(cells.simplices, (len(chosen), 1, 1))


def _are_upright(cells: Cells, chosen: Indices) -> Mask:
    """Which cells are boxes themselves, with their edges along the axes."""
    if cells.is_simplex or not cells.is_straight:
        return np.zeros(len(chosen), dtype=bool)
    edges = np.abs(cells.edges(chosen))
    return (edges.sum(axis=2) <= (1 + ROUNDING) * edges.max(axis=2)).all(axis=1)


def _over_blocks(space: Space, owners: Indices, lower: Array, upper: Array) -> Array:
    """∫ v over the parts of upright cells between two corners."""
    cells = space.cells
    extent = [bounds[:, owners].T for bounds in cells.bounds]
    start, end = (cells.pull_back(owners, np.clip(corner, *extent)) for corner in (lower, upper))
    points, weights = _rule(cells.type, space.degree + _added_degree(cells))
    spans = (end - start)[:, None] * np.eye(cells.dim)
    return _summed(space, owners, start, spans, np.abs((end - start).prod(axis=1)), points, weights)


def _over_simplices(space: Space, owners: Indices, corners: Array) -> Array:
    """∫ v over simplices in reference cells."""
    cells = space.cells
    degree = space.degree * (1 if cells.is_simplex else cells.dim) + _added_degree(cells)
    points, weights = _rule(_SIMPLICES[cells.dim - 1], degree)
    spans, sizes = corners[:, 1:] - corners[:, :1], volumes(corners) / weights.sum()
    return _summed(space, owners, corners[:, 0], spans, sizes, points, weights)


def _summed(
    space: Space,
    owners: Indices,
    origins: Array,
    spans: Array,
    sizes: Array,
    points: Array,
    weights: Array,
) -> Array:
    """A ghosted load, from a rule that is mapped to origin + points @ spans in each owner."""
    shares, step = np.empty((len(owners), space.element.dim)), _POINTS_AT_ONCE // len(points)
    for start in range(0, len(owners), step):
        rows = slice(start, start + step)
        reference = origins[rows, None] + points @ spans[rows]
        scaled = space.cells.volume_element(owners[rows], reference) * sizes[rows, None] * weights
        np.einsum("cp,cpf->cf", scaled, space.basis(reference), out=shares[rows])
    return space.scatter(owners, shares).astype(float)
