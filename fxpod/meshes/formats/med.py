"""Reading Salome's MED files.

gmsh drops their groups of nodes, and meshio fails on a family that is in no group.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, library, listing, printable
from fxpod.meshes.formats.reading import ONE_PIECE, as_text, not_joined
from fxpod.meshes.formats.sets import Sets
from fxpod.meshes.formats.vtk_cells import symmetric_order
from fxpod.meshes.raw import Block, Data, RawMesh

SHAPES = {
    name: shape
    for shape, names in {
        "point": "PO1",
        "interval": "SE2 SE3 SE4",
        "triangle": "TR3 TR6 TR7",
        "quadrilateral": "QU4 QU8 QU9",
        "tetrahedron": "TE4 T10",
        "pyramid": "PY5 P13",
        "prism": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for name in names.split()
}
CURVILINEAR = {1: "cylindrical", 2: "spherical"}
WHOLE = "MED_NO_PROFILE_INTERNAL"


def read_med(path: Path) -> RawMesh:
    """Read the mesh, its groups of cells and nodes, and its fields at the last time."""
    with library("h5py", "MED", "h5py").File(path, "r", locking=False) as file:
        meshes = list(file.get("ENS_MAA", []))
        if len(meshes) != 1:
            raise InputError(f"it must hold one mesh, but holds {listing(meshes) or 'none'}")
        mesh = file["ENS_MAA"][meshes[0]]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        if mesh.attrs.get("TYP"):
            raise InputError("it holds a structured grid; export it as an unstructured mesh")
        if axes := CURVILINEAR.get(mesh.attrs.get("REP")):
            raise InputError(
                f"its axes are {axes}; save it with Cartesian ones (cartesianize, in MEDCoupling)"
            )
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        points = _columns(step["NOE/COO"], step["NOE/COO"].attrs["NBR"]).astype(np.float64)
        blocks, of_cells = {}, []
        for kind, cells in step["MAI"].items():
            if kind not in SHAPES:
                raise InputError(f"cells of the type '{printable(kind)}' are not supported")
            nodes = _columns(cells["NOD"], cells["NOD"].attrs["NBR"]).astype(np.int64) - 1
            blocks[kind] = Block(SHAPES[kind], nodes)
            of_cells.append(cells["FAM"][...] if "FAM" in cells else np.zeros(len(nodes)))
        sets = Sets(
            RawMesh(points, list(blocks.values()), warnings=[*_passed_over(file, meshes[0])])
        )
        for name, numbers in _groups(families.get("ELEME", {})).items():
            sets.add_cells(name, np.flatnonzero(np.isin(np.concatenate(of_cells), numbers)))
        for name, numbers in _groups(families.get("NOEUD", {})).items():
            sets.add_nodes(name, np.flatnonzero(np.isin(step["NOE"].get("FAM", []), numbers)))
        names = list(file.get("CHA", []))
    fields = {name: partial(_field, path, name, points, blocks) for name in names}
    return replace(sets.mesh(), fields=dict(fields))


def _passed_over(file: Any, name: str) -> Iterator[str]:
    mesh = file["ENS_MAA"][name]
    if sum("NOE/COO" in step for step in mesh.values()) > 1:
        yield "its mesh changes with time; the first is read"
    if mesh.get("JNT") or file.get(f"JNT/{name}"):
        yield f"{ONE_PIECE}: it has joints with others"
    if mesh.get("EQS") or file.get(f"EQS/{name}"):
        yield from not_joined(["its list of equivalences"])


def _columns(values: Any, rows: int) -> NDArray:
    return values[...].reshape(rows, -1, order="F")


def _groups(families: Any) -> dict[str, list[int]]:
    """The families that make up each group."""
    groups = defaultdict(list)
    for family in sorted(families.values(), key=lambda family: abs(family.attrs["NUM"])):
        for row in family["GRO/NOM"][...] if "GRO" in family else []:
            groups[as_text(row.tobytes().partition(b"\0")[0]).strip()].append(family.attrs["NUM"])
    return groups


def _field(path: Path, name: str, points: NDArray, blocks: dict[str, Block]) -> Data:
    with library("h5py", "MED", "h5py").File(path, "r", locking=False) as file:
        steps = file["CHA"][name]
        parts = {kind: part.get(WHOLE) for kind, part in steps[max(steps)].items()}
        if any(part is None or part.attrs["NGA"] != 1 for part in parts.values()):
            raise InputError(f"'{printable(name)}' must have one value at every node or cell")
        values = {kind: _columns(part["CO"], part.attrs["NBR"]) for kind, part in parts.items()}
        labels = bytes(steps.attrs.get("NOM", b"")).decode("latin-1")
    if any(part.shape[1] == 6 for part in values.values()):
        order = symmetric_order([labels[k : k + 16] for k in range(0, 96, 16)])
        if order is None:
            raise InputError(
                f"the order of the six components of '{printable(name)}' is not known; "
                "end their names in XX, YY, ZZ, XY, XZ and YZ"
            )
        values = {kind: part[:, order] for kind, part in values.items()}
    if "NOE" in values:
        return Data(points, list(blocks.values()), values["NOE"], True)
    held = [blocks[kind.partition(".")[2]] for kind in values]
    return Data(points, held, np.concatenate(list(values.values())), False)
