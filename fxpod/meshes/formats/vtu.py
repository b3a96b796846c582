"""Reading VTK's unstructured grids through meshio."""

import io
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from fxpod.errors import InputError, printable
from fxpod.meshes.formats.libraries import library
from fxpod.meshes.formats.vtk_cells import shape_of, tag_array, tagged_blocks
from fxpod.meshes.raw import Block, RawMesh


def read_vtu(path: Path) -> RawMesh:
    """Read a .vtu file, with tags from an array of whole numbers on its cells."""
    meshio = library("meshio")
    try:
        # Not meshio.read, which prints and exits on a bad file.
        with redirect_stderr(io.StringIO()) as warnings:
            mesh = meshio.vtu.read(str(path))
    except Exception as error:
        cause = printable(error.__context__ or error, 300) or type(error).__name__
        raise InputError(f"it is not a VTU file that meshio can read: {cause}") from None
    if "cannot handle" in warnings.getvalue():
        raise InputError("it has cells of a type that is not supported")
    name = tag_array(
        name
        for name, parts in mesh.cell_data.items()
        if all(part.dtype.kind in "iu" and part.size == len(part) for part in parts)
    )
    # Files made for viewing repeat nodes, per cell or per rank, which would cut the domain apart.
    points = np.asarray(mesh.points, dtype=np.float64)
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    merged = first[same.ravel()]
    blocks: list[Block] = []
    for k, cells in enumerate(mesh.cells):
        shape = shape_of(cells.type)
        if cells.data.min() < 0 or cells.data.max() >= len(points):
            raise InputError("a cell refers to a node that does not exist")
        tags = None if name is None else mesh.cell_data[name][k].ravel()
        blocks += tagged_blocks(shape, merged[cells.data], tags, name)
    return RawMesh(points, blocks)
