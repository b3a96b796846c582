"""Reading a mesh from a file of any supported format."""

import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from fxpod.arrays import positive
from fxpod.errors import InputError, listing, printable
from fxpod.meshes.clean import clean
from fxpod.meshes.distribute import distribute
from fxpod.meshes.domain import Domain
from fxpod.meshes.formats.dolfin_xml import read_dolfin_xml
from fxpod.meshes.formats.gmsh_process import GEOMETRY_SUFFIXES, read_gmsh
from fxpod.meshes.formats.vtu import read_vtu
from fxpod.meshes.formats.xdmf import read_xdmf
from fxpod.meshes.raw import RawMesh
from fxpod.parallel.failure import together

READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_gmsh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtu": read_vtu,
    ".xml": read_dolfin_xml,
    ".xml.gz": read_dolfin_xml,
}


def read_mesh(
    path: str | os.PathLike[str], *, size: float | None = None, comm: MPI.Comm | None = None
) -> Domain:
    """Read a mesh, or mesh a geometry, with its regions and boundaries. Collective.

    Rank 0 reads the file, so the mesh does not depend on the number of ranks. A .geo file is a
    program: read only those that you trust.

    Args:
        path: A geometry (.geo, STEP, BREP, IGES) or a mesh (.msh, .xdmf, .vtu, DOLFIN .xml).
        size: The target cell size for a geometry. Finer grading in a .geo file is kept.
        comm: The ranks that hold the mesh; by default all.

    Raises:
        InputError: On all ranks, with the file's name and the cause.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    name, whole = printable(path, 400), None
    with together(comm, f"{name}: cannot be read as a mesh"):
        if comm.rank == 0:
            try:
                whole = clean(_read(Path(path), size))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    return distribute(whole, comm)


def _read(path: Path, size: float | None) -> RawMesh:
    size = None if size is None else positive(size, "size")
    if not path.is_file():
        raise InputError("it is not a file" if path.exists() else "there is no such file")
    if path.stat().st_size == 0:
        raise InputError("the file is empty")
    name = path.name.lower()
    if name.endswith(GEOMETRY_SUFFIXES):
        return read_gmsh(path, size)
    for suffix, reader in READERS.items():
        if name.endswith(suffix):
            if size is not None:
                raise InputError("it is a finished mesh, so size cannot apply; leave size out")
            return reader(path)
    raise InputError(f"unknown mesh format. Known: {listing([*GEOMETRY_SUFFIXES, *READERS])}")
