"""Collecting nodal data in an order that does not depend on the number of ranks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fxpod.arrays import Array, Indices, rows_per_piece
from fxpod.fem.space import Space, global_numbers
from fxpod.parallel.blocks import Matrix
from fxpod.parallel.rows import fetch, gather, sorted_places
from fxpod.simplices import split

# A piece of fewer numbers saves no memory that matters, and costs a round of messages.
_SMALLEST_PIECE = 2**15


class Stream(NamedTuple):
    """An array that comes to rank 0 in consecutive pieces; the other ranks get empty ones."""

    rows: int
    pieces: Iterator[Any]


class Nodes:
    """The nodes sorted by z, then y, then x. Everything here is collective.

    No rank holds more than its own part and one piece, unless it asks for a whole array.
    """

    def __init__(self, space: Space) -> None:
        self._space, self.comm = space, space.comm
        self._points = space.points[: space.mesh.geometry.dim, : space.owned].T
        keys = self._points
        if space.domain.joints:
            # A joint has several nodes at one place, which the numbers of their cells tell apart.
            numbers = np.repeat(space.mesh.topology.original_cell_index, space.dofs.shape[1])
            keys = np.column_stack([space.summed(space.scatter(space.cells.all, numbers)), keys])
        self._places: Indices = sorted_places(self.comm, keys).astype(_index_type(space.size))

    def mesh(self) -> dict[str, Any]:
        """On rank 0, the points and the mesh as linear simplices over them."""
        return {
            key: np.concatenate([*stream.pieces]) for key, stream in self.mesh_streams().items()
        }

    def mesh_streams(self) -> dict[str, Stream]:
        simplices = self._simplices()
        count = self.comm.allreduce(len(self._space.dofs) * len(simplices))
        return {"points": self.stream(self._points), "cells": Stream(count, self._cells(simplices))}

    def elements(self) -> Stream:
        """Each cell's nodes, in the lexicographic order of their reference positions."""
        space = self._space
        places = fetch(self.comm, self._places, global_numbers(space.index_map))
        cells = places[space.dofs[:, np.lexsort(space.element.points.round(6).T[::-1])]]
        pieces = self._pieces(cells[:, 0], cells)
        return Stream(
            self.comm.allreduce(len(cells)),
            (each[_sorted_rows(each, space.size)] for each in pieces),
        )

    def matrix_streams(self, name: str, matrix: Matrix) -> dict[str, Stream]:
        """A matrix in CSR form."""
        starts, columns, values = matrix.petsc.getValuesCSR()
        size, count = self._space.size, self.comm.allreduce(len(values))
        entries = (values, fetch(self.comm, self._places, columns), starts)
        mine = scipy.sparse.csr_array(entries, (len(starts) - 1, size))
        mine.sort_indices()
        lengths, index_type = np.diff(starts), _index_type(count)
        rows = np.repeat(self._places, lengths)

        def ends() -> Iterator[Indices]:
            last: Indices = np.zeros(int(self.comm.rank == 0), index_type)
            yield last
            for piece in self._pieces(self._places, lengths):
                yield (last := last[-1:] + np.cumsum(piece, dtype=index_type))

        columns = mine.indices.astype(index_type, copy=False)
        return {
            f"{name}_values": Stream(count, self._pieces(rows, mine.data)),
            f"{name}_columns": Stream(count, self._pieces(rows, columns)),
            f"{name}_starts": Stream(size + 1, ends()),
        }

    def stream(self, rows: Any) -> Stream:
        """An array with a row for each owned node."""
        return Stream(self._space.size, self._pieces(self._places, rows))

    def everywhere(self, block: Array) -> Array:
        """The whole block on every rank, as (nodes, vectors)."""
        return self.whole(self.stream(block.T))

    def whole(self, stream: Stream) -> Any:
        """The whole array on every rank."""
        whole, start = None, 0
        for piece in stream.pieces:
            if whole is None:
                whole = np.empty((stream.rows, *piece.shape[1:]), piece.dtype)
            whole[start : start + len(piece)] = piece
            start += len(piece)
        assert whole is not None
        for part in np.array_split(whole, 1 + whole.size // 2**27):
            self.comm.Bcast(part)
        return whole

    def _pieces(self, places: Indices, rows: Any) -> Iterator[Any]:
        """Rows that each belong to a node, in the order of the nodes' places."""
        size = self._space.size
        width = 1 + self.comm.allreduce(rows.size) // size
        step = max(rows_per_piece(size, width), _SMALLEST_PIECE // width)
        order = np.argsort(places, kind="stable")
        for mine in np.split(order, np.searchsorted(places[order], np.arange(step, size, step))):
            piece = gather(self.comm, rows[mine])
            if self.comm.size > 1:
                piece = piece[np.argsort(gather(self.comm, places[mine]), kind="stable")]
            yield piece

    def _cells(self, simplices: Indices) -> Iterator[Indices]:
        space = self._space
        places = fetch(self.comm, self._places, global_numbers(space.index_map))
        cells = places[space.dofs[:, simplices]].reshape(-1, simplices.shape[1])
        cells.sort(axis=1)
        for piece in self._pieces(cells[:, 0], cells):
            yield piece[_sorted_rows(piece, space.size)]

    def _simplices(self) -> Indices:
        """The linear simplices of the reference cell, as numbers of its nodes."""
        space = self._space
        corners = space.cells.simplices
        if space.degree == 2:
            corners = split(corners).reshape(-1, *corners.shape[1:])
        return np.abs(corners[:, :, None] - space.element.points).sum(axis=3).argmin(axis=2)


def _index_type(count: int) -> type:
    return np.int32 if count < 2**31 else np.int64


def _sorted_rows(cells: Indices, size: int) -> Indices:
    """The lexicographic order of rows, with columns packed in pairs to halve the passes."""
    pairs = [cells[:, k : k + 2].astype(np.int64) for k in range(0, cells.shape[1], 2)]
    return np.lexsort([pair[:, 0] * size + pair[:, -1] for pair in reversed(pairs)])
