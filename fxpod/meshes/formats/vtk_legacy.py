"""Reading VTK's legacy files, as text or binary.

meshio knows few of the number types and attributes that VTK 9 writes.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.reading import as_text
from fxpod.meshes.formats.vtk_cells import Grid, grid_of, symmetric_order, viewed
from fxpod.meshes.raw import Numbers, RawMesh

NUMBERS = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8"}
NUMBERS |= {"signed_char": "i1", "vtkidtype": "i4", "bit": "u1"}
NUMBERS |= {f"unsigned_{name}": f"u{code[1]}" for name, code in NUMBERS.items() if code[0] == "i"}
COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
DATASETS = ("UNSTRUCTURED_GRID", "STRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID")
# The notes after an array: a line for each component's name, and then keys up to an empty line.
METADATA = rb"\s*METADATA *\n(?:COMPONENT_NAMES *\n((?:.*\n){%d}))?(?:.+\n)*"
LINE = re.compile(rb"\s*([^\n]*)\n?")
KEYWORD = re.compile(rb"\n[ \t]*(?![-+.\d\s]|(?:nan|inf)\b)", re.IGNORECASE)


class _Stream:
    """The lines of words and the arrays of a file, read in turn."""

    def __init__(self, data: bytes) -> None:
        self._is_binary = re.match(rb"(?i)(.*\n){2}\s*BINARY", data) is not None
        self._data = data if self._is_binary else as_text(data).encode()
        head = re.match(rb"(?i)\s*# *vtk.*\n.*\n\s*(ASCII|BINARY)", self._data)
        if head is None:
            raise InputError("it is not a legacy VTK file: it lacks their three first lines")
        self._at = head.end()

    def words(self, start: str = "") -> list[str]:
        """The next line, if it has this start."""
        line = LINE.match(self._data, self._at)
        if not line or line[1][: len(start)].upper() != start.encode():
            return []
        self._at = line.end()
        return line[1].decode(errors="replace").split()

    def array(
        self, kind: str, rows: int | str, columns: int | str = 1, of: str = "rows"
    ) -> NDArray:
        kind, count = kind.lower(), int(rows) * int(columns)
        if kind.endswith("string"):
            return self._skip_strings(count)
        dtype = np.dtype(NUMBERS.get(kind) or kind.removeprefix("vtktype")).newbyteorder(">")
        if self._is_binary:
            end = self._at + ((count + 7) // 8 if kind == "bit" else count * dtype.itemsize)
            values = np.frombuffer(self._data[self._at : end] * (end <= len(self._data)), dtype)
            values = np.unpackbits(values)[:count] if kind == "bit" else values
        else:
            following = KEYWORD.search(self._data, self._at - 1)
            text = self._data[self._at : following.start() if following else None]
            words = text.split(None, count)
            end = self._at + len(text) - len(b"".join(words[count:]))
            values = np.array(words[:count], dtype=np.float64 if dtype.kind == "f" else np.int64)
        if len(values) < count:
            raise InputError(f"it is cut short: it declares {rows} {of} for an array")
        self._at, values = end, values.astype(values.dtype.newbyteorder("="))
        order = symmetric_order(self._notes(int(columns)))
        return values.reshape(int(rows), int(columns))[:, order or slice(None)]

    def colours(self, rows: int | str, columns: int | str) -> NDArray:
        return self.array("unsigned_char" if self._is_binary else "float", rows, columns)

    def _notes(self, columns: int) -> list[str]:
        """Pass an array's notes, and give its components' names."""
        if not (notes := re.compile(METADATA % columns).match(self._data, self._at)):
            return []
        self._at = notes.end()
        return (notes[1] or b"").decode(errors="replace").splitlines()

    def _skip_strings(self, count: int) -> NDArray:
        for _ in range(count):
            if self._is_binary:  # the first two bits tell the width of the length
                width = 8 >> (self._data[self._at] >> 6)
                length = int.from_bytes(self._data[self._at : self._at + width])
                self._at += width + length % 2 ** (8 * width - 2)
            else:
                self._at = self._data.index(b"\n", self._at) + 1
        self._notes(1)
        return np.empty((0, 1))


def read_vtk(path: Path) -> RawMesh:
    """Read an unstructured or a structured grid, with its arrays."""
    stream, parts = _Stream(path.read_bytes()), {}
    kind = "".join(stream.words("DATASET")[1:]).upper()
    if kind not in DATASETS:
        raise InputError(
            f"it holds {printable(kind) or 'no grid'}; save it as an unstructured grid"
        )
    arrays: dict[str, dict[str, NDArray]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    section, rows = "", 0
    while words := stream.words():
        key, rest = words[0].upper(), words[1:]
        if key in arrays:
            section, rows = key, int(rest[0])
        elif key == "POINTS" or key[1:] == "_COORDINATES":
            parts[key] = stream.array(rest[1], rest[0], 3 if key == "POINTS" else 1)
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            parts[key.replace("ASPECT_RATIO", "SPACING")] = np.array(rest, dtype=np.float64)
        elif key == "CELLS":
            parts["links"], parts["ends"] = _cells(stream, *map(int, rest))
        elif key == "CELL_TYPES":
            parts[key] = stream.array("int", rest[0], of="cells").ravel()
        else:
            arrays[section] |= _attributes(stream, key, rest, rows)
    on_points, on_cells = arrays["POINT_DATA"], arrays["CELL_DATA"]
    return viewed([_grid(kind, parts, on_points, on_cells)])


def _cells(stream: _Stream, count: int, size: int) -> tuple[Numbers, Numbers]:
    """The nodes of all cells in one row, and where each cell's end."""
    if words := stream.words("OFFSETS"):
        ends = stream.array(words[1], count).ravel()[1:]
        return stream.array(stream.words("CONNECTIVITY")[1], size).ravel(), ends
    values = stream.array("int", size).ravel()
    listed, starts = values.tolist(), [0]
    for _ in range(count):  # before version 5, a cell starts with its number of nodes
        starts.append(starts[-1] + 1 + listed[starts[-1]])
    return np.delete(values, starts[:-1]), np.cumsum(values[starts[:-1]])


