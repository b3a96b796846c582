"""Reading legacy DOLFIN's XML meshes.

meshio is of no help here: it takes every side file for one value per cell, and fails on facets.
"""

import gzip
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.raw import SIMPLICES, Block, Numbers, RawMesh, blocks_by_tag, facets_of


def read_dolfin_xml(path: Path, facets: Path | None = None) -> RawMesh:
    """Read NAME.xml, with NAME_physical_region.xml, and `facets` or NAME_facet_region.xml."""
    if facets and not facets.is_file():
        raise InputError("there is no such file")
    mesh = next(_parse(path).iter("mesh"), None)
    if mesh is None:
        raise InputError("it is not a DOLFIN mesh: it has no <mesh> element")
    shape = mesh.get("celltype", "")
    if shape not in SIMPLICES[1:]:
        raise InputError(f"cells of the type '{printable(shape)}' are not supported")
    dim = SIMPLICES.index(shape)
    points = _indexed(mesh, "vertex", list("xyz"[: int(mesh.get("dim", dim))]), np.float64)
    # DOLFIN sorts each cell's corners, and numbers facets after that.
    cells = np.sort(_indexed(mesh, shape, [f"v{k}" for k in range(dim + 1)], np.int64))
    blocks = [Block(shape, cells)]
    warnings: list[str] = []
    cut = path.name.lower().rindex(".xml")
    for side, entity_dim in (("_physical_region", dim), ("_facet_region", dim - 1)):
        file = path.with_name(path.name[:cut] + side + path.name[cut:])
        file = facets if facets and entity_dim < dim else file
        inside = mesh.find(f"domains/mesh_value_collection[@dim='{entity_dim}']")
        try:
            markers = _parse(file) if file.is_file() else inside
            if markers is not None:
                blocks += _marked(markers, cells, entity_dim, warnings)
        except InputError as error:
            source = file.name if file.is_file() else "<domains>"
            raise InputError(f"{printable(source)}: {error}") from None
    return RawMesh(points, blocks, warnings=warnings)


def _parse(path: Path) -> Element:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            return ElementTree.parse(file).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML: {error}") from None


def _table(parent: Element, tag: str, keys: list[str], dtype: type) -> NDArray:
    try:
        rows = [[element.attrib[key] for key in keys] for element in parent.iter(tag)]
        return np.array(rows, dtype=dtype).reshape(-1, len(keys))
    except (KeyError, ValueError) as error:
        raise InputError(f"a <{tag}> has a missing or bad value: {printable(error)}") from None


def _indexed(parent: Element, tag: str, keys: list[str], dtype: type) -> NDArray:
    index = _table(parent, tag, ["index"], np.int64).ravel()
    if not np.array_equal(np.sort(index), np.arange(len(index))):
        raise InputError(f"the <{tag}> elements are not numbered from 0 without gaps")
    return _table(parent, tag, keys, dtype)[np.argsort(index)]


def _marked(markers: Element, cells: Numbers, dim: int, warnings: list[str]) -> list[Block]:
    for stated in {part.get("dim") for part in markers.iter()} - {None, str(dim)}:
        raise InputError(f"it marks entities of dimension {printable(stated)}, not {dim}")
    of_cells = dim == cells.shape[1] - 1
    entities = cells[:, None] if of_cells else facets_of(cells)
    if cells.shape[1] == 2 and not of_cells:
        entities = entities[:, ::-1]  # an interval's facet k is its corner k
    if next(markers.iter("entity"), None) is None:
        places = _table(markers, "value", ["cell_index", "local_entity"], np.int64)
        tags = _table(markers, "value", ["value"], np.float64).ravel()
        if np.any((places < 0) | (places >= entities.shape[:2])):
            raise InputError("it marks a cell that the mesh does not have")
        rows = entities[places[:, 0], places[:, 1]]
    else:
        tags = _indexed(markers, "entity", ["value"], np.float64).ravel()
        rows = (
            cells if of_cells else _numbered_facets(entities.reshape(-1, dim + 1), tags, warnings)
        )
        if len(rows) != len(tags):
            raise InputError(f"it has {len(tags)} values for {len(rows)} entities")
    marked = abs(tags) < 2**31  # the largest size_t stands for no tag
    return blocks_by_tag(SIMPLICES[dim], rows[marked], tags[marked])


def _numbered_facets(facets: Numbers, tags: NDArray, warnings: list[str]) -> Numbers:
    """The facets in the order of the DOLFIN that wrote `tags`, which the file does not state.

    Later versions number them by their corners, early ones as they meet them. The right order
    leaves a tag's facets together or on the boundary, where the wrong one scatters them.
    """
    rows, first, uses = np.unique(facets, axis=0, return_index=True, return_counts=True)
    if len(rows) != len(tags) or rows.shape[1] == 1:
        return rows
    orders = np.arange(len(rows)), np.argsort(first)
    tagged = (tags != 0) & (tags < 2**31)
    scatter = []
    for chosen in (order[tagged] for order in orders):
        nodes = np.column_stack([rows[chosen].ravel(), np.repeat(tags[tagged], rows.shape[1])])
        scatter.append(len(np.unique(nodes, axis=0)) - np.sum(uses[chosen] == 1))
    if scatter[0] == scatter[1] and not np.array_equal(tags[orders[1]], tags):
        warnings.append("its facets' numbers have two meanings; that of later DOLFINs is taken")
    return rows[orders[np.argmin(scatter)]]
