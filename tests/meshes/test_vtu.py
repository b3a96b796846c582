"""VTK's XML files in each of their encodings, and tags in a second file."""

import base64
import zlib

import dolfinx
import meshio
import numpy as np
import pytest
from measures import boundary, measure, region, write

from fxpod.errors import InputError
from fxpod.meshes import read_mesh

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


def vtu(form, compressed):
    """Two squares side by side, a piece each, as VTK writes them."""
    appended = []

    def array(name, values, kind, components=1):
        data = np.asarray(values, dtype=kind.lower()).tobytes()
        blocks = [zlib.compress(data[k : k + 40]) for k in range(0, len(data), 40)]
        header = [len(blocks), 40, len(data) % 40, *map(len, blocks)] if compressed else [len(data)]
        parts = [np.uint64(header).tobytes(), b"".join(blocks) if compressed else data]
        encoded = b"".join(parts if form == "raw" else map(base64.b64encode, parts))
        start = f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}" format='
        if form == "binary":
            return f'{start}"binary">\n {encoded.decode()}\n</DataArray>'
        appended.append(encoded)
        return f'{start}"appended" offset="{sum(map(len, appended[:-1]))}   "/>'

    pieces = [
        f'<Piece NumberOfPoints="4" NumberOfCells="1"><CellData>{array("tag", [k], "Int32")}'
        f"</CellData><Points>{array('x', np.add(POINTS, [k, 0, 0]), 'Float32', 3)}</Points><Cells>"
        f"{array('connectivity', range(4), 'Int64')}{array('offsets', [4], 'Int64')}"
        f"{array('types', [9], 'UInt8')}</Cells></Piece>"
        for k in (0, 1)
    ]
    compressor = 'compressor="vtkZLibDataCompressor"' * compressed
    head = (
        f'<VTKFile type="UnstructuredGrid" header_type="UInt64" {compressor}><UnstructuredGrid>'
        f"<FieldData>{array('empty', [], 'Int8')}</FieldData>{''.join(pieces)}</UnstructuredGrid>"
    )
    tail = f'<AppendedData encoding="{form}">\n _'.encode() + b"".join(appended)
    return head.encode() + (tail + b"\n</AppendedData>") * bool(appended) + b"</VTKFile>"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("form", ["binary", "base64", "raw"])
def test_all_pieces_are_joined(comm, shared_path, form, compressed):
    if comm.rank == 0:
        (shared_path / "a.vtu").write_bytes(vtu(form, compressed))
        (shared_path / "b.vtu").write_bytes(vtu(form, compressed)[:-120])
    domain = read_mesh(shared_path / "a.vtu")
    assert [region(domain, 0), region(domain, 1), measure(domain.mesh, 1)] == [1, 1, 6]
    with pytest.raises(InputError, match=r"b\.vtu: .*(cut short|not a VTU file)"):
        read_mesh(shared_path / "b.vtu")


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_what_dolfinx_writes(comm, shared_path, shape):
    dim = 3 if shape.endswith("hedron") else 2
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh = create(comm, *[3] * dim, getattr(dolfinx.mesh.CellType, shape))
    with dolfinx.io.VTKFile(comm, shared_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    comm.barrier()
    for path in (shared_path / "a.pvd", next(shared_path.glob("*.pvtu"))):
        read = read_mesh(path).mesh
        assert (measure(read, dim), measure(read, dim - 1)) == pytest.approx((1, 2 * dim))
    if comm.rank == 0:
        next(shared_path.glob("*.vtu")).unlink()
    with pytest.raises(InputError, match=r"its piece .*vtu is missing"):
        read_mesh(path)


def pair(comm, folder, suffix, points, lines, tags):
    if comm.rank == 0:
        meshio.Mesh(POINTS * [2000, 1000, 0], {"quad": [range(4)]}).write(folder / "a.xdmf")
        meshio.Mesh(points, {"line": lines}, cell_data={"f": [tags]}).write(folder / f"b.{suffix}")
    return read_mesh(folder / "a.xdmf", facets=folder / f"b.{suffix}", scale=0.001)


@pytest.mark.parallel
@pytest.mark.parametrize(("suffix", "tags"), [("xdmf", [7, 8]), ("vtu", [7.0, 8.0])])
def test_facets_in_a_second_file_with_its_own_numbering(comm, shared_path, suffix, tags):
    points = (POINTS * [2000, 1000, 0])[[3, 0, 1]]
    domain = pair(comm, shared_path, suffix, points, [[0, 1], [2, 1]], tags)
    assert [measure(domain.mesh, 2), boundary(domain, 7), boundary(domain, 8)] == [2, 1, 2]


@pytest.mark.parametrize(
    ("factor", "line", "tag", "message"),
    [
        (1, [0, 1], 7, r"another mesh: this one has no node at \(2, 0, 0\)"),
        (1000, [1, 3], 7, "none of its cells is a facet"),
        (1000, [0, 1], 0.5, "holds no tags"),
    ],
)
def test_facets_that_do_not_fit(comm, shared_path, factor, line, tag, message):
    with pytest.raises(InputError, match=rf"b\.xdmf: .*{message}"):
        pair(comm, shared_path, "xdmf", POINTS * [2, 1, 0] * factor, [line], [tag])


@pytest.mark.parallel
def test_facets_that_dolfinx_wrote_without_their_mesh(comm, shared_path):
    mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
    mesh.topology.create_connectivity(1, 2)
    left = dolfinx.mesh.locate_entities(mesh, 1, lambda x: (x[0] < 0.1) & (x[1] < 0.6))
    with dolfinx.io.XDMFFile(comm, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(comm, shared_path / "b.xdmf", "w") as file:
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, np.sort(left), 3), mesh.geometry)
    comm.barrier()
    assert boundary(read_mesh(shared_path / "a.xdmf", facets=shared_path / "b.xdmf"), 3) == 0.5


@pytest.mark.parametrize("scale", [0, -1, "mm"])
def test_a_bad_scale_is_refused(comm, shared_path, scale):
    with pytest.raises(InputError, match="scale must be a positive number"):
        read_mesh(write(comm, shared_path / "a.vtu", "x"), scale=scale)