def _attributes(stream: _Stream, key: str, rest: list[str], rows: int) -> dict[str, NDArray]:
    found = {}
    if key == "FIELD":
        for _ in range(int(rest[1])):
            if (words := stream.words()) != ["NULL_ARRAY"]:
                name, columns, count, kind = words
                found[name] = stream.array(kind, count, columns)
    elif key == "SCALARS":
        stream.words("LOOKUP_TABLE")
        found[rest[0]] = stream.array(rest[1], rows, [*rest, "1"][2])
    elif key in COMPONENTS:
        found[rest[0]] = stream.array(rest[1], rows, COMPONENTS[key])
    elif key == "TEXTURE_COORDINATES":
        found[rest[0]] = stream.array(rest[2], rows, rest[1])
    elif key == "LOOKUP_TABLE":
        stream.colours(rest[1], 4)
    elif key == "COLOR_SCALARS":
        stream.colours(rows, rest[1])
    else:
        raise InputError(f"it may be damaged: '{printable(key)}' is no keyword of VTK")
    return {unquote(name): values for name, values in found.items() if len(values)}


def _grid(kind: str, parts: dict[str, NDArray], on_points: dict, on_cells: dict) -> Grid:
    if kind == "UNSTRUCTURED_GRID":
        if "CELL_TYPES" not in parts:
            raise InputError("it has no CELL_TYPES, so it may be cut short")
        cells = parts["links"], parts["ends"], parts["CELL_TYPES"]
        return grid_of(parts["POINTS"], *cells, on_points, on_cells)
    counts = parts["DIMENSIONS"].astype(np.int64)
    index = np.indices(tuple(counts[::-1])).reshape(3, -1)[::-1]  # x runs fastest
    if kind == "STRUCTURED_POINTS":
        points = parts.get("ORIGIN", 0) + index.T * parts.get("SPACING", 1)
    elif kind == "RECTILINEAR_GRID":
        points = np.hstack([parts[f"{'XYZ'[k]}_COORDINATES"][index[k]] for k in range(3)])
    else:
        points = parts["POINTS"]
    links = np.flatnonzero((np.maximum(counts - 1, 1) > index.T).all(axis=1))[:, None]
    for step in np.cumprod([1, *counts[:2]])[counts > 1]:
        links = np.hstack([links, links + step])
    types = np.full(len(links), (1, 3, 8, 11)[np.sum(counts > 1)])  # up to pixels and voxels
    ends = links.shape[1] * np.arange(1, len(links) + 1)
    return grid_of(points, links.ravel(), ends, types, on_points, on_cells)
