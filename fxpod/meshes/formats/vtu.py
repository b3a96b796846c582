"""Reading VTK's XML grids: .vtu, and the .pvtu and .pvd files that collect them.

meshio keeps only the last piece of a file, and refuses those that DOLFINx writes.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.vtk_cells import Grid, grid_of, symmetric_order, viewed
from fxpod.meshes.raw import RawMesh

# DOLFINx declares nine components for a symmetric element, and writes these.
DOLFINX_SYMMETRIC = ["xx", "xy", "yy", "xz", "yz", "zz"]
INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtu(path: Path) -> RawMesh:
    """Read all pieces as one mesh; of a collection, those of the last time."""
    pieces = list(_pieces(path, 3))
    if not pieces:
        raise InputError("it holds no cells")
    return viewed(pieces)


def _pieces(path: Path, depth: int) -> Iterator[Grid]:
    file = _File(path)
    steps = file.root.findall("Collection/DataSet")
    times = [float(step.get("timestep") or 0) for step in steps]
    latest = max(times, default=0)
    last = [step for step, time in zip(steps, times, strict=True) if time == latest]
    sources = [piece.get("Source") for piece in file.root.iterfind("PUnstructuredGrid/Piece")]
    for name in [step.get("file") for step in last] + sources:
        if not (source := path.parent / str(name).replace("\\", "/")).is_file() or not depth:
            raise InputError(f"its piece {printable(source, 400)} is missing")
        yield from _pieces(source, depth - 1)
    for piece in file.root.iterfind("UnstructuredGrid/Piece"):
        if int(piece.attrib["NumberOfCells"]):
            yield _piece(file, piece)


def _piece(file: "_File", piece: Element) -> Grid:
    def arrays(tag: str, rows: int = 0) -> dict[str, NDArray]:
        found = {}
        for item in piece.iterfind(f"{tag}/DataArray"):
            if not re.match(r"U?Int|Float", item.get("type", "")):
                continue
            values = file.values(item)
            if rows and values.size and values.size % rows == 0:
                labels = [item.get(f"ComponentName{k}", "") for k in range(values.size // rows)]
                if len(labels) == 6 and item.get("NumberOfComponents") == "9":
                    labels = DOLFINX_SYMMETRIC
                values = values.reshape(rows, -1)[:, symmetric_order(labels) or slice(None)]
            found[item.get("Name", "")] = values
        return found

    nodes, count = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])
    points = np.concatenate([np.empty(0), *arrays("Points").values()])
    cells = arrays("Cells")
    links, ends, types = (cells[k] for k in ("connectivity", "offsets", "types"))
    if len(types) != count or len(points) != 3 * nodes:
        raise InputError(f"it does not hold the {nodes} points and {count} cells that it declares")
    data = arrays("PointData", nodes), arrays("CellData", count)
    return grid_of(points.reshape(-1, 3), links, ends, types, *data)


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
