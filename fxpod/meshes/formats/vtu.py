"""Reading VTK's XML grids: .vtu, and the .pvtu and .pvd files that collect them.

meshio keeps only the last piece of a file, and refuses those that DOLFINx writes.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.vtk_cells import Grid, shape_of, viewed
from fxpod.meshes.raw import Block, RawMesh

TYPES = {
    code: shape
    for shape, codes in {
        "point": (1, 2),
        "interval": (3, 21, 35, 68),
        "triangle": (5, 22, 34, 69),
        "quadrilateral": (8, 9, 23, 28, 30, 70),
        "tetrahedron": (10, 24, 71),
        "pyramid": (14, 27, 74),
        "prism": (13, 26, 31, 32, 73),
        "hexahedron": (11, 12, 25, 29, 33, 72),
    }.items()
    for code in codes
}
# Polylines and polygons that are plain cells, by their type and their number of nodes.
PLAIN = {(4, 2): "interval", (7, 3): "triangle", (7, 4): "quadrilateral"}
# Pixels and voxels count their corners along the axes.
ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtu(path: Path) -> RawMesh:
    """Read all pieces as one mesh; of a collection, those of the last time."""
    pieces = list(_pieces(path, 3))
    if not pieces:
        raise InputError("it holds no cells")
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        replace(block, nodes=block.nodes + start)
        for piece, start in zip(pieces, starts, strict=False)
        for block in piece.blocks
    ]
    points = np.concatenate([piece.points for piece in pieces])
    on_points = _joined([piece.on_points for piece in pieces])
    on_cells = _joined([piece.on_cells for piece in pieces])
    return viewed(Grid(points, blocks, on_points, on_cells))


def _joined(parts: list[dict[str, NDArray]]) -> dict[str, NDArray]:
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _pieces(path: Path, depth: int) -> Iterator[Grid]:
    file = _File(path)
    steps = file.root.findall("Collection/DataSet")
    last = [step for step in steps if step.get("timestep") == steps[-1].get("timestep")]
    sources = [piece.get("Source") for piece in file.root.iterfind("PUnstructuredGrid/Piece")]
    for name in [step.get("file") for step in last] + sources:
        if not (source := path.parent / str(name).replace("\\", "/")).is_file() or not depth:
            raise InputError(f"its piece {printable(source, 400)} is missing")
        yield from _pieces(source, depth - 1)
    for piece in file.root.iterfind("UnstructuredGrid/Piece"):
        if int(piece.attrib["NumberOfCells"]):
            yield _piece(file, piece)


def _piece(file: "_File", piece: Element) -> Grid:
    def arrays(tag: str, rows: int | None) -> dict[str, NDArray]:
        found = piece.iterfind(f"{tag}/DataArray")
        numeric = (item for item in found if re.match(r"U?Int|Float", item.get("type", "")))
        read = {item.get("Name", ""): file.values(item) for item in numeric}
        if rows is None:
            return read
        return {k: v.reshape(rows, -1) for k, v in read.items() if v.size and v.size % rows == 0}

    nodes, count = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
    points = np.concatenate([np.empty(0), *arrays("Points", None).values()])
    cells = arrays("Cells", None)
    links, ends, types = (cells[k].astype(np.int64) for k in ("connectivity", "offsets", "types"))
    if not len(ends) == len(types) == count or ends[-1] != len(links) or len(points) != 3 * nodes:
        raise InputError(f"it does not hold the {nodes} points and {count} cells that it declares")
    if links.min() < 0 or links.max() >= nodes:
        raise InputError("a cell refers to a node that does not exist")
    sizes, blocks, order = np.diff(ends, prepend=0), [], []
    for code, size in (divmod(kind, 2**32) for kind in np.unique(types * 2**32 + sizes).tolist()):
        shape = TYPES.get(code) or PLAIN.get((code, size)) or shape_of(f"VTK {code}")
        order.append(np.flatnonzero((types == code) & (sizes == size)))
        places = np.array(ORDERS.get(code, range(size))) - size
        blocks.append(Block(shape, links[ends[order[-1], None] + places]))
    on_cells = {k: v[np.concatenate(order)] for k, v in arrays("CellData", count).items()}
    return Grid(points.reshape(-1, 3), blocks, arrays("PointData", nodes), on_cells)


class _File:
    """The XML of one file, and the decoding of its arrays."""

    def __init__(self, path: Path) -> None:
        head, mark, rest = path.read_bytes().partition(b"<AppendedData")
        options, _, self._appended = rest.partition(b"_")
        self._is_raw = b"raw" in options
        try:
            self.root = ElementTree.fromstring(head + b"</VTKFile>" * bool(mark))
        except ElementTree.ParseError as error:
            raise InputError(f"{printable(path.name)} is not a VTU file: {error}") from None
        kind = self.root.get("type", self.root.tag)
        if kind not in ("UnstructuredGrid", "PUnstructuredGrid", "Collection"):
            raise InputError(f"it holds {printable(kind)}; save it as an unstructured grid")
        self._order: Any = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")

    def values(self, item: Element) -> NDArray:
        dtype, form = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        if form == "ascii":
            wide = np.float64 if dtype.kind == "f" else np.int64 if dtype.kind == "i" else np.uint64
            return np.array((item.text or "").split(), dtype=wide)
        if form == "appended":
            data = memoryview(self._appended)[int(item.attrib["offset"]) :]
            return np.frombuffer(self._unpacked(data, self._is_raw), dtype)
        data = memoryview("".join((item.text or "").split()).encode())
        return np.frombuffer(self._unpacked(data, False), dtype)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)

    def _unpacked(self, data: memoryview, is_raw: bool) -> bytes:
        """The bytes that follow a header of their length, or of their compressed blocks'."""

        def first(count: int) -> bytes:
            # The header may be encoded apart from the rest, and so end in padding.
            runs = re.findall(rb"[^=]+=*", data[: 4 * (count // 3 + 2)]) if not is_raw else []
            whole = (base64.b64decode(re.split(rb"[\s<]", run)[0]) for run in runs)
            found = bytes(data[:count]) if is_raw else b"".join(whole)
            if len(found) < count:
                raise InputError("it is cut short: an array has fewer bytes than it declares")
            return found[:count]

        width = self._header.itemsize
        count = int(np.frombuffer(first(width), self._header)[0])
        if not self._compressor:
            return first(width + count)[width:]
        if self._compressor not in INFLATERS:
            raise InputError(f"{printable(self._compressor)} is not supported; save it with zlib")
        sizes = np.frombuffer(first(width * (3 + count)), self._header)[3:].tolist()
        ends = np.cumsum([width * (3 + count), *sizes]).tolist()
        packed, inflate = first(ends[-1]), INFLATERS[self._compressor]
        return b"".join(inflate(packed[start:end]) for start, end in pairwise(ends))
