"""Running gmsh in a child process.

The caller's own gmsh session, signal handlers and terminal stay as they are, and a crash of gmsh
becomes an error.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, listing, printable
from fxpod.meshes.formats.gmsh.staging import CAD_SUFFIXES, Stage, head, is_msh, msh_version
from fxpod.meshes.formats.reading import as_text, axisymmetric, numbering
from fxpod.meshes.formats.unread import FLUENT
from fxpod.meshes.formats.vtk_cells import shape_of
from fxpod.meshes.limits import MAX_CELLS, check_cell_count
from fxpod.meshes.raw import Block, Data, Numbers, RawMesh

GEOMETRY_SUFFIXES = (".geo", ".geo_unrolled", *CAD_SUFFIXES)
WORKER = Path(__file__).with_name("worker.py")
# With these, a gmsh that is linked to MPI would try to join the caller's job.
LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")
UNV_AXISYMMETRIC = {81, 82, 84, 85}
LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"


def read_gmsh(path: Path, size: float | None = None) -> RawMesh:
    """Read a .msh or .unv file, or mesh a script or a CAD file with cells of about `size`."""
    suffix = path.suffix.lower()
    kind = "mesh" if suffix in (".msh", ".unv") else "cad" if suffix in CAD_SUFFIXES else "script"
    if suffix == ".msh" and not is_msh(path):
        if re.match(r"\(\d+\s", head(path)):
            raise InputError(FLUENT)
        raise InputError(
            "it is not a gmsh mesh: it does not start with $MeshFormat. "
            "A gmsh script must be named .geo"
        )
    with tempfile.TemporaryDirectory(prefix="fxpod-") as name:
        stage = Stage(Path(name), resized=size is not None)
        job = {
            "file": str(stage.add(path, script=kind == "script")),
            "kind": kind,
            "size": size,
            "limit": MAX_CELLS,
            "meshes_itself": stage.meshes_itself and size is None,
            "tags_by_element": suffix == ".msh" and msh_version(path) < 3,
        }
        if kind != "mesh":
            # A process of its own, since trial meshes can leave gmsh unusable.
            estimate = _run({**job, "step": "estimate"}, stage.folder)
            growth = 4 ** min(stage.refinements, 50) if job["meshes_itself"] else 1
            cells = estimate.get("estimate", 0) * growth
            check_cell_count(cells, "use larger cells, and check the units")
        report = _run({**job, "step": "mesh"}, stage.folder)
        _check(report, stage)
        with np.load(stage.folder / "mesh.npz") as arrays:
            blocks = [_block(arrays[f"block{k}"], *b) for k, b in enumerate(report["blocks"])]
            names = {(dim, tag): text for dim, tag, text in report["names"]}
            mesh = RawMesh(arrays["points"], blocks, names)
            numbers = [arrays[f"cells{k}"] for k in range(len(blocks))] if report["views"] else []
            for k, (label, place) in enumerate(report["views"]):
                view = place, arrays[f"rows{k}"], arrays[f"values{k}"]
                mesh.fields[label] = partial(_view, mesh, numbers, *view)
    mesh.warnings.extend(f"gmsh: {printable(line[9:], 200)}" for line in report["skipped"])
    if suffix == ".unv" and (types := _unv_types(path) & UNV_AXISYMMETRIC):
        mesh.warnings.append(axisymmetric(f"elements of the type {min(types)}"))
    if kind == "cad" and (shared := [b.tags for b in blocks if b.dim == mesh.dim and b.tags[1:]]):
        mesh.warnings.append(
            f"the parts {listing(shared[0])} overlap. They are merged, and what they share is "
            "meshed once and is in each of their regions"
        )
    if report["left_out"]:
        entities = ("curves", "surfaces", "volumes")[mesh.dim - 1]
        mesh.warnings.append(
            f"left out the {entities} {listing(report['left_out'])}, which overlap others and are "
            "in no physical group. `Delete` in a Boolean operation removes its operands"
        )
    return mesh


def _run(job: dict[str, Any], folder: Path) -> dict[str, Any]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_PREFIXES)}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if search := environment.get("PYTHONPATH"):
        # The child starts in another folder.
        entries = (str(Path(entry).absolute()) for entry in search.split(os.pathsep))
        environment["PYTHONPATH"] = os.pathsep.join(entries)
    report = folder / "report.json"
    report.unlink(missing_ok=True)
    done = subprocess.run(
        [sys.executable, "-P", str(WORKER), str(folder), json.dumps(job)],
        cwd=folder,  # where the files land that gmsh writes unasked
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        check=False,
    )
    if done.returncode == 0 and report.exists():
        return json.loads(report.read_text())
    code = done.returncode
    ending = f"signal {-code}" if code < 0 else f"status {code}"
    last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    causes = "the file may be damaged, or the mesh too large for the memory"
    return {"error": f"crashed ({ending}); {causes}. {last}".strip()}


def _check(report: dict[str, Any], stage: Stage) -> None:
    if "missing" in report:
        raise InputError(
            f"reading it needs gmsh, which does not load ({printable(report['missing'], 300)}). "
            f"Install it with `pip install gmsh`, and its libraries with `apt install {LIBRARIES}`"
        )
    if "error" in report:
        message = report["error"]
        if missing := re.search(r"fxpod-missing-(\d+)", message):
            raise InputError(stage.missing[int(missing[1])])
        for copy, original in stage.originals.items():
            message = message.replace(str(copy), original.name)
        raise InputError(f"gmsh: {printable(message, 400)}")


def _view(mesh: RawMesh, numbers: list[Numbers], place: str, rows: Numbers, values: Array) -> Data:
    """The data of a view, which lists some of the nodes or cells, in any order."""
    if place == "NodeData":
        filled = np.full((len(mesh.points), values.shape[1]), np.nan)
        filled[rows] = values
        return Data(mesh.points, mesh.blocks, filled, True)
    if place != "ElementData":
        raise InputError(f"{printable(place)} is not supported; save NodeData or ElementData")
    held = [np.isin(own, rows) for own in numbers]
    blocks = [Block(b.shape, b.nodes[k]) for b, k in zip(mesh.blocks, held, strict=True) if k.any()]
    cells = numbering(rows, "element")(np.concatenate(numbers)[np.concatenate(held)])
    return Data(mesh.points, blocks, values[cells], False)


def _unv_types(path: Path) -> set[int]:
    """The types of element in a universal file: six numbers, or a beam's nine, then the nodes."""
    types = set()
    for body in re.findall(r"(?ms)^ +-1 *\n +2412 *\n(.*?)^ +-1 *$", as_text(path.read_bytes())):
        words, at = body.split(), 0
        while at + 5 < len(words):
            types.add(kind := int(words[at + 1]))
            at += 6 + 3 * (kind <= 32) + max(int(words[at + 5]), 0)
    return types


def _block(nodes: np.ndarray, element: str, tags: list[int]) -> Block:
    if element == "Tetrahedron 10":
        nodes = nodes[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]]
    return Block(shape_of(element), nodes, tuple(tags))
