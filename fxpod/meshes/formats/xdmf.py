"""Reading XDMF files as DOLFINx and meshio write them."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.reading import library
from fxpod.meshes.formats.vtk_cells import shape_of, tag_array, tagged_blocks
from fxpod.meshes.raw import Block, Data, Numbers, RawMesh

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


def read_xdmf(path: Path) -> RawMesh:
    """Read the first mesh of an XDMF file, with the first tags of each dimension."""
    root = parse(path)
    geometry, grids = first_mesh(root)
    blocks: list[Block] = []
    for grid in grids:
        tagged, (name, item) = {block.dim for block in blocks if block.tags}, tags_of(grid)
        tags = None if item is None else array(item, path).ravel()
        for block, rows in _cells(grid, path):
            if tags is not None and rows.max(initial=-1) >= len(tags):
                raise InputError(f"'{printable(name)}' does not hold one value for each cell")
            if block.dim not in tagged:
                own = None if tags is None else tags[rows]
                blocks += tagged_blocks(block.shape, block.nodes, own, name)
    points = np.empty((0, 3)) if geometry is None else array(geometry, path, np.float64)
    return RawMesh(points, blocks, fields=_fields(root, path))


def parse(path: Path) -> Element:
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML: {error}") from None


def first_mesh(root: Element) -> tuple[Element | None, list[Element]]:
    """The first geometry, and the grids on it: DOLFINx writes tags as grids that borrow it.

    A file of tags alone has no geometry.
    """
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("it holds no XDMF grid with a topology and a geometry")
    starts = [k for k, grid in enumerate(grids) if grid.find("Geometry") is not None]
    if not starts:
        return None, grids
    geometry = child(grids[starts[0]], "Geometry")
    if geometry.get("GeometryType", geometry.get("Type", "XYZ")) not in ("X", "XY", "XYZ"):
        raise InputError("its geometry must be of the type XY or XYZ")
    return geometry, grids[starts[0] : [*starts, len(grids)][1]]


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
        with library("h5py").File(file, "r", locking=False) as data:
            return chosen(data[dataset])
    except (OSError, KeyError) as error:
        raise InputError(
            f"cannot read {printable(dataset)} in {printable(file.name)}, "
            f"which may be damaged or belong to another mesh ({printable(error, 200)})"
        ) from None


def cell_type(grid: Element) -> str:
    topology = child(grid, "Topology")
    return topology.get("TopologyType", topology.get("Type", ""))


def tags_of(grid: Element) -> tuple[str | None, Element | None]:
    """The name and the attribute of a grid's tags."""
    # Some versions of DOLFINx give their tags no number type.
    borrowed = grid.find("Geometry") is None
    arrays = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        item = child(attribute, "DataItem")
        whole = item.get("DataType", item.get("NumberType")) in ("Int", "UInt", "Char", "UChar")
        if (whole or borrowed) and dimensions(attribute)[1] == 1:
            arrays[attribute.get("Name", "")] = attribute
    name = next(iter(arrays), None) if borrowed else tag_array(arrays)
    return name, None if name is None else arrays[name]


def _cells(grid: Element, path: Path) -> list[tuple[Block, Numbers]]:
    """A grid's cells of each type, and their places among all of its cells."""
    topology = child(grid, "Topology")
    nodes = array(topology, path)
    if cell_type(grid) != "Mixed":
        if nodes.shape[1] == 1 and (count := int(topology.get("NumberOfElements", 0))):
            nodes = nodes.reshape(count, -1)
        return [(Block(shape_of(cell_type(grid)), nodes), np.arange(len(nodes)))]
    codes, starts = _mixed_cells(nodes.ravel())
    cells = []
    for code in np.unique(codes):
        (shape, count), rows = MIXED[code], np.flatnonzero(codes == code)
        cells.append((Block(shape, nodes.ravel()[starts[rows, None] + np.arange(count)]), rows))
    return cells


def _fields(root: Element, path: Path) -> dict[str, Callable[[], Data]]:
    """Each array at its last time. A grid without cells of its own borrows the last mesh's."""
    fields: dict[str, Callable[[], Data]] = {}
    mesh = None
    for grid in root.iter("Grid"):
        mesh = mesh if grid.find("Geometry") is None else grid
        cells = mesh if grid.find("Topology") is None else grid
        for attribute in grid.findall("Attribute"):
            if mesh is not None and cells is not None and attribute.get("Center") != "Other":
                fields[attribute.get("Name", "")] = partial(_data, mesh, cells, attribute, path)
    return fields


def _data(mesh: Element, grid: Element, attribute: Element, path: Path) -> Data:
    blocks, rows = zip(*_cells(grid, path), strict=True)
    values, nodal = array(attribute, path, np.float64), attribute.get("Center") != "Cell"
    points = array(child(mesh, "Geometry"), path, np.float64)
    return Data(points, list(blocks), values if nodal else values[np.concatenate(rows)], nodal)


def _mixed_cells(stream: Numbers) -> tuple[Numbers, Numbers]:
    """The code of each cell of a mixed topology, and where its nodes start."""
    codes, starts, at = [], [], 0
    values = stream.tolist()
    while at < len(values):
        code = values[at]
        if code not in MIXED:
            raise InputError(f"cells of XDMF's type {code} are not supported")
        at += 2 if code <= 2 else 1  # points and lines state their number of nodes
        codes.append(code)
        starts.append(at)
        at += MIXED[code][1]
    if at > len(values):
        raise InputError("its mixed topology is cut short")
    return np.array(codes), np.array(starts)
