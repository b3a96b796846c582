"""Reading Nastran bulk data, in small, large or free fields.

gmsh and meshio take every grid point's coordinates for global ones, whatever its system.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, listing
from fxpod.meshes.formats.reading import (
    MAX_DEPTH,
    at,
    axisymmetric,
    deck_lines,
    not_joined,
    numbering,
    redefined,
)
from fxpod.meshes.raw import SHAPES, Block, RawMesh

INCLUDE = re.compile(r"[ \t]*include\b[ \t=]*(?P<name>'[^']*'|[^$\n]*).*", re.IGNORECASE)
# A card's shape, and its number of nodes if it has those between the corners.
ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CTRAX3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CTRAX6", "CTRIAX"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CQUADX4", "CSHEAR"), ("quadrilateral", 4)),
    **dict.fromkeys(("CQUAD8", "CQUAD9", "CQUAD", "CQUADX", "CQUADX8"), ("quadrilateral", 8)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CTETRA": ("tetrahedron", 10),
    "CPENTA": ("prism", 15),
    "CHEXA": ("hexahedron", 20),
}
UNSUPPORTED = re.compile(r"C(TRIA|QUAD|TETRA|HEX|PENTA|PLST).*|CORD1.|CGEN|=.*")
JOINTS = re.compile(
    r"MPC|RB(E[123]|E2GS|AR1?)|R(ROD|TRPLT1?|SPLINE|SSCON|JOINT)|C(ELAS|DAMP)\d|CBUSH(1D|2D)?"
    r"|C(GAP|WELD|FAST|SEAM|ONROD|BEND|BEAM3|VISC)|B[GC]T?SET|BCTABL[E1]|BCONECT|TIE|CONTACT"
)
AXISYMMETRIC = re.compile(r"CTRAX\d|CTRIAX|CQUADX\d?")
MESH_CARD = re.compile(rf"(GRID|{'|'.join(ELEMENTS)})\b", re.IGNORECASE)
# The comments in which HyperMesh, ANSA and Femap name a property.
NAMES = re.compile(
    r'\$HMNAME PROP\s+(\d+)\s*"([^"]+)"'
    r"|\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;]+)"
    r"|\$ Femap .*Property (\d+) : (.+)"
)
# In 1.5-3 and 1.5D-3 the exponent is -3.
EXPONENT = re.compile(r"(?<=[\d.])(?:[ED]|(?=[-+]))")

Card = tuple[str, list[str]]


def read_nastran(path: Path) -> RawMesh:
    """Read the mesh. Each property is a group, with its number as the tag."""
    lines = list(deck_lines(path, INCLUDE))
    grids, systems, cells, default = [], {}, defaultdict(list), "0"
    cards = _cards(lines)
    for place, (name, *fields) in cards:
        with at(f"{name} on {place}"):
            if name == "GRID":
                grids.append((int(fields[0]), fields[1], [_real(x) for x in fields[2:5]]))
            elif name == "GRDSET":
                default = fields[1] or "0"
            elif name in ("CORD2R", "CORD2C", "CORD2S"):
                frame = np.reshape([_real(x) for x in fields[2:11]], (3, 3))
                systems[int(fields[0])] = name[-1], int(fields[1] or 0), frame
            elif name in ELEMENTS:
                shape, count = ELEMENTS[name]
                nodes = fields[2 : 2 + count]
                is_full = len(nodes) == count and all(node not in ("", "0") for node in nodes)
                nodes = nodes if is_full else nodes[: SHAPES[shape][1]]
                tag = int(fields[1] or fields[0])
                cells[shape, max(len(nodes), SHAPES[shape][1]), tag].append(list(map(int, nodes)))
            elif UNSUPPORTED.fullmatch(name):
                raise InputError("this card is not supported")
    labels = [grid[0] for grid in grids]
    rows_of = numbering(labels, "grid point")
    points = np.reshape([grid[2] for grid in grids], (-1, 3))
    within = np.array([int(grid[1] or default) for grid in grids])
    for system in np.unique(within):
        points[within == system] = _global(points[within == system], system, systems)
    blocks = [
        Block(shape, rows_of(np.reshape(nodes, (-1, count))), (tag,))
        for (shape, count, tag), nodes in cells.items()
    ]
    named = (filter(None, found.groups()) for _, line in lines if (found := NAMES.match(line)))
    names = {int(tag): name.strip() for tag, name in named}
    # Preprocessors give many properties the same default name, which then names none of them.
    unique = {tag: name for tag, name in names.items() if [*names.values()].count(name) == 1}
    kinds = sorted({fields[0] for _, fields in cards})
    warnings = not_joined(filter(JOINTS.fullmatch, kinds)) + redefined(labels, points)
    if round_ones := list(filter(AXISYMMETRIC.fullmatch, kinds)):
        warnings.append(axisymmetric(listing(round_ones)))
    groups = {(d, t): name for t, name in unique.items() for d in (1, 2, 3)}
    return RawMesh(points, blocks, groups, warnings=warnings)


def _cards(lines: list[tuple[str, str]]) -> list[Card]:
    """The place and the fields of each card of the bulk data."""
    cards: list[Card] = []
    is_open = False
    rest = iter(lines)
    for place, text in rest:
        line = text.partition("$")[0].rstrip().upper().expandtabs(8)
        if line.split()[:1] == ["BEGIN"]:
            if is_open:
                raise InputError(f"{place}: superelements are not supported")
            cards, is_open = [], True
        elif line.lstrip().startswith("ENDDATA"):
            for later, _ in (each for each in rest if MESH_CARD.match(each[1])):
                raise InputError(
                    f"the mesh goes on at {later}, after the ENDDATA on {place}; remove one of them"
                )
            return cards
        elif line:
            name, *fields = line.split(",") if "," in line else [line[:8]]
            width = 16 if "*" in name else 8
            if "," not in line:
                fields = [line[start : start + width] for start in range(8, 72, width)]
            count = 64 // width
            # A free line may run on past the field that marks a continuation.
            count = count if len(fields) <= count + 1 else len(fields)
            fields = [field.strip() for field in (fields + [""] * count)[:count]]
            if name.strip()[:1] not in ("", "+", "*"):
                cards.append((place, [name.strip(" *"), *fields]))
            elif cards:
                cards[-1][1].extend(fields)
    raise InputError("it has no ENDDATA, so it may be cut short; if it is whole, add that line")


def _real(text: str) -> float:
    return float(EXPONENT.sub("E", text, count=1) or 0)


def _global(points: Array, system: int, systems: dict, depth: int = 0) -> Array:
    """Points in a rectangular, cylindrical or spherical system, as global coordinates."""
    if system == 0:
        return points
    if system not in systems or depth > MAX_DEPTH:
        raise InputError(f"it does not define the coordinate system {system}")
    kind, parent, frame = systems[system]
    r, first, second = points[:, 0], *np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.column_stack([r * np.cos(first), r * np.sin(first), points[:, 2]])
    elif kind == "S":
        ring = r * np.sin(first)
        points = np.column_stack([ring * np.cos(second), ring * np.sin(second), r * np.cos(first)])
    origin, on_z, in_xz = _global(frame, parent, systems, depth + 1)
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    axes = np.array([np.cross(y, z), y, z])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
