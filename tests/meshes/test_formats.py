"""Each format gives the lengths, areas and volumes that its shape is known to have."""

import math
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from measures import boundary, curved_volume, measure, read, region, write

from fxpod.errors import InputError
from fxpod.meshes import compat, read_mesh
from fxpod.meshes.domain import region_cells
from support import ROOT, python, reference


@pytest.mark.parametrize(
    ("name", "volume", "side", "surface"),
    [
        ("disk", math.pi, "rim", 2 * math.pi),
        ("ellipse", 0.6 * math.pi, "rim", 5.1054),
        ("polygon", 2.59, "edges", 6.1633),
        ("ball", 4 / 3 * math.pi, "sphere", 4 * math.pi),
    ],
)
def test_our_shapes(name, volume, side, surface):
    domain = read_mesh(ROOT / "meshes" / f"{name}.geo")
    assert region(domain, name) == pytest.approx(volume, rel=0.01)
    assert boundary(domain, side) == pytest.approx(surface, rel=0.01)


@pytest.mark.parallel
def test_the_plate_is_the_same_on_any_number_of_ranks(comm):
    domain = read_mesh(ROOT / "meshes" / "plate.geo")
    assert region(domain, "copper") == pytest.approx(0.3)
    assert region(domain, "board") == pytest.approx(1.7 - 0.04 * math.pi, rel=1e-3)
    lengths = [boundary(domain, name) for name in ("left", "right", "edges", "hole")]
    assert lengths == pytest.approx([1, 1, 4, 0.4 * math.pi], rel=3e-3)
    with pytest.raises(InputError, match=r"did you mean 'copper'\? Known: copper, board"):
        region_cells(domain, "coper")

    alone = read_mesh(ROOT / "meshes" / "plate.geo", comm=MPI.COMM_SELF).mesh
    mesh = domain.mesh
    cells = alone.geometry.x[compat.geometry_dofmap(alone)]
    expected = cells[np.argsort(alone.topology.original_cell_index)]
    mine = mesh.geometry.x[compat.geometry_dofmap(mesh)]
    assert np.array_equal(mine, expected[mesh.topology.original_cell_index])
    assert abs(len(mine) - len(expected) / comm.size) < 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "dim", "cells", "boundaries"),
    [
        ("skfem_annulus", 2, 98, {"exter": 7, "inter": 8}),
        ("skfem_beams", 3, 851, {"fixed": 1}),
        ("skfem_ex28", 2, 1178, {}),
        ("skfem_mixedtriquad", 2, 16 + 2 * 36, {"boundary": 2}),
    ],
)
def test_other_peoples_meshes(name, dim, cells, boundaries):
    domain = read_mesh(reference(f"meshes/{name}.msh"))
    assert domain.mesh.geometry.dim == dim
    assert domain.mesh.topology.index_map(dim).size_global == cells
    assert domain.boundaries == boundaries


@pytest.mark.parallel
def test_unnamed_tags_cover_a_real_coast():
    domain = read_mesh(reference("meshes/thetis_north_sea.msh"))
    assert boundary(domain, 100) + boundary(domain, "200") == pytest.approx(measure(domain.mesh, 1))


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "factor"), [("tri", math.pi), ("sphere_tet", 4 / 3 * math.pi)])
def test_curved_cells_stay_curved(name, factor):
    mesh = read_mesh(reference(f"meshes/skfem_quadratic_{name}.msh")).mesh
    radius = mesh.comm.allreduce(np.linalg.norm(mesh.geometry.x, axis=1).max(), MPI.MAX)
    assert curved_volume(mesh) == pytest.approx(factor * radius**mesh.topology.dim, rel=5e-4)


