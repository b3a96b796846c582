"""Sensors as one sparse, distributed matrix."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import geometry, mesh

from fxpod.arrays import Array, Indices, Mask, as_array, format_point
from fxpod.errors import InputError
from fxpod.fem.jumps import are_on_joint
from fxpod.fem.space import Space, global_numbers
from fxpod.parallel.blocks import Matrix, total
from fxpod.parallel.failure import together
from fxpod.reduced.model.elements import ON_JOINT
from fxpod.simplices import volumes
from fxpod.tables.matching.rows import mostly_outside_hint

# How far outside a cell a sensor may lie, as a share of the cell's diameter. A circle drawn
# with eight chords strays this far from them.
SLACK = 0.1
# A sheet has a thickness that its mesh lacks, so a sensor may be off it by this share of its size.
_SURFACE_SLACK = 0.02
_INSIDE = 1e-9
_BOUNDARY_CANDIDATES = 32
_POINTS_AT_ONCE = 2**14


class OutsideError(InputError):
    """A sensor outside the mesh. `row` and `reason` let a caller name the line of a file."""

    def __init__(self, row: int, reason: str, label: str | None = None) -> None:
        super().__init__(f"{label or f'sensor in row {row} (counted from 0)'} {reason}")
        self.row, self.reason, self.label = row, reason, label

    def __reduce__(self) -> tuple:
        return type(self), (self.row, self.reason, self.label)


def require_same_everywhere(comm: MPI.Comm, values: Array | None, name: str) -> None:
    """Collective."""
    mark = None if values is None else zlib.crc32(np.ascontiguousarray(values).data)
    if len(set(comm.allgather(mark))) > 1:
        raise InputError(
            f"{name} must be the same on every rank; seed any random numbers, or broadcast them"
        )


def checked_positions(space: Space, sensors: Any) -> Array:
    """A user's sensors as an (n, d) array of our own. Collective."""
    dim = space.cells.gdim
    with together(space.comm, "sensors"):
        points = as_array(sensors, "sensors")
        points = points[:, None] if points.ndim == 1 and dim == 1 else points
        if points.ndim != 2 or not len(points) or not dim <= points.shape[1] <= 3:
            raise InputError(f"sensors must have the shape (n, {dim}), not {points.shape}")
        if not np.isfinite(points).all():
            row = int(np.argmin(np.isfinite(points).all(axis=1)))
            raise InputError(f"sensor in row {row} is at {format_point(points[row])}: not finite")
        if np.ptp(points[:, dim:], axis=0).any():
            raise InputError(f"the mesh is in {dim}D, but the sensors vary in more coordinates")
    require_same_everywhere(space.comm, points, "sensors")
    return points[:, :dim].copy()


class Sensors:
    """Evaluates blocks at points. Each point's row lives on one rank. Collective throughout.

    Args:
        means: For the rows that read a weighted sum instead, the weights of the owned nodes.
        label: Names a row in a message.
    """

    def __init__(
        self,
        space: Space,
        points: Array,
        means: Mapping[int, Array] | None = None,
        label: Callable[[int], str] | None = None,
    ) -> None:
        self._comm, self.count, self._averaged = space.comm, len(points), list(means or ())
        if means:
            self._means = scipy.sparse.vstack(
                [scipy.sparse.csr_array(weights[None]) for weights in means.values()], "csr"
            )
        rows = np.delete(np.arange(len(points)), self._averaged)
        try:
            mine, cells, reference = _locate(space, points[rows])
        except OutsideError as error:
            row = int(rows[error.row])
            raise OutsideError(row, error.reason, label(row) if label else None) from None
        self._mine = rows[mine]
        columns = global_numbers(space.index_map)[space.dofs[cells]]
        starts = np.arange(len(cells) + 1) * space.element.dim
        values = space.basis(reference).ravel()
        # Else a sensor where u is fixed would seem to respond, by a rounding error.
        values[np.abs(values) < 1e-12] = 0
        self._matrix = Matrix.from_rows(space.comm, space.owned, starts, columns.ravel(), values)
        self._rows_by_rank = space.comm.allgather(self._mine)

    def read(self, block: Array) -> Array:
        """The values at all points, (vectors, points), on every rank."""
        local = self._matrix(block)
        values = np.empty((len(block), self.count))
        for rank, rows in enumerate(self._rows_by_rank):
            part = local if rank == self._comm.rank else np.empty((len(block), len(rows)))
            self._comm.Bcast(part, rank)
            values[:, rows] = part
        if self._averaged:
            values[:, self._averaged] = total(self._comm, block @ self._means.T)
        return values

    def spread(self, weights: Array) -> Array:
        """The transpose of `read`: the loads of point sources with these weights."""
        loads = self._matrix.transposed(weights[:, self._mine])
        if self._averaged:
            loads += weights[:, self._averaged] @ self._means
        return loads


def are_inside(space: Space, points: Array) -> Mask:
    """Collective."""
    search = _Search(space, points)
    if space.dim == space.cells.gdim:
        return _least(space.comm, search.gaps) == 0
    search.near_boundary(np.arange(len(points)))
    return _least(space.comm, search.gaps) <= SLACK


def _locate(space: Space, points: Array) -> tuple[Indices, Indices, Array]:
    """The points that this rank takes, with their cells and reference coordinates."""
    if not len(points):
        return np.empty(0, int), np.empty(0, int), np.empty((0, space.dim))
    if space.domain.joints and (on_joint := are_on_joint(space, points)).any():
        row = int(on_joint.argmax())
        raise OutsideError(row, f"at {format_point(points[row])} {ON_JOINT}")
    search = _Search(space, points)
    nearest = _least(space.comm, search.gaps)
    if nearest.max() > 0:
        search.near_boundary(np.flatnonzero(nearest > 0))
        nearest = _least(space.comm, search.gaps)
    if nearest.max() > SLACK:
        raise _outside(space, points, np.flatnonzero(nearest > SLACK))
    bids = np.where(search.gaps == nearest, float(space.comm.rank), np.inf)
    mine = np.flatnonzero(_least(space.comm, bids) == space.comm.rank)
    return mine, search.cells[mine], search.reference[mine]


