"""Regions and boundaries from the sets of cells, sides and nodes that solvers' files hold."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fxpod.errors import InputError, printable
from fxpod.meshes.raw import Block, Numbers, RawMesh, fingerprints, occurs_once
from fxpod.meshes.split import FACES

_SIDE_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


class Sets:
    """Adds groups to a mesh. Its cells are counted through the blocks, from 0.

    A set without a tag gets the next one that is free in its dimension.
    """

    def __init__(self, mesh: RawMesh) -> None:
        self._mesh = mesh
        self._groups: dict[tuple[int, str, int | None], list[Block]] = defaultdict(list)

    def add_cells(self, name: str, cells: Numbers, tag: int | None = None) -> None:
        for block in self._chosen(cells):
            self._groups[block.dim, name, tag].append(block)

    def add_sides(
        self, name: str, cells: Numbers, side: int, order: Mapping[str, str], tag: int | None = None
    ) -> None:
        """Add one side of each cell. `order` lists a shape's sides as words of corners, from 1."""
        for block in self._chosen(cells):
            sides = order.get(block.shape, "").split()
            if not 1 <= side <= len(sides):
                raise InputError(f"'{printable(name or tag)}' has side {side} of a {block.shape}")
            corners = block.nodes[:, [int(k) - 1 for k in sides[side - 1]]]
            self._add_faces(name, [corners], tag)

    def add_nodes(self, name: str, nodes: Numbers, tag: int | None = None) -> None:
        """Add the outer facets between these nodes, or the inner ones if there are none.

        A set of sides or cells that has the name already keeps it.
        """
        member = np.zeros(len(self._mesh.points), dtype=bool)
        member[nodes] = True
        faces = [rows[member[rows].all(axis=1)] for rows in self._faces]
        key = self._mesh.dim - 1, name
        sides = [b.corners for k, parts in self._groups.items() if k[:2] == key for b in parts]
        if not (name and sides):
            outer = [rows[occurs_once(fingerprints(rows))] for rows in faces]
            self._add_faces(name, outer if any(map(len, outer)) else faces, tag)
        elif np.setxor1d(np.concatenate(faces, axis=None), np.concatenate(sides, axis=None)).size:
            self._mesh.warnings.append(
                f"'{printable(name)}' means two things, a set of sides and a set of other nodes. "
                "That boundary is the sides"
            )

    def add_free_sides(self, name: str, cells: Numbers) -> None:
        """Add those sides of the cells that no other cell shares."""
        outer = [rows[occurs_once(fingerprints(rows))] for rows in self._faces]
        own = np.concatenate([fingerprints(rows) for rows in _faces_of(self._chosen(cells))])
        self._add_faces(name, [rows[np.isin(fingerprints(rows), own)] for rows in outer], None)

    def mesh(self) -> RawMesh:
        blocks, names = list(self._mesh.blocks), dict(self._mesh.names)
        taken = [(block.dim, tag) for block in blocks for tag in block.tags]
        taken += [(dim, tag) for dim, _, tag in self._groups if tag is not None]
        last = {dim: max([0, *(tag for d, tag in taken if d == dim)]) for dim in range(4)}
        for (dim, name, tag), parts in self._groups.items():
            if tag is None:
                tag = last[dim] = last[dim] + 1
            blocks += [replace(part, tags=(tag,)) for part in parts]
            names[dim, tag] = name
        return replace(self._mesh, blocks=blocks, names=names)

    @cached_property
    def _faces(self) -> list[Numbers]:
        return _faces_of([block for block in self._mesh.blocks if block.dim == self._mesh.dim])

    def _add_faces(self, name: str, faces: list[Numbers], tag: int | None) -> None:
        for rows in filter(len, faces):
            part = Block(_SIDE_SHAPES[rows.shape[1]], rows)
            self._groups[part.dim, name, tag].append(part)

    def _chosen(self, cells: Numbers) -> list[Block]:
        chosen, start = [], 0
        for block in self._mesh.blocks:
            rows = cells[(cells >= start) & (cells < start + len(block.nodes))] - start
            chosen += [Block(block.shape, block.nodes[rows])] if len(rows) else []
            start += len(block.nodes)
        if sum(len(block.nodes) for block in chosen) < len(cells):
            raise InputError("a set refers to a cell that does not exist")
        return chosen


def _faces_of(blocks: list[Block]) -> list[Numbers]:
    """The corners of every side of every cell, in one array for each number of corners."""
    found = defaultdict(list)
    for block in blocks:
        for face in FACES[block.shape]:
            found[len(face)].append(block.nodes[:, face])
    return [np.concatenate(parts) for parts in found.values()]