# Two triangles of one entity, one of them given twice, in two groups; and a node that is unused.
OVERLAPPING = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "base"
2 1 "all"
2 2 "copper"
$EndPhysicalNames
$Nodes
6
1 0 0 5
2 2 0 5
3 2 1 5
40 0 2 5
50 9 9 9
60 -1 0 5
$EndNodes
$Elements
5
1 1 2 1 1 1 2
2 2 2 1 1 1 2 3
3 2 2 1 1 1 3 40
4 2 2 2 1 3 1 2
5 2 2 0 1 1 40 60
$EndElements
"""


@pytest.mark.parallel
def test_overlapping_groups_and_untagged_cells(comm, shared_path):
    domain = read_mesh(write(comm, shared_path / "a.msh", OVERLAPPING))
    assert domain.mesh.geometry.index_map().size_global == 5
    assert measure(domain.mesh, 2) == pytest.approx(4)
    assert (region(domain, "all"), region(domain, "copper")) == pytest.approx((3, 1))
    assert measure(domain.mesh, 2, domain.cell_tags.find(1)) == pytest.approx(2)
    assert boundary(domain, "base") == pytest.approx(2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_msh_file_from_another_editor(tmp_path, encoding):
    text = OVERLAPPING.replace("copper", "côté").strip().replace("\n", "\r\n")
    (tmp_path / "A.MSH").write_bytes(text.encode(encoding))
    assert region(read_mesh(tmp_path / "A.MSH"), "côté") == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", None, "no such file"),
        ("a.msh", "", "empty"),
        ("a.obj", "v 0 0 0", "Known: .geo"),
        ("a.msh", OVERLAPPING[:-30], "cut short"),
        ("a.msh", OVERLAPPING.replace("3 2 1 5", "3 3 0 5"), "degenerate"),
        ("a.geo", "x = 1;\nPoint(1) = {0, 0;", "'a.geo', line 2: syntax error"),
        ("a.xdmf", "<Xdmf>", "not well-formed"),
        ("a.vtu", "<VTKFile", "not a VTU file"),
        ("a.xml", "<html/>", "not a DOLFIN mesh"),
    ],
    ids=range(9),
)
def test_every_rank_hears_of_a_bad_file(comm, shared_path, capfd, name, text, message):
    path = shared_path / name if text is None else write(comm, shared_path / name, text)
    with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{message}"):
        read_mesh(path)
    assert capfd.readouterr().out == ""


def test_cad_parts_that_touch_are_joined(tmp_path):
    script = (
        "import gmsh; gmsh.initialize(); occ = gmsh.model.occ; occ.addBox(0, 0, 0, 1, 1, 1);"
        "occ.addBox(1, 0, 0, 1, 0.5, 0.5); occ.synchronize(); gmsh.write('a.step')"
    )
    python("-c", script, cwd=tmp_path)
    domain = read_mesh(tmp_path / "a.step")
    assert (region(domain, 1), region(domain, 2)) == pytest.approx((1, 0.25))
    assert measure(domain.mesh, 2) == pytest.approx(6 + 4 * 0.5)
    assert 3000 < domain.mesh.topology.index_map(3).size_global < 100_000


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "hexahedron"])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_of_dolfinx_with_its_tags(comm, shared_path, shape, encoding):
    if comm.rank == 0:
        dim = 3 if shape == "hexahedron" else 2
        create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
        mesh = create(MPI.COMM_SELF, *[2] * dim, getattr(dolfinx.mesh.CellType, shape))
        mesh.name = "any name"
        mesh.topology.create_connectivity(dim - 1, dim)
        style = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, shared_path / "a.xdmf", "w", style) as file:
            file.write_mesh(mesh)
            for d, reach in [(dim - 1, 0.1), (dim, 0.6)]:
                found = dolfinx.mesh.locate_entities(mesh, d, lambda x, r=reach: x[0] < r)
                tags = dolfinx.mesh.meshtags(mesh, d, np.sort(found), 5)
                tags.name = f"tags{d}"
                file.write_meshtags(tags, mesh.geometry)
    domain = read_mesh(shared_path / "a.xdmf")
    dim = domain.mesh.topology.dim
    assert measure(domain.mesh, dim - 1) == pytest.approx(2 * dim)
    assert (region(domain, 5), boundary(domain, 5)) == pytest.approx((0.5, 1))


MIXED = """<Xdmf><Domain><Grid Name="Grid"><Geometry GeometryType="XY">
<DataItem Dimensions="5 2">0 0 2 0 2 1 0 1 3 0</DataItem></Geometry><Topology TopologyType="Mixed">
<DataItem DataType="Int" Dimensions="13">2 2 0 1 5 0 1 2 3 4 1 4 2</DataItem></Topology>
<Attribute Name="gmsh:physical" Center="Cell">
<DataItem DataType="Int" Dimensions="3">3 0 8</DataItem></Attribute></Grid></Domain></Xdmf>"""


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_mixed_cells_from_meshio(tmp_path, capfd, name):
    meshio = pytest.importorskip("meshio")
    points = [[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [3, 0, 0], [2, 0, 0]]
    cells = [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[5, 4, 2]])]
    data = {"gmsh:geometrical": [[1], [1], [2]], "gmsh:physical": [[3], [0], [8]]}
    meshio.Mesh(points, cells, cell_data=data).write(tmp_path / "a.vtu")
    (tmp_path / "a.xdmf").write_text(MIXED)  # meshio needs h5py to write any XDMF
    capfd.readouterr()
    domain = read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")
    assert measure(domain.mesh, 1) == pytest.approx(6 + math.sqrt(2))
    assert (region(domain, 8), boundary(domain, 3)) == pytest.approx((0.5, 2))
    assert domain.cell_tags.values.tolist() == [8]


DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="0" x="0" y="0"/><vertex index="1" x="3" y="0"/>
<vertex index="3" x="0" y="1"/><vertex index="2" x="3" y="2"/></vertices><cells size="2">
<triangle index="0" v0="2" v1="0" v2="1"/><triangle index="1" v0="0" v1="2" v2="3"/>
</cells></mesh></dolfin>"""