def _least(comm: MPI.Comm, values: Array) -> Array:
    least = np.empty_like(values)
    comm.Allreduce(values, least, MPI.MIN)
    return least


class _Search:
    """For each point, the best cell so far on this rank, and its gap in cell diameters.

    On a surface all gaps have one unit, so that the best cell is the nearest.
    """

    def __init__(self, space: Space, points: Array) -> None:
        self._space, self._points = space, points
        self.gaps = np.full(len(points), np.inf)
        self.cells = np.zeros(len(points), dtype=np.int32)
        self.reference = np.zeros((len(points), space.dim))
        self._unit = None if space.dim == space.cells.gdim else _surface_reach(space) / SLACK
        self._try_boxes()

    def _try_boxes(self) -> None:
        space = self._space
        candidates = self._cells_near_points()
        # DOLFINx reads out of bounds when a point misses a tree of one cell.
        candidates = np.repeat(candidates, 2) if len(candidates) == 1 else candidates
        # The tree must exist on every rank, even one with no cells.
        tree = geometry.bb_tree(space.mesh, space.dim, entities=candidates, padding=0.0)
        for start in range(0, len(self._points) if len(candidates) else 0, _POINTS_AT_ONCE):
            part = self._points[start : start + _POINTS_AT_ONCE]
            padded = np.tile(space.mesh.geometry.x[0], (len(part), 1))
            padded[:, : space.cells.gdim] = part
            hits = geometry.compute_collisions_points(tree, padded)
            rows = start + np.repeat(np.arange(len(part)), np.diff(hits.offsets))
            self._consider(rows, hits.array)

    def _cells_near_points(self) -> Indices:
        """Cells whose range along each axis holds a point: few, when the points are few."""
        near = self._space.cells.all
        for along, lower, upper in zip(self._points.T, *self._space.cells.bounds, strict=True):
            ordered = np.unique(along)
            first = np.append(ordered, np.inf)[np.searchsorted(ordered, lower[near])]
            near = near[first <= upper[near]]
        return near

    def near_boundary(self, rows: Indices) -> None:
        from scipy.spatial import cKDTree

        space = self._space
        cells = _rim_cells(space) if self._unit is None else space.cells.all
        if not len(cells):
            return
        middle = space.cells.vertices.mean(axis=0)[None, None]
        tree = cKDTree(space.cells.push_forward(cells, middle)[: space.cells.gdim, :, 0].T)
        ranks = np.arange(min(_BOUNDARY_CANDIDATES, len(cells))) + 1
        for part in np.array_split(rows, 1 + len(rows) * len(ranks) // _POINTS_AT_ONCE):
            near = tree.query(self._points[part], k=ranks)[1]
            self._consider(np.repeat(part, len(ranks)), cells[near.ravel()])

    def _consider(self, rows: Indices, cells: Indices) -> None:
        """Try pairs of a point and a cell, and keep each point's best."""
        geometry_map, points = self._space.cells, self._points[rows]
        reference = geometry_map.pull_back(cells, points)
        landed = geometry_map.push_forward(cells, reference[:, None])[: geometry_map.gdim, :, 0].T
        distances = np.linalg.norm(landed - points, axis=1)
        gaps = distances / (self._unit or geometry_map.diameters(cells))
        gaps[(gaps < _INSIDE) | (distances < 4 * np.spacing(np.abs(points).max(initial=0)))] = 0
        np.minimum.at(self.gaps, rows, gaps)
        best = gaps == self.gaps[rows]
        self.cells[rows[best]], self.reference[rows[best]] = cells[best], reference[best]


def _rim_cells(space: Space) -> Indices:
    dim, topology = space.dim, space.mesh.topology
    topology.create_connectivity(dim - 1, dim)
    # Facets between ranks count too: a rounding error can put a point between their boxes.
    links = topology.connectivity(dim - 1, dim)
    owned = np.add.reduceat(links.array < space.cells.count, links.offsets[:-1], dtype=int)
    rim = np.flatnonzero(owned == 1).astype(np.int32)
    cells = mesh.compute_incident_entities(topology, rim, dim - 1, dim)
    return cells[cells < space.cells.count]


def _surface_reach(space: Space) -> float:
    """How far a sensor may lie from a surface or a curve. Collective."""
    cells, (lower, upper) = space.cells, space.bounds
    middle = cells.vertices.mean(axis=0)[None, None]
    local = cells.volume_element(cells.all, middle).sum() * volumes(cells.simplices).sum()
    measure = space.comm.allreduce(local)
    size = min(measure ** (1 / cells.dim), float(np.linalg.norm(upper - lower)))
    widest = space.comm.allreduce(cells.diameters(cells.all).max(initial=0), MPI.MAX)
    return float(max(_SURFACE_SLACK * size, SLACK * widest))


def _outside(space: Space, points: Array, rows: Indices) -> OutsideError:
    reason = f"at {format_point(points[rows[0]])} is outside the mesh"
    if len(rows) > 1:
        reason += f", as are {len(rows) - 1} more of the {len(points)} sensors"
    if len(rows) > max(1, len(points) / 2):
        reason += ". " + mostly_outside_hint(points, *space.bounds)
    return OutsideError(int(rows[0]), reason)
