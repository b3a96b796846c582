"""Collecting nodal data in an order that does not depend on the number of ranks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fxpod.arrays import Array, Indices, rows_per_piece
from fxpod.fem.space import Space, global_numbers
from fxpod.parallel.blocks import Matrix
from fxpod.simplices import split


class Nodes:
    """The nodes sorted by z, then y, then x. Everything here is collective."""

    def __init__(self, space: Space) -> None:
        self._space, self.comm = space, space.comm
        points = self._gather(space.points[: space.mesh.geometry.dim, : space.owned].T)
        self._order = self._points = self._place_of = np.empty(0, dtype=int)
        shares = None
        if self.comm.rank == 0:
            self._order = np.lexsort(points.T)
            self._points, self._place_of = points[self._order], np.argsort(self._order)
        ends = self.comm.allgather(space.index_map.local_range[1])
        if self.comm.rank == 0:
            shares = np.split(self._place_of, ends[:-1])
        self._places: Indices = self.comm.scatter(shares)

    def mesh(self) -> dict[str, Any]:
        """On rank 0, the points and the mesh as linear simplices over them."""
        space = self._space
        corners = space.dofs[:, self._simplices()].reshape(-1, space.mesh.topology.dim + 1)
        index_type = np.int32 if space.size < 2**31 else np.int64
        cells = self._gather(global_numbers(space.index_map).astype(index_type)[corners])
        if self.comm.rank:
            return {}
        cells = self._place_of.astype(index_type)[cells]
        cells.sort(axis=1)
        return {"points": self._points, "cells": cells[_sorted_rows(cells, space.size)]}

    def matrix(self, name: str, matrix: Matrix) -> dict[str, Any]:
        """On rank 0, a matrix in CSR form."""
        starts, columns, values = matrix.petsc.getValuesCSR()
        lengths, columns, values = map(self._gather, (np.diff(starts), columns, values))
        if self.comm.rank:
            return {}
        rows = (values, self._place_of[columns], np.append(0, np.cumsum(lengths)))
        whole = scipy.sparse.csr_array(rows, (len(lengths),) * 2)[self._order]
        whole.sort_indices()
        parts = {"values": whole.data, "columns": whole.indices, "starts": whole.indptr}
        return {f"{name}_{part}": array for part, array in parts.items()}

    def pieces(self, block: Array) -> Iterator[Array]:
        """On rank 0, the transposed block in consecutive pieces; empty ones on the others."""
        size = self._space.size
        step = rows_per_piece(size, len(block))
        order = np.argsort(self._places)
        cuts = np.searchsorted(self._places[order], np.arange(step, size, step))
        for mine in np.split(order, cuts):
            rows = self._gather(block[:, mine].T)
            yield rows[np.argsort(self._gather(self._places[mine]))]

    def everywhere(self, block: Array) -> Array:
        """The whole block on every rank, as (nodes, vectors)."""
        whole, start = np.empty((self._space.size, len(block))), 0
        for piece in self.pieces(block):
            whole[start : start + len(piece)] = piece
            start += len(piece)
        for part in np.array_split(whole, 1 + whole.size // 2**27):
            self.comm.Bcast(part)
        return whole

    def _simplices(self) -> Indices:
        """The linear simplices of the reference cell, as numbers of its nodes."""
        space = self._space
        corners = space.cells.simplices
        if space.degree == 2:
            corners = split(corners).reshape(-1, *corners.shape[1:])
        return np.abs(corners[:, :, None] - space.element.points).sum(axis=3).argmin(axis=2)

    def _gather(self, rows: Any) -> Any:
        """All ranks' rows on rank 0; none on the others."""
        rows = np.ascontiguousarray(rows)
        if self.comm.size == 1:
            return rows
        sizes = self.comm.allgather(rows.size)
        if self.comm.rank:
            self.comm.Gatherv(rows, None)
            return rows[:0]
        whole = np.empty(sum(sizes), rows.dtype)
        self.comm.Gatherv(rows, [whole, sizes])
        return whole.reshape(-1, *rows.shape[1:])


def _sorted_rows(cells: Indices, size: int) -> Indices:
    """The lexicographic order of rows, with columns packed in pairs to halve the passes."""
    pairs = [cells[:, k : k + 2].astype(np.int64) for k in range(0, cells.shape[1], 2)]
    return np.lexsort([pair[:, 0] * size + pair[:, -1] for pair in reversed(pairs)])
