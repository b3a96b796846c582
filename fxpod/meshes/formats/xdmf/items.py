"""The arrays, points, cells and tags of one XDMF grid."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, library, printable
from fxpod.meshes.formats.vtk_cells import shape_of, tag_array
from fxpod.meshes.raw import Block, Numbers

ALL = slice(None)
# XDMF's codes in a mixed topology -> the shape and its number of nodes.
MIXED = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
}


def parse(path: Path) -> Element:
    """The file's tree, in which an element that refers to another has that one's contents."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML: {error}") from None
    for parent in root.findall(".//*[@Reference]/.."):
        for item in parent.findall("*[@Reference]"):
            pointer = item.attrib["Reference"]
            pointer = (item.text or "").strip() if pointer == "XML" else pointer
            target = None
            with suppress(SyntaxError):  # ElementTree knows only a part of XPath
                target = root.find(f"./{pointer.removeprefix('/Xdmf').removeprefix('/')}")
            if target is None:  # which matters only if its data are read
                continue
            if target is root.find(".//Geometry") and parent.find("Topology[@Reference]") is None:
                parent.remove(item)  # legacy DOLFIN's tags borrow the mesh's points in this way
            else:
                item.attrib, item.text, item[:] = target.attrib, target.text, list(target)
    return root


def child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    if found is None:
        raise InputError(f"a {parent.tag} has no {tag}")
    return found


def dimensions(parent: Element) -> tuple[int, int]:
    """The rows and columns of an element's data."""
    rows, *rest = (int(n) for n in child(parent, "DataItem").get("Dimensions", "0").split())
    return rows, math.prod(rest)


def array(parent: Element, path: Path, dtype: type = np.int64, rows: slice = ALL) -> NDArray:
    """Some rows of an element's data."""
    item, shape = child(parent, "DataItem"), dimensions(parent)
    text, storage = (item.text or "").strip(), item.get("Format", "XML")

    def chosen(values: Any) -> NDArray:
        if values.size != (size := math.prod(shape)):
            raise InputError(f"a {parent.tag} expects {size} values, and has {values.size}")
        part = values[rows] if len(values) == shape[0] else values[...].reshape(shape)[rows]
        return part.reshape(-1, shape[1]).astype(dtype, copy=False)

    if item.get("Reference"):
        raise InputError(f"a {parent.tag} refers to data that cannot be found")
    if (kind := item.get("ItemType", "Uniform")) != "Uniform":
        raise InputError(f"data of the type '{printable(kind)}' is not supported; use plain arrays")
    if shape[0] == 0:
        return np.empty(shape, dtype=dtype)
    if storage == "XML":
        return chosen(np.array(text.split(), dtype=np.float64))
    if storage != "HDF":
        raise InputError(f"data of the format '{printable(storage)}' is not supported; use HDF")
    name, _, dataset = text.rpartition(":")
    # The data file may have been renamed along with this one.
    file = next((f for f in (path.parent / name, path.with_suffix(".h5")) if f.is_file()), None)
    if file is None:
        raise InputError(f"its data file {printable(name, 400)} is missing")
    try:
        with library("h5py", "XDMF", "h5py").File(file, "r", locking=False) as data:
            return chosen(data[dataset])
    except (OSError, KeyError) as error:
        raise InputError(
            f"cannot read {printable(dataset)} in {printable(file.name)}, "
            f"which may be damaged or belong to another mesh ({printable(error, 200)})"
        ) from None


def points_of(geometry: Element, path: Path, rows: slice = ALL) -> NDArray[np.float64]:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    if kind not in ("X", "XY", "XYZ"):
        raise InputError("its geometry must be of the type XY or XYZ")
    points = array(geometry, path, np.float64, rows)
    is_flat = len(child(geometry, "DataItem").get("Dimensions", "").split()) == 1
    return points.reshape(-1, len(kind)) if is_flat and rows == ALL else points


def nodes_of(grid: Element, path: Path, rows: slice = ALL) -> Numbers:
    """Some rows of a grid's topology, which are its cells if they are of one type."""
    topology = child(grid, "Topology")
    nodes = array(topology, path, rows=rows)
    count = int(topology.get("NumberOfElements", topology.get("Dimensions", "0").split()[0]))
    if cell_type(grid) == "Mixed":
        return nodes
    if nodes.shape[1] == 1 and count and rows == ALL:
        nodes = nodes.reshape(count, -1)
    if topology.get("Order") or (cell_type(grid).lower() == "polyline" and nodes.shape[1] > 2):
        raise InputError("a topology with an Order of its own, or long polylines, is not supported")
    nodes -= int(topology.get("BaseOffset", 0))
    return nodes


def cell_type(grid: Element) -> str:
    topology = child(grid, "Topology")
    return topology.get("TopologyType", topology.get("Type", ""))


def tags_of(grid: Element, warnings: list[str]) -> tuple[str | None, Element | None]:
    """The name and the attribute of a grid's tags."""
    # Some versions of DOLFINx give their tags no number type.
    borrowed = grid.find("Geometry") is None
    arrays = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        item = child(attribute, "DataItem")
        whole = item.get("DataType", item.get("NumberType")) in ("Int", "UInt", "Char", "UChar")
        if (whole or borrowed) and dimensions(attribute)[1] == 1:
            arrays[attribute.get("Name", "")] = attribute
    name = next(iter(arrays), None) if borrowed else tag_array(arrays, warnings)
    return name, None if name is None else arrays[name]


def cells_of(grid: Element, path: Path) -> list[tuple[Block, Numbers]]:
    """A grid's cells of each type, and their places among all of its cells."""
    nodes = nodes_of(grid, path)
    if cell_type(grid) != "Mixed":
        return [(Block(shape_of(cell_type(grid)), nodes), np.arange(len(nodes)))]
    codes, starts = _mixed_cells(nodes.ravel())
    cells, nodes = [], nodes - int(child(grid, "Topology").get("BaseOffset", 0))
    for code in np.unique(codes):
        (shape, count), rows = MIXED[code], np.flatnonzero(codes == code)
        cells.append((Block(shape, nodes.ravel()[starts[rows, None] + np.arange(count)]), rows))
    return cells


def _mixed_cells(stream: Numbers) -> tuple[Numbers, Numbers]:
    """The code of each cell of a mixed topology, and where its nodes start."""
    codes, starts, at = [], [], 0
    values = stream.tolist()
    while at < len(values):
        code = values[at]
        # Points and lines state their number of nodes.
        if code not in MIXED or (code <= 2 and values[at + 1 : at + 2] not in ([code], [])):
            raise InputError(f"cells of XDMF's type {code} are not supported")
        at += 2 if code <= 2 else 1
        codes.append(code)
        starts.append(at)
        at += MIXED[code][1]
    if at > len(values):
        raise InputError("its mixed topology is cut short")
    return np.array(codes), np.array(starts)
