"""What the XDMF and VTU readers share: VTK's cell names, and which array holds the tags."""

import re
from collections.abc import Iterable

from numpy.typing import NDArray

from fxpod.errors import InputError, printable
from fxpod.meshes.raw import Block, Numbers, blocks_by_tag

# How the formats' names for a shape start.
STEMS = {
    "point": "point",
    "vertex": "point",
    "polyvertex": "point",
    "line": "interval",
    "polyline": "interval",
    "edge": "interval",
    "curve": "interval",
    "tria": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "prism": "prism",
    "hex": "hexahedron",
}
GMSH_TAGS = "gmsh:physical"
TAG_NAMES = re.compile(r"physical|region|material|subdomain|tag|marker|entityid|:ref|name_to_read")
NOT_TAGS = re.compile(r"^vtk|^gmsh:(?!physical)|rank|partition|proc|global|original")


def shape_of(name: str) -> str:
    """Our name for a cell type of XDMF, meshio or gmsh."""
    plain = name.lower().removeprefix("vtk_lagrange_")
    for stem, shape in STEMS.items():
        if plain.startswith(stem):
            return shape
    raise InputError(f"cells of the type '{printable(name)}' are not supported")


def tag_array(names: Iterable[str]) -> str | None:
    """Which of the arrays of whole numbers on the cells holds their tags, if any."""
    names = [name for name in names if not NOT_TAGS.search(name.lower())]
    likely = [name for name in names if TAG_NAMES.search(name.lower())]
    return likely[0] if likely else names[0] if len(names) == 1 else None


def tagged_blocks(
    shape: str, nodes: Numbers, tags: NDArray | None, name: str | None
) -> list[Block]:
    """Blocks from cells and their values in the array `name`."""
    if tags is not None and tags.shape != (len(nodes),):
        raise InputError(f"'{printable(name)}' does not hold one value for each cell")
    blocks = blocks_by_tag(shape, nodes, tags)
    if name == GMSH_TAGS:  # where 0 means no group
        return [Block(shape, b.nodes) if b.tags == (0,) else b for b in blocks]
    return blocks
