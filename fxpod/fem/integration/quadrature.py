"""Adaptive quadrature of a callable against the basis, for sources that are sharp or small.

Each cell is a union of simplices, the *pieces*. A piece is sampled at its Gauss points and next
to its corners; where those samples are not linear it is split. All decisions rest on sums over
all ranks, so the result does not depend on the partition.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import basix
import numpy as np

from fxpod.arrays import Array, Indices, Mask
from fxpod.fem import fields
from fxpod.fem.integration.cuts import can_cut, cut_load, overlaps
from fxpod.fem.space import Space
from fxpod.parallel.blocks import total
from fxpod.parallel.failure import together
from fxpod.simplices import split, volumes
from fxpod.study.shapes import Shape

# The error allowed, as a share of ∫|f|. Along a curved jump the errors cancel to far less.
_TOLERANCE = 3e-3
# While a level has no more pieces than this, it is cheap to go on to a much smaller error.
_CHEAP_PIECES, _CHEAP_TOLERANCE = 4000, 1e-4
# The fewest pieces in which an unknown function is sought, and sought again if it seems zero.
_FIRST_SEARCH, _SECOND_SEARCH = 20_000, 1_000_000
_MOST_SHARED_POINTS = 2**22
_MOST_PIECES = 200_000
_MOST_LEVELS = 40
# So few rough pieces may be the tip of a feature that slipped between its neighbours' samples.
_FEW_PIECES = 400
_PIECES_AT_ONCE = 8192


@dataclass
class _Pieces:
    """Groups of pieces: one cell per group, and corners (groups or 1, pieces, d + 1, d)."""

    cells: Indices
    corners: Array

    def chunks(self) -> Iterator["_Pieces"]:
        step = max(1, _PIECES_AT_ONCE // self.corners.shape[1])
        for start in range(0, max(len(self.cells), 1), step):
            yield self.groups(slice(start, start + step))

    def groups(self, rows: Indices | slice) -> "_Pieces":
        shared = len(self.corners) == 1
        return _Pieces(self.cells[rows], self.corners if shared else self.corners[rows])

    def children(self, chosen: Mask) -> "_Pieces":
        group, piece = np.nonzero(chosen)
        corners = self.corners[0 if len(self.corners) == 1 else group, piece]
        return _Pieces(self.cells[group], split(corners))


class Quadrature:
    """Integrates callables over a space's mesh."""

    def __init__(self, space: Space) -> None:
        self._space, self._cells, dim = space, space.cells, space.dim
        simplex = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
        points, weights = basix.make_quadrature(simplex[dim - 1], space.sampling_degree)
        gauss = np.column_stack([1 - points.sum(axis=1), points])
        self._samples = np.vstack([gauss, 0.999 * np.eye(dim + 1) + 0.001 / (dim + 1)])
        self._weights = weights / weights.sum()
        self._nonlinear = np.eye(len(self._samples)) - self._samples @ np.linalg.pinv(self._samples)

    def load(self, function: Callable, name: str) -> tuple[Array, float]:
        """The integrals of a function times each basis function, and of its square. Collective."""
        if isinstance(function, Shape) and can_cut(self._cells, function):
            return cut_load(self._space, function)
        if isinstance(function, Shape):
            near = np.flatnonzero(overlaps(function, *self._cells.bounds))
            return self._integrate(function, name, _Pieces(near, self._cells.simplices[None]))
        pieces = self._everywhere(_FIRST_SEARCH)
        load, square = self._integrate(function, name, pieces, self._shared_points(pieces))
        if square > 0:
            return load, square
        return self._integrate(function, name, self._everywhere(_SECOND_SEARCH))

    def _shared_points(self, pieces: _Pieces) -> list[Array] | None:
        """The points of the first search, which are the same for every source, if they are few."""
        known, degree = self._cells.sample_points, self._space.sampling_degree
        count = len(pieces.cells) * pieces.corners.shape[1] * len(self._samples)
        if degree not in known and count <= _MOST_SHARED_POINTS:
            known[degree] = list(self._points(pieces))
        return known.get(degree)

    def _everywhere(self, fewest: int) -> _Pieces:
        dim, corners = self._space.dim, self._cells.simplices
        cell_count = self._space.mesh.topology.index_map(dim).size_global
        while len(corners) * cell_count < fewest:
            corners = split(corners).reshape(-1, dim + 1, dim)
        return _Pieces(self._cells.all, corners[None])

    def _integrate(
        self, function: Callable, name: str, pieces: _Pieces, points: list[Array] | None = None
    ) -> tuple[Array, float]:
        """`points` are those of the first pieces, chunk by chunk, if they are known."""
        space, comm = self._space, self._space.comm
        load = space.scatter(pieces.cells[:0], np.empty(0)).astype(float)
        settled_mass = square = 0.0
        for level in range(_MOST_LEVELS):
            # A function may overwrite its argument.
            xs = map(np.copy, points) if points and not level else self._points(pieces)
            with together(comm, f"evaluating {name}"):
                parts = [
                    self._examine(function, name, chunk, x)
                    for chunk, x in zip(pieces.chunks(), xs, strict=True)
                ]
            weighted, sums = zip(*parts, strict=True)
            masses, squares, errors = np.concatenate(sums, axis=1)
            coarse = self._too_coarse(function, pieces, errors.shape)
            rough = errors > 1e-3 * masses
            mass, error, rough_count = total(
                comm, [settled_mass + masses.sum(), errors[rough].sum(), rough.sum()]
            )
            refine = coarse
            is_cheap = rough_count * 2**space.dim <= _CHEAP_PIECES
            allowed = (_CHEAP_TOLERANCE if is_cheap else _TOLERANCE) * mass
            if error > allowed:
                # Pieces that together make up a small part of the error are left as they are.
                rough &= errors > 0.2 * allowed / rough_count
                refine = coarse | rough
                if not isinstance(function, Shape) and rough_count <= _FEW_PIECES:
                    refine |= self._beside(pieces, rough)
            children = total(comm, refine.sum()) * 2**space.dim
            finished = not 0 < children <= _MOST_PIECES or level == _MOST_LEVELS - 1
            if finished:
                refine = np.zeros_like(refine)
            settled = ~refine & (masses > 0)
            load += self._load(pieces, np.concatenate(weighted), settled)
            settled_mass += masses[settled].sum()
            square += squares[settled].sum()
            if finished:
                break
            pieces = pieces.children(refine)
        return space.summed(load), float(total(comm, square))

    def _points(self, pieces: _Pieces) -> Iterator[Array]:
        """Where each chunk is sampled, as (3, points)."""
        cells, dim = self._cells, self._space.dim
        for chunk in pieces.chunks():
            groups, count = chunk.corners.shape[:2]
            if cells.is_straight and groups > 1:
                corners = cells.push_forward(chunk.cells, chunk.corners.reshape(groups, -1, dim))
                yield (corners.reshape(-1, dim + 1) @ self._samples.T).reshape(3, -1)
            else:
                reference = self._samples @ chunk.corners
                flat = reference.reshape(groups, count * len(self._samples), dim)
                yield cells.push_forward(chunk.cells, flat).reshape(3, -1)

    def _examine(
        self, function: Callable, name: str, pieces: _Pieces, x: Array
    ) -> tuple[Array, Array]:
        """Per piece: f times the Gauss weights; and ∫|f|, ∫f² and a bound on the rule's error."""
        dim, gauss, count = self._space.dim, len(self._weights), pieces.corners.shape[1]
        values = fields.call(function, x, name)
        fields.require(values, "finite", name, lambda index: x[: self._cells.gdim, index])
        values = values.reshape(len(pieces.cells), count, len(self._samples))
        weighted, sums = np.zeros((len(values), count, gauss)), np.zeros((3, len(values), count))

        # Most sources are zero on most of the mesh.
        live = np.flatnonzero((values != 0).any(axis=(1, 2)))
        if not len(live):
            return weighted, sums
        values, pieces = values[live], pieces.groups(live)
        points = self._cells.vertices[None, :1]
        if not self._cells.is_straight or self._cells.axisymmetric:
            points = (self._samples[:gauss] @ pieces.corners).reshape(-1, count * gauss, dim)
        dx = self._cells.volume_element(pieces.cells, points)
        dx = dx[..., None] if dx.shape[1] == 1 else dx.reshape(-1, count, gauss)
        # The pieces of one level are equally large in the reference cell.
        weights = dx * (volumes(pieces.corners[0, 0]) * self._weights)
        weighted[live] = products = values[..., :gauss] * weights
        bends = np.abs(self._nonlinear @ values.reshape(-1, len(self._samples)).T).max(axis=0)
        ones = np.ones(gauss)
        sums[:, live] = (
            np.abs(products) @ ones,
            (products * values[..., :gauss]) @ ones,
            bends.reshape(-1, count) * (weights @ ones),
        )
        return weighted, sums

    def _load(self, pieces: _Pieces, weighted: Array, chosen: Mask) -> Array:
        """The ghosted load of some pieces, from their weighted samples."""
        space, gauss = self._space, self._samples[: len(self._weights)]
        if len(pieces.corners) == 1:
            group = np.flatnonzero(chosen.any(axis=1))
            basis = space.basis(gauss @ pieces.corners[0]).reshape(-1, space.element.dim)
            shares = (weighted[group] * chosen[group, :, None]).reshape(-1, len(basis)) @ basis
        else:
            rows = np.flatnonzero(chosen)
            group = rows // chosen.shape[1]
            corners = pieces.corners.reshape(-1, space.dim + 1, space.dim).take(rows, axis=0)
            # With the pieces along the last axis in memory, every loop below is a long one.
            basis = space.basis(np.tensordot(gauss, corners.T, (1, 1)).transpose(0, 2, 1))
            samples = weighted.reshape(-1, len(gauss)).take(rows, axis=0).T
            shares = np.einsum("qnf,qn->nf", basis, np.ascontiguousarray(samples))
        return space.scatter(pieces.cells[group], shares)

    def _boxes(self, pieces: _Pieces) -> tuple[Array, Array]:
        """Boxes around the pieces: lower and upper corners, each (g, groups, pieces)."""
        dim, count = self._cells.gdim, pieces.corners.shape[1]
        x = [
            self._cells.push_forward(pieces.cells, pieces.corners[:, :, corner])[:dim]
            for corner in range(self._cells.dim + 1)
        ]
        lower, upper = np.minimum.reduce(x), np.maximum.reduce(x)
        bulge = 0 if self._cells.is_straight else 0.2 * (upper - lower)
        return (lower - bulge).reshape(dim, -1, count), (upper + bulge).reshape(dim, -1, count)

    def _too_coarse(self, function: Callable, pieces: _Pieces, shape: tuple[int, ...]) -> Mask:
        """The pieces in which a shape's detail could hide."""
        if not isinstance(function, Shape) or function.detail is None:
            return np.zeros(shape, dtype=bool)
        widest, (lower, upper) = function.detail / 3.1, self._cells.bounds
        if (upper[:, pieces.cells] - lower[:, pieces.cells]).max(initial=0) <= widest:
            return np.zeros(shape, dtype=bool)
        lower, upper = self._boxes(pieces)
        width = (upper - lower)[: len(function.lower)].max(axis=0)
        return overlaps(function, lower, upper) & (width > widest)

    def _beside(self, pieces: _Pieces, chosen: Mask) -> Mask:
        """The pieces that may touch those chosen on any rank."""
        from scipy.spatial import cKDTree

        comm, found = self._space.comm, np.zeros_like(chosen)
        groups = np.flatnonzero(chosen.any(axis=1))
        lower, upper = (each[:, chosen[groups]] for each in self._boxes(pieces.groups(groups)))
        centres = np.vstack(comm.allgather((lower + upper).T / 2))
        reach = 1.01 * max(comm.allgather(np.linalg.norm(upper - lower, axis=0).max(initial=0)))
        if not len(centres):
            return found
        low, high = (each.T[pieces.cells] for each in self._cells.bounds)
        is_near = (high >= centres.min(axis=0) - reach) & (low <= centres.max(axis=0) + reach)
        groups = np.flatnonzero(is_near.all(axis=1))
        middles = np.moveaxis(np.add(*self._boxes(pieces.groups(groups))), 0, -1) / 2
        found[groups] = cKDTree(centres).query(middles, distance_upper_bound=reach)[0] <= reach
        return found
