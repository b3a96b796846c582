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

# The doubt allowed, as a share of ∫|f|. Along a curved jump the errors cancel to far less.
_TOLERANCE = 3e-3
# While a level has no more pieces than this, it is cheap to go on to a much smaller doubt.
_CHEAP_PIECES, _CHEAP_TOLERANCE = 4000, 1e-4
# The fewest pieces in which an unknown function is sought, and sought again if it seems zero.
_SEARCHES = (20_000, 1_000_000)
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
            rows = slice(start, start + step)
            shared = len(self.corners) == 1
            yield _Pieces(self.cells[rows], self.corners if shared else self.corners[rows])

    def children(self, chosen: Mask) -> "_Pieces":
        group, piece = np.nonzero(chosen)
        corners = self.corners[0 if len(self.corners) == 1 else group, piece]
        return _Pieces(self.cells[group], split(corners))


class Quadrature:
    """Integrates callables over a space's mesh."""

    def __init__(self, space: Space) -> None:
        self._space, self._cells, dim = space, space.cells, space.dim
        simplex = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
        degree = 2 * space.degree + (0 if space.cells.is_affine else 2) + space.cells.axisymmetric
        points, weights = basix.make_quadrature(simplex[dim - 1], degree)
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
        for pieces in _SEARCHES:
            load, square = self._integrate(function, name, self._everywhere(pieces))
            if square > 0:
                break
        return load, square

    def _everywhere(self, fewest: int) -> _Pieces:
        dim, corners = self._space.dim, self._cells.simplices
        cell_count = self._space.mesh.topology.index_map(dim).size_global
        while len(corners) * cell_count < fewest:
            corners = split(corners).reshape(-1, dim + 1, dim)
        return _Pieces(self._cells.all, corners[None])

    def _integrate(self, function: Callable, name: str, pieces: _Pieces) -> tuple[Array, float]:
        space, comm = self._space, self._space.comm
        load = space.scatter(pieces.cells[:0], np.empty(0)).astype(float)
        settled_mass = square = 0.0
        for level in range(_MOST_LEVELS):
            with together(comm, f"evaluating {name}"):
                parts = [self._examine(function, name, chunk) for chunk in pieces.chunks()]
            shares, masses, squares, doubts = map(np.concatenate, zip(*parts, strict=True))
            coarse = self._too_coarse(function, pieces, doubts.shape)
            rough = doubts > 1e-3 * masses
            mass, doubt, rough_count = total(
                comm, [settled_mass + masses.sum(), doubts[rough].sum(), rough.sum()]
            )
            refine = coarse
            is_cheap = rough_count * 2**space.dim <= _CHEAP_PIECES
            allowed = (_CHEAP_TOLERANCE if is_cheap else _TOLERANCE) * mass
            if doubt > allowed:
                # Pieces that together make up a small part of the doubt are left as they are.
                rough &= doubts > 0.2 * allowed / rough_count
                refine = coarse | rough
                if not isinstance(function, Shape) and rough_count <= _FEW_PIECES:
                    refine |= self._beside(pieces, rough)
            children = total(comm, refine.sum()) * 2**space.dim
            finished = not 0 < children <= _MOST_PIECES or level == _MOST_LEVELS - 1
            if finished:
                refine = np.zeros_like(refine)
            load += space.scatter(pieces.cells, np.einsum("gp,gpf->gf", ~refine, shares))
            settled_mass += masses[~refine].sum()
            square += squares[~refine].sum()
            if finished:
                break
            pieces = pieces.children(refine)
        return space.summed(load), float(total(comm, square))

    def _examine(self, function: Callable, name: str, pieces: _Pieces) -> tuple[Array, ...]:
        """Per piece: its share of the load, ∫|f|, ∫f², and a bound on its error."""
        dim, gauss = self._space.dim, len(self._weights)
        shape = (len(pieces.cells), pieces.corners.shape[1], len(self._samples))
        reference = self._samples @ pieces.corners
        flat = reference.reshape(len(reference), shape[1] * shape[2], dim)
        x = self._cells.push(pieces.cells, flat).reshape(3, -1)
        values = fields.call(function, x, name)
        fields.require(values, "finite", name, lambda index: x[: self._cells.gdim, index])
        values = values.reshape(shape)

        points = reference[:, :, :gauss].reshape(len(reference), shape[1] * gauss, dim)
        stretch = self._cells.stretch(pieces.cells, points)
        is_constant = stretch.shape[1] == 1
        stretch = stretch[..., None] if is_constant else stretch.reshape(*shape[:2], gauss)
        weights = stretch * volumes(pieces.corners)[..., None] * self._weights
        weighted = values[..., :gauss] * weights
        shares = np.einsum("...q,...qf->...f", weighted, self._space.basis(reference[:, :, :gauss]))
        bends = np.abs(self._nonlinear @ values.reshape(-1, shape[2]).T).max(axis=0)
        ones = np.ones(gauss)
        doubts = bends.reshape(shape[:2]) * (weights @ ones)
        return shares, np.abs(weighted) @ ones, (weighted * values[..., :gauss]) @ ones, doubts

    def _boxes(self, pieces: _Pieces) -> tuple[Array, Array]:
        """Boxes around the pieces: lower and upper corners, each (g, groups, pieces)."""
        dim, count = self._cells.gdim, pieces.corners.shape[1]
        x = [
            self._cells.push(pieces.cells, pieces.corners[:, :, corner])[:dim]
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

        lower, upper = self._boxes(pieces)
        middles = np.moveaxis(lower + upper, 0, -1) / 2
        widths = np.linalg.norm(upper - lower, axis=0)
        comm = self._space.comm
        centres = np.vstack(comm.allgather(middles[chosen]))
        reach = 1.01 * max(comm.allgather(widths[chosen].max(initial=0)))
        if not len(centres) or not chosen.size:
            return chosen
        return cKDTree(centres).query(middles, distance_upper_bound=reach)[0] <= reach
