"""What meshio reads well: legacy VTK files, and the data in gmsh's files."""

import io
import re
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.reading import library
from fxpod.meshes.formats.vtk_cells import Grid, shape_of, viewed
from fxpod.meshes.raw import Block, RawMesh


def read_with_meshio(path: Path) -> RawMesh:
    """Read a .vtk or .msh file with its arrays."""
    meshio = library("meshio")
    reader = meshio.gmsh if path.suffix.lower() == ".msh" else meshio.vtk
    try:
        # Not meshio.read, which prints and exits on a bad file.
        with redirect_stderr(io.StringIO()) as warnings:
            mesh = reader.read(str(path))
    except Exception as error:
        cause = printable(error, 300) or type(error).__name__
        raise InputError(
            f"meshio cannot read it; it may be damaged or cut short ({cause})"
        ) from None
    if "cannot handle" in warnings.getvalue():
        raise InputError("it has cells of a type that is not supported")
    blocks = [Block(shape_of(cells.type), cells.data.astype(np.int64)) for cells in mesh.cells]
    declared = re.search(rb"\nCELL_TYPES\s+(\d+)", path.read_bytes())
    if declared and int(declared[1]) != sum(len(block.nodes) for block in blocks):
        raise InputError(f"it is cut short: it declares {int(declared[1])} cells")
    on_cells = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    return viewed(Grid(mesh.points.astype(np.float64), blocks, mesh.point_data, on_cells))
