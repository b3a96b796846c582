"""Reading COMSOL's text meshes, with their selections."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.reading import as_text
from fxpod.meshes.formats.sets import Sets
from fxpod.meshes.raw import Block, RawMesh, blocks_by_tag

# COMSOL counts nodes along x, then y, then z. Each entry is a shape and VTK's order of nodes.
ELEMENTS = {
    "vtx": ("point", [0]),
    "edg": ("interval", [0, 1]),
    "tri": ("triangle", [0, 1, 2]),
    "tri2": ("triangle", [0, 1, 2, 3, 5, 4]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tet": ("tetrahedron", [0, 1, 2, 3]),
    "tet2": ("tetrahedron", [0, 1, 2, 3, 4, 6, 5, 7, 8, 9]),
    "pyr": ("pyramid", [0, 1, 3, 2, 4]),
    "prism": ("prism", [0, 1, 2, 3, 4, 5]),
    "hex": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


class _Lines:
    """The lines that hold more than a comment, read in turn."""

    def __init__(self, text: str) -> None:
        lines = enumerate(map(str.strip, text.split("\n")), 1)
        self._lines = [(number, line) for number, line in lines if line[:1] not in ("", "#")]
        self._at = 0

    def find(self, pattern: str) -> bool:
        """Move to the next line that matches, if there is one."""
        rest = range(self._at, len(self._lines))
        found = next((k for k in rest if re.match(pattern, self._lines[k][1])), None)
        self._at = self._at if found is None else found
        return found is not None

    def line(self) -> str:
        if self._at == len(self._lines):
            raise InputError("it is cut short")
        self._at += 1
        return self._lines[self._at - 1][1]

    def string(self) -> str:
        """A string, which follows its length."""
        length, _, rest = self.line().partition(" ")
        return rest.partition(" # ")[0][: int(length)].strip(" \t\0")

    def numbers(self, count: int, dtype: type = np.int64) -> NDArray:
        words: list[str] = []
        start = self._at
        while len(words) < count:
            words += self.line().partition("#")[0].split()
        try:
            return np.array(words, dtype=dtype).reshape(count)
        except ValueError:
            line = self._lines[min(start, len(self._lines) - 1)][0]
            raise InputError(f"{count} numbers are expected from line {line} on") from None

    def count(self) -> int:
        return int(self.numbers(1)[0])


def read_comsol(path: Path) -> RawMesh:
    """Read a .mphtxt file. Its tags are the numbers that COMSOL shows, which all start at 1."""
    lines = _Lines(as_text(path.read_bytes()))
    if not lines.find(r"4 Mesh\b"):
        raise InputError("it holds no COMSOL mesh; export the mesh, not the geometry")
    lines.line()
    version, dim = lines.count(), lines.count()
    if version >= 8 and lines.count() and not lines.find(r"(?i)\d+\s*# number of mesh vertices"):
        raise InputError("its mesh vertices cannot be told from its geometric model")
    count, first = lines.count(), lines.count() if version < 8 else 0
    points = lines.numbers(count * dim, np.float64).reshape(count, dim)
    blocks = [b for _ in range(lines.count()) for b in _blocks(lines, version, dim, first)]
    if lines.find(r"4 Mesh\b"):
        raise InputError("it holds several meshes; export one")
    sets = Sets(RawMesh(points, blocks))
    while lines.find(r"9 Selection\b"):
        _, _, label, _, own = (
            lines.line(),
            lines.count(),
            lines.string(),
            lines.line(),
            lines.count(),
        )
        tags = lines.numbers(lines.count()) + (own < dim)
        chosen = [block.dim == own and bool(np.isin(block.tags, tags).any()) for block in blocks]
        sets.add_cells(label, np.flatnonzero(np.repeat(chosen, [len(b.nodes) for b in blocks])))
    return sets.mesh()


def _blocks(lines: _Lines, version: int, dim: int, first: int) -> list[Block]:
    lines.find(r"\d+ [a-z]")
    name, width, count = lines.string(), lines.count(), lines.count()
    known = ELEMENTS.get(name) or ELEMENTS.get(name.removesuffix("2"))
    if known is None:
        raise InputError(f"cells of the type '{printable(name)}' are not supported")
    shape, order = known
    nodes = lines.numbers(count * width).reshape(count, width)[:, order] - first
    if version < 4:  # the cells' places on the geometry
        lines.line()
        for _ in range(lines.count()):
            lines.line()
    tags = lines.numbers(lines.count())
    if len(tags) not in (0, count):
        raise InputError(f"it has {len(tags)} entity indices for {count} cells of the type {name}")
    # In the file, only the domains count from 1.
    return blocks_by_tag(
        shape, nodes, tags + (Block(shape, nodes).dim < dim) if len(tags) else None
    )
