"""The mesh and the fields that the grids of an XDMF file make up."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fxpod.errors import InputError, listing, printable
from fxpod.meshes.formats.vtk_cells import Grid, joined, symmetric_order, tagged_blocks, viewed
from fxpod.meshes.formats.xdmf.items import (
    array,
    cells_of,
    child,
    parse,
    points_of,
    tags_of,
)
from fxpod.meshes.raw import Block, Data, RawMesh, in_space

TENSOR6 = symmetric_order(["xx", "xy", "xz", "yy", "yz", "zz"])


def read_xdmf(path: Path) -> RawMesh:
    """Read the first mesh, with all its parts and the first tags of each dimension."""
    root = parse(path)
    geometry, grids = first_mesh(root)
    whole = next((g for g in root.iter("Grid") if _is_spatial(g) and grids[0] in g.iter()), None)
    parts = [] if whole is None else list(_parts(whole))
    warnings = list(passed_over(root))
    if sum(_has_points(part) for part in parts) > 1:
        mesh = viewed([_grid(_source(root, part), part, path, warnings) for part in parts])
        grids = parts
    else:
        points = np.empty((0, 3)) if geometry is None else points_of(geometry, path)
        mesh = RawMesh(points, _blocks(grids, parts, path, warnings))
    owners = [grid for grid in root.iter("Grid") if _has_points(grid)]
    read = [grid for grid in owners if grid in grids]
    # Some programs write the mesh again at each time, so the last copy stands for those between.
    further = {grid.get("Name", "?"): grid for grid in owners if grid not in read}
    if names := [k for k, g in further.items() if not any(_is_same(g, own, path) for own in read)]:
        warnings.append(
            f"it holds further grids, which are not read: {listing(names)}. "
            "A spatial collection joins grids, and facets names a second file of boundaries"
        )
    return replace(mesh, fields=_fields(root, path), warnings=mesh.warnings + warnings)


def first_mesh(root: Element) -> tuple[Element | None, list[Element]]:
    """The first geometry, and the grids on it: DOLFINx writes tags as grids that borrow it.

    A file of tags alone has no geometry.
    """
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("it holds no XDMF grid with a topology and a geometry")
    starts = [k for k, grid in enumerate(grids) if _has_points(grid)]
    if not starts:
        return None, grids
    return grids[starts[0]].find("Geometry"), grids[starts[0] : [*starts, len(grids)][1]]


def passed_over(root: Element) -> Iterator[str]:
    """The warnings for what a file names and does not hold as grids."""
    if files := {e.get("href") for e in root.iter() if e.tag.endswith("include") and e.get("href")}:
        yield f"the files that it includes are not read: {listing(sorted(map(str, files)))}"
    subsets = [*root.iter("Set"), *root.iterfind(".//Grid[@GridType='Subset']")]
    if names := dict.fromkeys(each.get("Name", "?") for each in subsets):
        yield f"its sets are not read ({listing(names)}); save them as tags on the cells"


def _has_points(grid: Element) -> bool:
    return grid.find("Geometry") is not None and grid.find("Topology") is not None


def _is_spatial(grid: Element) -> bool:
    """Whether it is a collection of parts. One that states no type may still be of times."""
    kind, times = grid.get("CollectionType", "").lower(), {*map(_time, grid.findall("Grid"))}
    return bool(times) and (kind == "spatial" or (kind != "temporal" and len(times) == 1))


def _parts(grid: Element) -> Iterator[Element]:
    """The grids with cells that lie side by side in a collection, each at its first time."""
    if grid.find("Topology") is not None:
        yield grid
    for inner in grid.findall("Grid")[: None if _is_spatial(grid) else 1]:
        yield from _parts(inner)


def _is_same(grid: Element, other: Element, path: Path) -> bool:
    pairs = ((child(grid, tag), child(other, tag)) for tag in ("Geometry", "Topology"))
    try:
        return all(np.array_equal(array(a, path, float), array(b, path, float)) for a, b in pairs)
    except InputError:  # a further grid need not be one that can be read
        return False


def _grid(mesh: Element, grid: Element, path: Path, warnings: list[str]) -> Grid:
    blocks, rows = zip(*cells_of(grid, path), strict=True)
    name, item = tags_of(grid, warnings)
    tags = {} if item is None else {str(name): array(item, path)[np.concatenate(rows)]}
    return Grid(in_space(points_of(child(mesh, "Geometry"), path)), list(blocks), {}, tags)


def _blocks(
    grids: list[Element], parts: list[Element], path: Path, warnings: list[str]
) -> list[Block]:
    """The cells of grids on one geometry. Of several tags on the same cells, the first count."""
    blocks: list[Block] = []
    for grid in grids:
        tagged, (name, item) = {b.dim for b in blocks if b.tags}, tags_of(grid, warnings)
        tags = None if item is None else array(item, path).ravel()
        for block, rows in cells_of(grid, path):
            if tags is not None and rows.max(initial=-1) >= len(tags):
                raise InputError(f"'{printable(name)}' does not hold one value for each cell")
            own = None if tags is None else tags[rows]
            if own is not None and block.dim in tagged and grid not in parts:
                note = f"its tags '{printable(name)}' are not read, as it has others before them"
                warnings += [note] * (note not in warnings)
                own = None
            blocks += tagged_blocks(block.shape, block.nodes, own, name)
    return blocks


def _source(root: Element, grid: Element) -> Element:
    """The grid whose points this one has: itself, the one that it names, or the last before it."""
    if _has_points(grid):
        return grid
    pointers = " ".join(part.get("xpointer", "") for part in grid)
    every = list(root.iter("Grid"))
    names = re.findall(r"@Name *= *['\"]([^'\"]*)", pointers)
    named = [inner for each in every if each.get("Name") in names for inner in each.iter("Grid")]
    found = next(filter(_has_points, [*named, *every[every.index(grid) :: -1]]), None)
    if found is None:
        raise InputError("it holds no points for its arrays")
    return found


def _fields(root: Element, path: Path) -> dict[str, Callable[[], Data]]:
    fields: dict[str, Callable[[], Data]] = {}
    for grid in sorted(root.iterfind("*/Grid"), key=_time):
        for name, holders in _latest(grid).items():
            is_rival = name in fields and grid.find("Time") is None
            note = f"several of its grids hold '{printable(name)}'; only the last is read"
            fields[name] = partial(_joined, root, holders, path, (note,) * is_rival)
    return fields


def _latest(grid: Element) -> dict[str, list[tuple[Element, Element]]]:
    """Each array's parts at its last time, with the grids that hold them."""
    found = {
        attribute.get("Name", ""): [(grid, attribute)]
        for attribute in grid.findall("Attribute")
        if attribute.get("Center", "Node") in ("Node", "Cell")
        and not attribute.get("Name", "").startswith("vtk")
    }
    is_spatial = _is_spatial(grid)
    for inner in sorted(grid.findall("Grid"), key=_time):
        for name, holders in _latest(inner).items():
            found[name] = found.get(name, []) * is_spatial + holders
    return found


def _time(grid: Element) -> float:
    time = grid.find("Time[@Value]")
    return 0.0 if time is None else float(time.attrib["Value"].split()[0])


def _joined(
    root: Element, holders: list[tuple[Element, Element]], path: Path, notes: tuple
) -> Data:
    parts = [_data(_source(root, grid), grid, attribute, path) for grid, attribute in holders]
    return replace(joined(parts), warnings=notes)


def _data(mesh: Element, grid: Element, attribute: Element, path: Path) -> Data:
    blocks, rows = zip(
        *cells_of(mesh if grid.find("Topology") is None else grid, path), strict=True
    )
    points, nodal = points_of(child(mesh, "Geometry"), path), attribute.get("Center") != "Cell"
    values = array(attribute, path, np.float64)
    if len(values) != (len(points) if nodal else sum(map(len, rows))):
        raise InputError(f"the array has {len(values)} rows, which fit no part of the mesh")
    if values.shape[1] == 6:
        values = values[:, TENSOR6]
    return Data(points, list(blocks), values if nodal else values[np.concatenate(rows)], nodal)
