"""Reading the blocked archives of Ansys Mechanical APDL, through mapdl-archive."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.errors import InputError, library, listing
from fxpod.meshes.formats.reading import as_text, axisymmetric, not_joined, numbering
from fxpod.meshes.formats.sets import Sets
from fxpod.meshes.raw import SHAPES, Numbers, RawMesh, blocks_by_tag

# The library's classes of element. Ansys makes the simpler shapes by repeating corners.
CLASSES = {2: "interval", 3: "quadrilateral", 4: "hexahedron", 5: "tetrahedron", 6: "interval"}
# The numbers of Ansys's elements that are no cells, and of those among them that join parts.
CONNECTORS = {7, 12, 14, 27, 31, 34, 37, 39, 40, 50, 52, 184, 214, 250, *range(169, 180)}
NO_CELLS = CONNECTORS | {21, 71, 200, 251, 252, *range(151, 157)}
TRIANGLES = {2, 35}
ALWAYS_ROUND = {25, 51, 61, 75, 78, 83, 208, 209}
ROUND_BY_OPTION = {2, 13, 35, 42, 53, 55, 67, 77, 82, 121, 182, 183, 222, 223, 230, 292, 293}
JOINTS = re.compile(r"(?im)^ *(CE|CP|CERIG|CEINTF|CPINTF|RBE3|CEBLOCK|CPBLOCK) *,")
# Commands that make nodes or elements. With -1 for a number, they only end a block.
UNBLOCKED = re.compile(r"(?im)^ *(N|EN?|[NE]GEN|/INP\w*) *,(?![^,\n]*, *(LOC|ATTR) *, *-1)")
# Workbench puts contact elements in blocks that the library skips, and names their types by words.
CONTACT = re.compile(r"(?im)^ *ET *, *\w+ *, *[A-Z]*(169|17\d)\b")
BLOCK = r"(?im)^ *{}.*\n(\(.*)\n((?: *\d.*\n)*)( *-1|N *,.*-1)?"


def read_ansys(path: Path) -> RawMesh:
    """Read the mesh. Each material is a group with its number as the tag; components have names."""
    module = library("mapdl_archive", "an Ansys archive")
    text = as_text(path.read_bytes())
    nodes = re.findall(BLOCK.format("NBLOCK"), text)
    elements = re.findall(BLOCK.format("EBLOCK *,[^,]*, *SOLID"), text)
    if len(nodes) != 1 or not elements or UNBLOCKED.search(text):
        raise InputError(
            "an Ansys archive must have all its nodes in one NBLOCK, and its elements in EBLOCKs, "
            "so it may be cut short. Write it with CDWRITE,DB in the blocked format"
        )
    with tempfile.TemporaryDirectory(prefix="fxpod-") as folder:
        (copy := Path(folder) / "plain.cdb").write_text(_plain(text), encoding="utf-8")
        archive = module.Archive(copy, parse_vtk=False)
    # The library stops quietly at what it cannot read. An element's line holds eight nodes.
    lines = sum(1 + (len(row) > 18) for row in archive.elem)
    found = [sum(rows.count("\n") for _, rows, _ in blocks) for blocks in (nodes, elements)]
    is_whole = all(end for *_, end in nodes + elements) and _is_aligned(*nodes[0][:2])
    if found != [archive.n_node, lines] or not is_whole:
        raise InputError("its NBLOCK or an EBLOCK is damaged or cut short")
    options = _element_types(text, archive)
    kinds = {options[number][0] for number in {int(row[1]) for row in archive.elem}}
    rows_of, blocks, labels = numbering(archive.nnum, "node"), [], [archive.nnum[:0]]
    for shape, table in _cells(archive, options, module.elements.ETYPE_MAP):
        table = table[np.argsort(table[:, 0], kind="stable")]
        blocks += blocks_by_tag(shape, rows_of(table[:, 2:]), table[:, 0])
        labels.append(table[:, 1])
    connectors = (f"element {kind}" for kind in (*kinds & CONNECTORS, *CONTACT.findall(text)))
    warnings = not_joined([*map(str.upper, JOINTS.findall(text)), *connectors])
    by_option = {kind for kind, keys in options.values() if keys.get(3) == 1} & ROUND_BY_OPTION
    if round_ones := sorted(kinds & (ALWAYS_ROUND | by_option)):
        warnings.append(axisymmetric(f"element {listing(round_ones)}"))
    sets = Sets(RawMesh(archive.nodes.astype(np.float64), blocks, warnings=warnings))
    for name, members in archive.element_components.items():
        sets.add_cells(name.strip(), np.flatnonzero(np.isin(np.concatenate(labels), members)))
    for name, members in archive.node_components.items():
        sets.add_nodes(name.strip(), np.flatnonzero(np.isin(archive.nnum, members)))
    return sets.mesh()


def _is_aligned(form: str, rows: str) -> bool:
    """Whether lines hold only numbers, in the fixed widths of a format such as (3i9,6e21.13)."""
    count, width, real = map(int, re.findall(r"(?i)(\d+)i(\d+), *\d*[eg](\d+)", form)[0])
    lengths = {len(row.rstrip()) - count * width for row in rows.splitlines()}
    return not re.search(r"[^-+.\dEe\s]", rows) and all(n <= 0 or n % real == 0 for n in lengths)


def _plain(text: str) -> str:
    """The library knows a component's keyword and kind only in capitals."""
    heading = r"(?im)^cmblock(,[^,]*,)(\w+)"
    return re.sub(heading, lambda found: f"CMBLOCK{found[1]}{found[2].upper()}", text)


