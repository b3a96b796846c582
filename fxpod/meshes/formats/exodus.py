"""Reading Exodus II files, in classic netCDF or in HDF5.

meshio needs netCDF4 for them, and drops the blocks' names and the side sets.
"""

import glob
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, library, listing, printable
from fxpod.meshes.formats.reading import ONE_PIECE, axisymmetric
from fxpod.meshes.formats.sets import Sets
from fxpod.meshes.formats.vtk_cells import shape_of
from fxpod.meshes.raw import Block, Data, RawMesh, facet_marks, occurs_once

SIDES = {
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "124 234 143 132",
    "pyramid": "125 235 345 415 1432",
    "prism": "1254 2365 1463 132 456",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}
# A shell's first two sides are its faces.
SHELL_SIDES = {"triangle": "123 132 12 23 31", "quadrilateral": "1234 1432 12 23 34 41"}
ALIASES = {"BAR": "line", "BEAM": "line", "TRUSS": "line", "SPHERE": "point", "CIRCLE": "point"}

Arrays = dict[str, NDArray]


def read_exodus(path: Path) -> RawMesh:
    """Read the blocks, side sets and node sets, and the variables at the last time."""
    arrays, kinds = _contents(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    points = np.column_stack(axes or list(arrays["coord"])).astype(np.float64)
    blocks, names, orders, numbers, in_doubt = [], {}, [], [], []
    for number, tag, name in _entries(arrays, "eb"):
        if (nodes := arrays.get(f"connect{number}")) is None:
            continue
        kind = kinds[f"connect{number}"].upper()
        blocks.append(_block(kind, nodes.astype(np.int64) - 1, tag))
        names[blocks[-1].dim, tag] = name
        in_doubt.append("SHELL" not in kind and kind.startswith("TRI") and points.shape[1] == 3)
        orders.append(SIDES | SHELL_SIDES if "SHELL" in kind or in_doubt[-1] else SIDES)
        numbers.append(number)
    mesh = RawMesh(points, blocks, names, warnings=[*_passed_over(arrays, blocks)])
    if mesh.dim == 2 and any(in_doubt) and _counts_edges_from_one(arrays, blocks, in_doubt):
        orders = [SIDES if doubt else order for doubt, order in zip(in_doubt, orders, strict=True)]
        mesh.warnings.append(
            "the sides 1 to 3 of its triangles are taken for their edges, as older libMesh means "
            "them, though for Exodus 1 and 2 are a shell's faces. Check them with `fxpod info`"
        )
    sets = Sets(mesh)
    taken = {(block.dim, *block.tags) for block in blocks}

    def identity(kind: str, name: str, tag: int, dim: int) -> dict[str, Any]:
        """Blocks, side sets and node sets each count from 1, so a later one goes by its name."""
        if (dim, tag) in taken:
            return {"name": name or f"{kind}_{tag}"}
        return {"name": name, "tag": tag}

    ends = np.cumsum([len(block.nodes) for block in blocks])
    for number, tag, name in _entries(arrays, "ss"):
        cells = _indices(arrays, f"elem_ss{number}")
        kinds_of = np.column_stack(
            [ends.searchsorted(cells, "right"), _indices(arrays, f"side_ss{number}") + 1]
        )
        for block, side in np.unique(kinds_of, axis=0):
            chosen = cells[(kinds_of == (block, side)).all(axis=1)]
            is_face = side <= 2 and orders[block] is not SIDES and blocks[block].dim == 2
            label = identity("surface", name, tag, blocks[block].dim - (not is_face))
            sets.add_sides(cells=chosen, side=side, order=orders[block], **label)
        taken.add((mesh.dim - 1, tag))
    for number, tag, name in _entries(arrays, "ns"):
        label = identity("nodelist", name, tag, mesh.dim - 1)
        sets.add_nodes(nodes=_indices(arrays, f"node_ns{number}"), **label)
    for number, tag, name in _entries(arrays, "els"):
        sets.add_cells(name or f"elementset_{tag}", _indices(arrays, f"elem_els{number}"))
    # Where the mesh changes, the later times go into further files.
    later = sorted(path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*"))[-1:]
    notes = tuple(
        f"its later times are in {printable(file.name)}, which is not read" for file in later
    )
    fields = {k: partial(read, notes) for k, read in _fields(arrays, points, blocks, numbers)}
    return replace(sets.mesh(), fields=dict(fields))


def _passed_over(arrays: Arrays, blocks: list[Block]) -> Iterator[str]:
    if np.sum(arrays.get("el_blk_cnt_global", 0)) > sum(len(block.nodes) for block in blocks):
        yield f"{ONE_PIECE}; join the pieces with epu"
    axes = [_text(row).lower() for row in arrays.get("coor_names", [])]
    if axes[:1] == ["r"] and axes[1:2] != ["z"]:
        raise InputError(f"its axes are {listing(axes)}; save it with Cartesian ones")
    if axes[:1] == ["r"]:
        yield axisymmetric("its axes are r and z")


def _counts_edges_from_one(arrays: Arrays, blocks: list[Block], in_doubt: list[bool]) -> bool:
    """Whether the side sets give a triangle in 3D three sides, and not a shell's five.

    They do if one would else mix faces with edges, or if only then they are all on the boundary.
    """
    is_triangle = np.repeat(in_doubt, [len(block.nodes) for block in blocks])
    sets = []
    for number, _, _ in _entries(arrays, "ss"):
        cells, sides = _indices(arrays, f"elem_ss{number}"), _indices(arrays, f"side_ss{number}")
        sets.append(np.array([cells, sides])[:, is_triangle[cells]])
    cells, sides = np.hstack([np.empty((2, 0), dtype=int), *sets])
    if not len(sides) or sides.max() > 2:
        return False
    corners = np.concatenate(
        [b.corners for b, doubt in zip(blocks, in_doubt, strict=True) if doubt]
    )
    is_outer = occurs_once(facet_marks(corners))[np.cumsum(is_triangle)[cells] - 1]
    if (sides == 2).all() and is_outer[:, 2].all():  # as a shell's, they are on the boundary too
        return False
    is_mixed = any((own == 2).any() and (own < 2).any() for _, own in sets)
    return is_mixed or bool(is_outer[np.arange(len(sides)), (sides + 2) % 3].all())


def _indices(arrays: Arrays, name: str) -> NDArray[np.int64]:
    """Numbers from 1 as indices from 0. An empty set has no array."""
    return arrays.get(name, np.empty(0)).astype(np.int64) - 1


def _contents(path: Path) -> tuple[Arrays, dict[str, str]]:
    """Every variable, and the type of element of those that have one."""
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        start = stream.read(4)
    if start in (b"CDF\x01", b"CDF\x02"):
        with netcdf_file(path, mmap=False) as file:
            found = {k: (v.data, getattr(v, "elem_type", b"")) for k, v in file.variables.items()}
    elif start == b"\x89HDF":
        with library("h5py", "Exodus in netCDF-4", "h5py").File(path, "r", locking=False) as file:
            found = {k: (v[...], v.attrs.get("elem_type", b"")) for k, v in file.items()}
    else:
        raise InputError("it is not classic netCDF or netCDF-4; `nccopy -k nc4` converts CDF-5")
    return {k: v[0] for k, v in found.items()}, {k: _text(v[1]) for k, v in found.items()}


def _text(value: Any) -> str:
    data = value.encode() if isinstance(value, str) else np.asarray(value).tobytes()
    return data.partition(b"\0")[0].decode(errors="replace").strip()


def _entries(arrays: Arrays, kind: str) -> Iterator[tuple[int, int, str]]:
    """The number in the file, the id and the name of each block or set of a kind."""
    stem = {"eb": "connect", "ss": "elem_ss", "ns": "node_ns", "els": "elem_els"}[kind]
    tags = arrays.get(f"{kind}_prop1", np.arange(sum(k.startswith(stem) for k in arrays)) + 1)
    tags = tags if len(set(tags)) == len(tags) else np.arange(len(tags)) + 1
    names = [_text(row) for row in arrays.get(f"{kind}_names", [])] + [""] * len(tags)
    return zip(range(1, len(tags) + 1), tags.tolist(), names, strict=False)


def _block(kind: str, nodes: NDArray, tag: int) -> Block:
    family = kind.rstrip("0123456789")
    if family == "SHELL":
        family = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], "quad")
    family = "triangle" if family.startswith("TRI") else ALIASES.get(family, family)
    return Block(shape_of(family), nodes, (tag,))


def _fields(arrays: Arrays, points: NDArray, blocks: list[Block], numbers: list[int]) -> Iterator:
    for k, name in enumerate(arrays.get("name_nod_var", []), 1):
        steps = arrays.get(f"vals_nod_var{k}")
        steps = arrays["vals_nod_var"][:, k - 1] if steps is None else steps
        if len(steps):
            yield _text(name), partial(Data, points, blocks, steps[-1], True)
    for k, name in enumerate(arrays.get("name_elem_var", []), 1):
        pairs: list[tuple[Block, Any]] = [
            (b, arrays.get(f"vals_elem_var{k}eb{n}", []))
            for b, n in zip(blocks, numbers, strict=True)
        ]
        if held := [(block, steps[-1]) for block, steps in pairs if len(steps)]:
            values = np.concatenate([values for _, values in held])
            yield _text(name), partial(Data, points, [block for block, _ in held], values, False)