def mesh_function(*values):
    entities = (f'<entity index="{k}" value="{value}"/>' for k, value in enumerate(values))
    return f"<dolfin><mesh_function>{''.join(entities)}</mesh_function></dolfin>"


@pytest.mark.parallel
@pytest.mark.parametrize(
    "facets",
    [
        mesh_function(9, 0, 9, 0, 0),  # numbered by their corners
        """<dolfin><mesh_function><mesh_value_collection dim="1">
        <value cell_index="0" local_entity="2" value="9"/>
        <value cell_index="1" local_entity="1" value="9"/>
        <value cell_index="1" local_entity="0" value="18446744073709551615"/>
        </mesh_value_collection></mesh_function></dolfin>""",
    ],
    ids=["by index", "by cell"],
)
def test_dolfin_xml_with_its_side_files(comm, shared_path, facets):
    write(comm, shared_path / "a_physical_region.xml", mesh_function(1, 2))
    write(comm, shared_path / "a_facet_region.xml", facets)
    domain = read_mesh(write(comm, shared_path / "a.xml", DOLFIN))
    assert [region(domain, 1), region(domain, 2), boundary(domain, 9)] == pytest.approx([3, 1.5, 4])


@pytest.mark.parallel
def test_a_sub_communicator(comm, shared_path):
    path = write(comm, shared_path / "a.xml", DOLFIN)
    comm.barrier()
    half = comm.Split(comm.rank % 2)
    mesh = read_mesh(path, comm=half).mesh
    assert (mesh.comm.size, measure(mesh, 2)) == (half.size, pytest.approx(4.5))
    half.Free()


@pytest.mark.parametrize("early", [False, True])
def test_dolfins_two_numberings_of_an_inner_surface(tmp_path, early):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    x, cells = mesh.geometry.x, np.sort(compat.geometry_dofmap(mesh)).tolist()
    lines = [f'<vertex index="{k}" x="{p[0]}" y="{p[1]}"/>' for k, p in enumerate(x)]
    lines += [
        f'<triangle index="{k}" v0="{a}" v1="{b}" v2="{c}"/>' for k, (a, b, c) in enumerate(cells)
    ]
    (tmp_path / "a.xml").write_text(f'<mesh celltype="triangle" dim="2">{"".join(lines)}</mesh>')
    edges = dict.fromkeys(edge for a, b, c in cells for edge in [(b, c), (a, c), (a, b)])
    tags = [9 * np.allclose(x[list(edge), 0], 0.5) for edge in (edges if early else sorted(edges))]
    (tmp_path / "a_facet_region.xml").write_text(mesh_function(*tags))
    assert boundary(read(tmp_path / "a.xml"), 9) == pytest.approx(1)
    (tmp_path / "a_facet_region.xml").write_text('<mesh_value_collection dim="2"/>')
    with pytest.raises(InputError, match="marks entities of dimension 2, not 1"):
        read_mesh(tmp_path / "a.xml")