def _element_types(text: str, archive: Any) -> dict[int, tuple[int, dict[int, int]]]:
    """Each type's element and key options. The library misses types with a name or with options."""
    types: dict[int, tuple[int, dict[int, int]]]
    types = {int(own): (int(kind), {}) for own, kind in archive.ekey}
    for own, kind, rest in re.findall(r"(?im)^ *ET *, *(\d+) *, *[A-Z]*(\d+)([ ,\d]*)", text):
        keys = {k: int(word) for k, word in enumerate(rest.split(",")) if word.strip()}
        types[int(own)] = int(kind), keys
    for _, rows, _ in re.findall(BLOCK.format("ETBLOCK"), text):
        for own, kind, *values in (map(int, row.split()) for row in rows.splitlines()):
            types[own] = kind, dict(enumerate(values, 1))
    for words in re.findall(r"(?im)^ *KEYO\w* *, *(\d+) *, *(\d+) *, *(\d+)", text):
        own, key, value = map(int, words)
        types.setdefault(own, (0, {}))[1][key] = value
    return types


def _cells(archive: Any, options: dict, classes: Numbers) -> Iterator[tuple[str, Numbers]]:
    """For each shape, rows of an element's material, its number and its nodes."""
    tables = defaultdict(list)
    for row in (row.tolist() for row in archive.elem):
        kind = options[row[1]][0]
        if kind in NO_CELLS:
            continue
        if kind >= len(classes) or classes[kind] not in CLASSES:
            raise InputError(f"Ansys's element {kind} is not supported")
        shape, nodes = _simplest(CLASSES[classes[kind]], row[10:], kind)
        tables[shape, len(nodes)].append([row[0], row[8], *nodes])
    for (shape, _), table in tables.items():
        yield shape, np.array(table)


def _simplest(shape: str, nodes: list[int], kind: int) -> tuple[str, list[int]]:
    """A cell's true shape and nodes. Those on its edges count only if none is left out."""
    if shape == "interval":
        return shape, nodes[:2]
    if shape == "quadrilateral" and (kind in TRIANGLES or len(nodes) in (3, 6)):
        shape, order = "triangle", list(range(6))
    elif shape == "quadrilateral" and nodes[2] == nodes[3]:
        shape, order = "triangle", [0, 1, 2, 4, 5, 7]
    elif shape == "hexahedron" and nodes[2] == nodes[3] and len(set(nodes[4:8])) == 1:
        shape, order = "tetrahedron", [0, 1, 2, 4, 8, 9, 11, 16, 17, 18]
    elif shape == "hexahedron" and len(set(nodes[4:8])) == 1:
        shape, order = "pyramid", [*range(5), *range(8, 12), *range(16, 20)]
    elif shape == "hexahedron" and nodes[2] == nodes[3] and nodes[6] == nodes[7]:
        shape, order = "prism", [0, 1, 2, 4, 5, 6, 8, 9, 11, 12, 13, 15, 16, 17, 18]
    else:
        order = list(range({"quadrilateral": 8, "tetrahedron": 10, "hexahedron": 20}[shape]))
    chosen = [nodes[k] if k < len(nodes) else 0 for k in order]
    return shape, chosen if all(chosen) else chosen[: SHAPES[shape][1]]
