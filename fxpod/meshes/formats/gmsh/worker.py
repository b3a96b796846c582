"""The program that runs gmsh for `process`. It imports nothing of fxpod, and so no MPI.

Its arguments are a folder and a job in JSON. It leaves report.json and mesh.npz in the folder.
"""

import json
import math
import os
import sys
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

Job = dict[str, Any]
gmsh: Any = None

# The cells that fill a unit length, area or volume at size 1.
DENSITY = {1: 1.0, 2: 2.3, 3: 4.6}
# A CAD file's default size is the diagonal of its bounding box over this.
DIVISIONS = {1: 200, 2: 60, 3: 30}
TRIAL_CELLS = 1500
# The cells of an entity whose centres are tried for lying in another entity.
OVERLAP_SAMPLES = 300
NO_SIZE = 1e22


def load(job: Job) -> None:
    """Start the session with the job's file and sizes."""
    gmsh.initialize([], readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2 tags each element, but gmsh pools the tags of an entity's elements.
    gmsh.option.setNumber("Mesh.SwitchElementTags", job["tags_by_element"])
    if job["file"].endswith((".iges", ".igs")):  # IGES holds loose faces
        gmsh.option.setNumber("Geometry.OCCSewFaces", 1)
        gmsh.option.setNumber("Geometry.OCCMakeSolids", 1)
    if job["step"] == "estimate":  # the real run reports errors, and a trial must outlast them
        gmsh.option.setNumber("General.AbortOnError", 0)
    elif job["meshes_itself"]:
        gmsh.parser.setNumber("fxpod_meshing", [1])
    gmsh.logger.start()
    gmsh.merge(job["file"])
    gmsh.option.setNumber("General.NumThreads", 1)  # for the same mesh every time
    for dim in (1, 2, 3):
        gmsh.option.setNumber(f"Mesh.MaxNumThreads{dim}D", 1)
    if job["kind"] == "cad":
        prepare_cad(job["size"])
    elif job["size"]:
        set_size(job["size"] / gmsh.option.getNumber("Mesh.ScalingFactor"))


def raise_logged_error() -> None:
    """gmsh carries on after some errors, and a script can tell it to after all."""
    if message := gmsh.logger.getLastError():
        raise RuntimeError(message)


def dimension() -> int:
    """The highest dimension of the model's entities."""
    return max((dim for dim, _ in gmsh.model.getEntities()), default=0)


def diagonal() -> float:
    """The length of the diagonal of the model's bounding box."""
    box = gmsh.model.getBoundingBox(-1, -1)
    return math.dist(box[:3], box[3:])


def prepare_cad(size: float | None) -> None:
    """Join the parts that touch, and make each part and face a group with its original number."""
    dim = dimension()
    if dim == 0:
        return
    parts, faces = gmsh.model.getEntities(dim), gmsh.model.getEntities(dim - 1)
    pieces = [[entity] for entity in parts + faces]
    if len(parts) > 1:
        # Where gmsh removes the originals itself, its map of the pieces loses faces.
        pieces = gmsh.model.occ.fragment(parts, faces, removeObject=False, removeTool=False)[1]
        kept = {heir for heirs in pieces for heir in heirs}
        gmsh.model.occ.remove([each for each in parts + faces if each not in kept], recursive=True)
        gmsh.model.occ.synchronize()
    for (own, tag), heirs in zip(parts + faces, pieces, strict=True):
        gmsh.model.addPhysicalGroup(own, [heir for _, heir in heirs], tag)
    set_size(size or diagonal() / DIVISIONS[dim])


def set_size(size: float) -> None:
    """Make `size` the size everywhere but where the file grades to a finer one."""
    option = gmsh.option
    size /= option.getNumber("Mesh.MeshSizeFactor")
    option.setNumber("Mesh.MeshSizeMax", size)
    option.setNumber("Mesh.MeshSizeMin", min(size, option.getNumber("Mesh.MeshSizeMin")))
    points = gmsh.model.getEntities(0)
    sizes = gmsh.model.mesh.getSizes(points)
    graded = len(set(sizes)) > 1
    # A point with no size would get a tenth of the model's, and so prevent coarsening.
    loose = [point for point, own in zip(points, sizes, strict=True) if not (graded and own)]
    gmsh.model.mesh.setSize(loose, size)


def estimate_cells(limit: float) -> float:
    """Roughly how many cells the model would get. Spoils the session.

    gmsh reveals its size fields only while meshing, so this meshes with a floor under the size,
    records the sizes that were wanted, and lowers the floor until it can extrapolate.
    """
    dim, option = dimension(), gmsh.option
    least, most, factor = (option.getNumber(f"Mesh.MeshSize{k}") for k in ("Min", "Max", "Factor"))
    extends = option.getNumber("Mesh.MeshSizeExtendFromBoundary")
    for name, value in (("Min", 0), ("Max", NO_SIZE), ("Factor", 1)):
        option.setNumber(f"Mesh.MeshSize{name}", value)
    for name in ("RecombineAll", "SubdivisionAlgorithm", "Optimize", "OptimizeNetgen"):
        option.setNumber(f"Mesh.{name}", 0)
    option.setNumber("Mesh.ElementOrder", 1)
    option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
    wanted: dict[tuple[int, int], list[float]] = defaultdict(list)
    floor = diagonal() / 8

    def record(dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        size = max(min(max(size, least), most) * factor, 1e-60)
        wanted[dim, tag].append(size)
        return max(size, floor)

    def trial(dim: int) -> None:
        wanted.clear()
        gmsh.model.mesh.clear()
        gmsh.model.mesh.setSizeCallback(record)
        with suppress(Exception):  # a geometry may be too intricate for so coarse a mesh
            gmsh.model.mesh.generate(dim)

    # Sizes at points and transfinite counts reach the inside through the curves.
    trial(1)
    spacing, segments = {}, {}
    for curve in gmsh.model.getEntities(1):
        if (lengths := measures(*curve)).sum() > 1e-9 * floor:  # not a sphere's pole
            spacing[curve] = min(lengths.max(), max(wanted[curve], default=NO_SIZE))
            segments[curve] = len(lengths)
    parts = [part for part in gmsh.model.getEntities() if part[0] >= min(dim, 2)]
    rims = {part: [curve for curve in curves_of(part) if curve in spacing] for part in parts}
    estimate = sum(grid_cells(part[0], [segments[c] for c in rims[part]]) for part in parts)
    for _ in range(12):
        if estimate > limit:
            break
        trial(dim)
        estimate, cells, resolved = 0.0, 0, True
        # Surfaces count too: they are what is left when a coarse volume fails.
        for part in parts:
            sizes, volumes = np.sort(wanted[part] or [most * factor]), measures(*part)
            resolved &= bool(sizes[0] >= floor)
            if rims[part] and (extends or dim == 1):
                sizes = sizes.clip(max=max(spacing[curve] for curve in rims[part]))
            estimate += extrapolate(part[0], volumes, sizes, floor)
            cells += len(volumes)
        if resolved or cells > TRIAL_CELLS:
            break
        floor /= 2
    return estimate


def grid_cells(dim: int, segments: list[int]) -> float:
    """The cells of a grid with these counts along its edges, on which a floor has no effect."""
    if len(segments) != dim * 2 ** (dim - 1):
        return 0.0
    return math.factorial(dim) * math.prod(sorted(segments)[:: 2 ** (dim - 1)])


def extrapolate(dim: int, volumes: np.ndarray, sizes: np.ndarray, floor: float) -> float:
    """The cells that a trial mesh would have had with the sorted `sizes` and no floor."""
    sizes = sizes[len(sizes) // 10 :]  # the finest may stand for mere points of a graded field
    fewest, most = DENSITY[dim] * volumes.sum() / sizes[[-1, 0]] ** dim
    return float(np.clip(len(volumes) * np.mean(np.maximum(floor / sizes, 1) ** dim), fewest, most))


def curves_of(entity: tuple[int, int]) -> list[tuple[int, int]]:
    """The curves on an entity's boundary, or the curve itself."""
    entities = [entity]
    for _ in range(entity[0] - 1):
        entities = gmsh.model.getBoundary(entities, combined=False, oriented=False)
    return [(dim, abs(tag)) for dim, tag in entities]


def measures(dim: int, tag: int) -> np.ndarray:
    """The length, area or volume of each of an entity's elements."""
    elements = gmsh.model.mesh.getElements(dim, tag)[1]
    if not elements:
        return np.empty(0)
    measure = "maxEdge" if dim == 1 else "volume"
    return np.abs(gmsh.model.mesh.getElementQualities(np.concatenate(elements), measure))


def groups_of(dim: int, tag: int, job: Job) -> list[int]:
    """The physical tags of an entity."""
    if job["tags_by_element"]:
        return [abs(tag)] if tag else []
    if gmsh.model.getParent(dim, tag)[0] > dim:  # a cut between partitions
        return []
    return sorted({abs(int(group)) for group in gmsh.model.getPhysicalGroupsForEntity(dim, tag)})


def leftovers(job: Job) -> list[int]:
    """The entities in no group that overlap one in a group, or overlap such an entity."""
    dim, mesh = dimension(), gmsh.model.mesh
    tags = [tag for _, tag in gmsh.model.getEntities(dim)]
    grouped = {tag for tag in tags if groups_of(dim, tag, job)}
    if len(grouped) in (0, len(tags)):
        return []
    overlaps = defaultdict(set)
    for tag in tags:
        for kind in mesh.getElementTypes(dim, tag):
            centres = mesh.getBarycenters(kind, tag, False, True).reshape(-1, 3)
            for centre in centres[:: 1 + len(centres) // OVERLAP_SAMPLES]:
                with suppress(Exception):  # the centre of a curved cell may lie in none
                    for cell in mesh.getElementsByCoordinates(*centre, dim, True):
                        other = mesh.getElement(cell)[3]
                        overlaps[tag].add(other)
                        overlaps[other].add(tag)
    reached = set(grouped)
    while more := set().union(*(overlaps[tag] for tag in reached)) - reached:
        reached |= more
    return sorted(reached - grouped)


def export(job: Job, folder: Path) -> Job:
    """Save the session's mesh, and describe its blocks and names."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    numbers = numbers[order]
    # gmsh applies the factor as it saves.
    factor = 1 if job["kind"] == "mesh" else gmsh.option.getNumber("Mesh.ScalingFactor")
    arrays = {"points": factor * coordinates.reshape(-1, 3)[order]}
    top, left_out = dimension(), leftovers(job)
    blocks: list[tuple[str, list[int]]] = []
    for dim, tag in gmsh.model.getEntities():
        if dim == top and tag in left_out:
            continue
        kinds, cells, nodes = gmsh.model.mesh.getElements(dim, tag)
        if job["kind"] != "mesh" and dim == top and not len(kinds):
            raise RuntimeError(f"could not mesh the entity {tag} of dimension {dim}")
        for kind, own, flat in zip(kinds, cells, nodes, strict=True):
            element, _, _, count, *_ = gmsh.model.mesh.getElementProperties(kind)
            arrays[f"block{len(blocks)}"] = np.searchsorted(numbers, flat).reshape(-1, count)
            arrays[f"cells{len(blocks)}"] = own
            blocks.append((element, groups_of(dim, tag, job)))
    groups = {(d, g) for d, tag in gmsh.model.getEntities() for g in groups_of(d, tag, job)}
    views = export_views(arrays, numbers) if job["kind"] == "mesh" else []
    np.savez(folder / "mesh.npz", **arrays)
    names = [(*group, gmsh.model.getPhysicalName(*group)) for group in groups]
    return {"blocks": blocks, "names": names, "left_out": left_out, "views": views}


def export_views(arrays: dict[str, Any], nodes: np.ndarray) -> list[tuple[str, str]]:
    """Add each view's last step, by rows of points or numbers of cells; list names and kinds."""
    views: list[tuple[str, str]] = []
    for view in gmsh.view.getTags():
        last = int(gmsh.view.option.getNumber(view, "NbTimeStep")) - 1
        with suppress(Exception):  # a view need not belong to the mesh
            kind, numbers, values, _, _ = gmsh.view.getHomogeneousModelData(view, last)
            name = gmsh.view.option.getString(view, "Name")
            arrays[f"values{len(views)}"] = values.reshape(len(numbers), -1)
            arrays[f"rows{len(views)}"] = (
                np.searchsorted(nodes, numbers) if kind == "NodeData" else numbers
            )
            views.append((name, kind))
    return views


def work(job: Job, folder: Path) -> Job:
    """Do the job, and give the report."""
    load(job)
    dim = dimension()
    if job["step"] == "estimate":
        return {"estimate": estimate_cells(job["limit"]) if dim else 0}
    raise_logged_error()
    before = sum(map(len, gmsh.model.mesh.getElements(dim)[1]))
    if job["kind"] != "mesh" and not (job["meshes_itself"] and before):
        gmsh.model.mesh.generate(dim)
        raise_logged_error()
    if job["size"] and 0 < before == sum(map(len, gmsh.model.mesh.getElements(dim)[1])):
        raise RuntimeError("the script loads a finished mesh, so size cannot apply")
    skipped = [line for line in gmsh.logger.get() if line.startswith("Warning: Skipping")]
    return export(job, folder) | {"skipped": skipped[:1]}


def end_with(parent: int) -> None:
    """Do not outlive a parent that was killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=end_with, args=(os.getppid(),), daemon=True).start()
    output = Path(sys.argv[1])
    try:
        import gmsh  # type: ignore[no-redef]

        gmsh.isInitialized()  # fails if the module found no library
    except Exception as error:
        report: Job = {"missing": str(error)}
    else:
        try:
            report = work(json.loads(sys.argv[2]), output)
        except Exception as error:
            report = {"error": str(error) or "it failed without a message; is the memory full?"}
    (output / "report.json").write_text(json.dumps(report))
