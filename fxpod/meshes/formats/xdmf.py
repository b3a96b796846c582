"""Reading XDMF files as DOLFINx and meshio write them."""

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.libraries import library
from fxpod.meshes.formats.vtk_cells import shape_of, tag_array, tagged_blocks
from fxpod.meshes.raw import SHAPES, Block, Numbers, RawMesh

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
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML: {error}") from None
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if not meshes:
        raise InputError("it holds no XDMF grid with a topology and a geometry")
    geometry = _child(meshes[0], "Geometry")
    if geometry.get("GeometryType", geometry.get("Type", "XYZ")) not in ("X", "XY", "XYZ"):
        raise InputError("its geometry must be of the type XY or XYZ")
    points = _array(geometry, path, np.float64)
    blocks = _blocks(meshes[0], path)
    # DOLFINx writes tags as later grids that borrow the mesh's geometry.
    for grid in grids[grids.index(meshes[0]) + 1 :]:
        if grid in meshes:
            break
        tagged = {block.dim for block in blocks if block.tags}
        blocks += [block for block in _blocks(grid, path) if block.dim not in tagged]
    return RawMesh(points, blocks)


def _child(parent: Element, tag: str) -> Element:
    child = parent.find(tag)
    if child is None:
        raise InputError(f"a {parent.tag} has no {tag}")
    return child


def _array(parent: Element, path: Path, dtype: type = np.int64) -> NDArray:
    """The rows of an element's data."""
    item = _child(parent, "DataItem")
    rows, *rest = (int(n) for n in item.get("Dimensions", "0").split())
    shape, text = (rows, math.prod(rest)), (item.text or "").strip()
    storage = item.get("Format", "XML")
    if rows == 0:
        return np.empty(shape, dtype=dtype)
    if storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
    elif storage == "HDF":
        file, _, dataset = text.rpartition(":")
        values = _dataset(path, file, dataset)
    else:
        raise InputError(f"data of the format '{printable(storage)}' is not supported; use HDF")
    if values.size != math.prod(shape):
        raise InputError(f"a {parent.tag} expects {math.prod(shape)} values, and has {values.size}")
    return values.reshape(shape).astype(dtype)


def _dataset(path: Path, name: str, dataset: str) -> NDArray:
    """An array in the HDF5 file of that name, or in the one that was renamed along with `path`."""
    file = next((f for f in (path.parent / name, path.with_suffix(".h5")) if f.is_file()), None)
    if file is None:
        raise InputError(f"its data file {printable(name, 400)} is missing")
    try:
        with library("h5py").File(file, "r", locking=False) as data:
            return data[dataset][...]
    except (OSError, KeyError) as error:
        raise InputError(
            f"cannot read {printable(dataset)} in {printable(file.name)}, "
            f"which may be damaged or belong to another mesh ({printable(error, 200)})"
        ) from None


def _blocks(grid: Element, path: Path) -> list[Block]:
    topology = _child(grid, "Topology")
    cell_type = topology.get("TopologyType", topology.get("Type", ""))
    name, tags = _tags(grid, path)
    if cell_type != "Mixed":
        shape, nodes = shape_of(cell_type), _array(topology, path)
        if nodes.shape[1] == 1 and (count := int(topology.get("NumberOfElements", 0))):
            nodes = nodes.reshape(count, -1)
        if nodes.shape[1] < SHAPES[shape][1]:
            raise InputError(f"its {shape} cells have only {nodes.shape[1]} nodes each")
        return tagged_blocks(shape, nodes, tags, name)
    stream = _array(topology, path).ravel()
    codes, starts = _mixed_cells(stream)
    blocks = []
    for code in np.unique(codes):
        shape, count = MIXED[code]
        nodes = stream[starts[codes == code, None] + np.arange(count)]
        blocks += tagged_blocks(shape, nodes, None if tags is None else tags[codes == code], name)
    return blocks


def _tags(grid: Element, path: Path) -> tuple[str | None, Numbers | None]:
    # Some versions of DOLFINx give their tags no number type.
    borrowed = grid.find("Geometry") is None
    arrays = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        item = _child(attribute, "DataItem")
        whole = item.get("DataType", item.get("NumberType")) in ("Int", "UInt", "Char", "UChar")
        if (whole or borrowed) and item.get("Dimensions", "").split()[1:] in ([], ["1"]):
            arrays[attribute.get("Name", "")] = attribute
    name = next(iter(arrays), None) if borrowed else tag_array(arrays)
    return name, None if name is None else _array(arrays[name], path).ravel()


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
