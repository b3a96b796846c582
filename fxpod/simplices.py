"""Geometry on meshes of intervals, triangles and tetrahedra, flat or on a surface."""

import math
from functools import cache
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, sparse_rows

# Each corner of a child is the midpoint of two corners of its parent (Bey's rule in 3D).
_CHILDREN = {
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


@cache
def _child_weights(dim: int) -> Array:
    pairs = [
        [list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[dim].split(",")
    ]
    return np.eye(dim + 1)[np.array(pairs)].mean(axis=2)


def split(corners: Array) -> Array:
    """The 2^d equal-volume children, (..., 2^d, d + 1, k), of simplices (..., d + 1, k)."""
    dim = corners.shape[-2] - 1
    children = _child_weights(dim).reshape(-1, dim + 1) @ corners
    return children.reshape(*corners.shape[:-2], 2**dim, *corners.shape[-2:])


def clip(corners: Array, level: Array) -> tuple[Array, Indices]:
    """The parts of simplices where a linear function, given at their corners, is positive.

    Returns:
        Those parts as simplices, and the index of the simplex that each came from.
    """
    table, origin = np.dstack([corners, level]), np.arange(len(corners))
    parts, origins = [table[:0]], [origin[:0]]
    while len(table):
        low, high = table[..., -1].min(axis=1), table[..., -1].max(axis=1)
        whole, crossed = (low >= 0) & (high > 0), (low < 0) & (high > 0)
        parts.append(table[whole])
        origins.append(origin[whole])
        table, origin, low, high = table[crossed], origin[crossed], low[crossed], high[crossed]
        # Halve each at the zero on one crossing edge; each half has one such edge less.
        rows = np.arange(len(table))
        below, above = table[..., -1].argmin(axis=1), table[..., -1].argmax(axis=1)
        share = (low / (low - high))[:, None]
        zero = (1 - share) * table[rows, below] + share * table[rows, above]
        zero[:, -1] = 0
        other = table.copy()
        table[rows, below] = other[rows, above] = zero
        table, origin = np.vstack([table, other]), np.tile(origin, 2)
    return np.vstack(parts)[..., :-1], np.concatenate(origins)


def volumes(corners: Array) -> Array:
    edges = corners[..., 1:, :] - corners[..., :1, :]
    return measures(edges) / math.factorial(edges.shape[-2])


def measures(edges: Array) -> Array:
    """The lengths, areas or volumes that stacks of d vectors, (..., d, g), span."""
    if edges.shape[-2] == edges.shape[-1]:
        return np.abs(determinants(edges))
    is_surface = edges.shape[-2] == 2
    normals = np.cross(edges[..., 0, :], edges[..., 1, :]) if is_surface else edges[..., 0, :]
    return np.linalg.norm(normals, axis=-1)


def determinants(m: Array) -> Array:
    """Determinants of a stack of 1 × 1 to 3 × 3 matrices; much faster than LAPACK's."""
    if m.shape[-1] == 1:
        return m[..., 0, 0]
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(m, (-2, -1), (0, 1))
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)


def hat_gradients(corners: Array) -> Array:
    """The gradient of each corner's hat function, (cells, g, d + 1), along the cell."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == edges.shape[2]:
        inverse = np.linalg.inv(edges)
    else:
        inverse = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges).swapaxes(1, 2)
    return np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)


def gradient_matrix(points: Array, cells: Indices) -> Any:
    """Maps nodal values to cell gradients: all first components, then all second, and so on."""
    slopes = hat_gradients(points[cells]).transpose(1, 0, 2)
    columns = np.tile(cells, (len(slopes), 1, 1))
    matrix = sparse_rows(slopes, columns, len(points))
    matrix.eliminate_zeros()
    return matrix


def interpolation_matrix(points: Array, cells: Indices, targets: Array) -> tuple[Any, Array]:
    """Maps nodal values to values at `targets`.

    Returns:
        The matrix, and how far outside the mesh each target lies, in cells.
    """
    from scipy.spatial import cKDTree

    corners = points[cells]
    slopes = hat_gradients(corners)
    tree = cKDTree(corners.mean(axis=1))
    home = np.zeros(len(targets), dtype=int)
    weights, outside = np.zeros((len(targets), cells.shape[1])), np.full(len(targets), np.inf)
    is_surface = cells.shape[1] <= points.shape[1]
    # Thin or graded cells can hide behind many nearer centroids, so widen the search.
    for tried, lost_beyond in ((4, 1e-9), (32, 1e-9), (512, 0.2 if is_surface else 1e-9)):
        lost = np.flatnonzero(outside > lost_beyond)
        for rows in np.array_split(lost, 1 + len(lost) * tried // 2**19):
            near = tree.query(targets[rows], k=np.arange(min(tried, len(cells))) + 1)[1]
            trial = np.einsum("nkd,nkdv->nkv", targets[rows, None] - corners[near, 0], slopes[near])
            trial[..., 0] += 1
            gaps = np.maximum(-trial.min(axis=2), 0)
            if is_surface:
                off = np.einsum("nkv,nkvd->nkd", trial, corners[near]) - targets[rows, None]
                sizes = np.linalg.norm(np.ptp(corners[near], axis=2), axis=2)
                gaps = np.hypot(gaps, np.linalg.norm(off, axis=2) / sizes)
            best = np.arange(len(rows)), gaps.argmin(axis=1)
            home[rows], weights[rows], outside[rows] = near[best], trial[best], gaps[best]
    weights = np.maximum(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse_rows(weights, cells[home], len(points)), outside
