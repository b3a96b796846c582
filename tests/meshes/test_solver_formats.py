"""The files of other solvers, with the groups that those solvers mean."""

import math

import h5py
import numpy as np
import pytest
from measures import boundary, curved_volume, measure, region, write
from scipy.io import netcdf_file

from fxpod.errors import InputError
from fxpod.meshes import read_mesh
from fxpod.meshes.clean import clean
from fxpod.meshes.formats import exodus
from fxpod.meshes.formats.abaqus import elements
from fxpod.meshes.read import read_raw
from fxpod.meshes.split import FACES
from support import python, reference

parallel = pytest.mark.parallel

# A half ball of radius 1 in curved cells, on a block of 4 by 4 by 1.
EXPORT = """
import gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ, model = gmsh.model.occ, gmsh.model
occ.fragment([(3, occ.addSphere(0, 0, 0, 1, angle1=0))], [(3, occ.addBox(-2, -2, -1, 4, 4, 1))])
occ.synchronize()
model.addPhysicalGroup(3, [1], 1, "dome")
model.addPhysicalGroup(3, [2], 2, "slab")
floor = model.getEntitiesInBoundingBox(-3, -3, -2, 3, 3, -0.9, 2)
model.addPhysicalGroup(2, [floor[0][1]], 3, "floor")
for name, value in [("MeshSizeFromCurvature", 12), ("ElementOrder", 2), ("MeshSizeMin", 0.5)]:
    gmsh.option.setNumber("Mesh." + name, value)
gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
model.mesh.generate(3)
for suffix in ("inp", "bdf", "unv", "vtk", "med"):
    try:
        gmsh.write("a." + suffix)
    except Exception:
        assert suffix == "med"  # which not every build of gmsh has
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    from mpi4py import MPI

    folder = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("exported"))
    if MPI.COMM_WORLD.rank == 0:
        python("-c", EXPORT, cwd=folder)
    MPI.COMM_WORLD.barrier()
    return folder


def present(path):
    if not path.exists():
        pytest.skip(f"this gmsh cannot write {path.suffix}")
    return path


@parallel
@pytest.mark.parametrize("suffix", ["inp", "bdf", "unv", "vtk", "med"])
def test_what_gmsh_exports(exported, suffix):
    domain = read_mesh(present(exported / f"a.{suffix}"))
    slab, floor = (2, 3) if suffix in ("bdf", "vtk") else ("slab", "floor")
    assert curved_volume(domain.mesh) == pytest.approx(16 + 2 / 3 * math.pi, rel=3e-4)
    assert (region(domain, slab), boundary(domain, floor)) == pytest.approx((16, 16), rel=1e-5)


@parallel
@pytest.mark.parametrize("suffix", ["inp", "bdf", "unv", "vtk", "med"])
def test_a_file_that_is_cut_short(comm, exported, shared_path, capfd, suffix):
    data, path = present(exported / f"a.{suffix}").read_bytes(), shared_path / f"a.{suffix}"
    if comm.rank == 0:
        path.write_bytes(data[: len(data) * 2 // 3])
    with pytest.raises(InputError, match=rf"a\.{suffix}: .*(cut short|does not have the 10 nodes)"):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "size", "regions", "boundaries"),
    [
        ("sfepy_abaqus_tet.inp", 2 / 3, {"MAT2": 1 / 4}, {"NS1": 2}),
        ("sfepy_cube.bdf", 26 / 27, {1: 26 / 27}, {}),
        ("sfepy_comsol_tri.mphtxt", 0.96, {1: 0.96}, {1: 0.6, 2: 1.6, 3: 1.6, 4: 0.6}),
        ("sfepy_matrix_fiber_rand.vtk", 0.05, {}, {}),
        ("festim_salome.med", 20000, {"left_volume": 10000}, {"right_boundary": 100}),
        ("exodusii_noh.exo", 10, {1: 5, 2: 5}, {10: 1, 30: 10}),
    ],
)
def test_other_peoples_files(name, size, regions, boundaries):
    domain = read_mesh(reference(f"meshes/{name}"))
    assert measure(domain.mesh, domain.mesh.topology.dim) == pytest.approx(size, rel=1e-5)
    assert {key: region(domain, key) for key in regions} == pytest.approx(regions, rel=1e-5)
    assert {key: boundary(domain, key) for key in boundaries} == pytest.approx(boundaries, rel=1e-5)


@pytest.mark.parametrize("sides", [exodus.SIDES, elements.SIDES], ids=["Exodus", "Abaqus"])
def test_the_numbered_sides_are_the_faces(sides):
    for shape, words in sides.items():
        numbered = sorted(sorted(int(k) - 1 for k in word) for word in words.split())
        assert numbered == sorted(map(sorted, FACES[shape]))


BRICK = [(x, y, z) for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]]
NODES = "\n".join(f"{10 + k}, {x}., {y}., {z}." for k, (x, y, z) in enumerate(BRICK))
ASSEMBLY = f"""*Heading
** as CAE writes it
*Part, name=Brick
*Node
{NODES}
*Element, type=DC3D8
7, 10, 11, 12, 13,
14, 15, 16, 17
*Elset, elset=Body, generate
7, 7, 1
*Solid Section, elset=BODY, material="Cast iron"
,
*End Part
*Assembly, name=Assembly
*Instance, name=A-1, part=Brick
*End Instance
*Instance, name=B-1,
 part=brick
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Node
1, 9., 9., 9.
*Elset, elset=_Hot_S4, internal, instance=B-1
7,
*Surface, type=ELEMENT, name=Hot
_Hot_S4, S4
A-1.7, S1
*Surface, name=Skin
A-1.Body,
*Nset, nset=Top, instance=A-1
14, 15, 16, 17
*End Assembly
"""


@parallel
def test_an_abaqus_assembly(comm, shared_path):
    write(comm, shared_path / "parts.inp", ASSEMBLY)
    domain = read_mesh(write(comm, shared_path / "a.inp", "*INCLUDE, INPUT=parts.inp"))
    sizes = {name: region(domain, name) for name in domain.regions}
    assert sizes == pytest.approx({"Body": 12, "A-1.Body": 6, "B-1.Body": 6, "Cast iron": 12})
    sizes = {name: boundary(domain, name) for name in domain.boundaries}
    assert sizes == pytest.approx({"Hot": 6 + 2, "Skin": 22, "Top": 2})
    corners = {tuple(x) for x in comm.allreduce(domain.mesh.geometry.x.round(9).tolist())}
    assert corners == {*BRICK, *((5 - y, x, z) for x, y, z in BRICK)}


@parallel
def test_a_tie_is_not_passed_over(comm, shared_path):
    with pytest.warns(UserWarning, match=r"\*TIE is not read"):
        read_mesh(write(comm, shared_path / "a.inp", ASSEMBLY + "*Tie, name=t\nHot, Skin"))


BULK = """SOL 153
CEND
BEGIN BULK
$HMNAME PROP                   4"sheet" 4
CORD2C         5              1.      0.      0.      1.      0.      1.
              2.      0.      0.
GRID           1             0.0     0.0      0.
GRID*                  2                           10.-1             0.0*A
*A                   0.0
GRID,3,5,2.D0,90.,0.
grid\t4\t\t0.\t.2+1\t0.
CQUAD4,1,4,1,2,3,4,30.,0.1
CBAR,2,9,1,4,0.,0.,1.
ENDDATA
"""


@parallel
def test_nastran_fields_and_coordinate_systems(comm, shared_path):
    domain = read_mesh(write(comm, shared_path / "a.bdf", BULK))
    assert domain.mesh.geometry.dim == 2
    assert (region(domain, "sheet"), boundary(domain, 9)) == pytest.approx((2, 2))


COMSOL = """0 1
2 # number of tags
5 mesh1
10 mesh1_sel1
2
3 obj
3 obj
0 0 1
4 Mesh # class
HEAD
0 0
2 0
0 1
2 1
2 # number of element types
3 edg # type name
2
2
0 2
0 1
2 # number of geometric entity indices
0
1
4 quad
4
1
0 1 2 3
1
1
0 0 1
9 Selection # class
0
8 Inlet #1 # Label
5 mesh1
1 # Dimension
1
1
"""
HEADS = [
    "4 # version\n2\n4\n0 # lowest mesh vertex index",
    "8\n2\n0\n4",
    "8\n2\n1\n3\n4 4 1\n1\n0\n4 # number of mesh vertices",
]


@parallel
@pytest.mark.parametrize("head", HEADS, ids=["4", "8", "8 with a model"])
def test_comsol_numbers_and_selections(comm, shared_path, head):
    domain = read_mesh(write(comm, shared_path / "a.mphtxt", COMSOL.replace("HEAD", head)))
    sizes = [region(domain, 1), *(boundary(domain, key) for key in (1, 2, "Inlet #1"))]
    assert sizes == pytest.approx([2, 1, 2, 2])


def write_exodus(path, classic):
    def text(*names):
        return np.array([list(name.ljust(33, "\0")) for name in names], dtype="S1")

    arrays = {"coord": np.array(BRICK, dtype=float).T, "connect1": [range(1, 9)], "eb_prop1": [5]}
    arrays |= {"ss_prop1": [1, 2], "elem_ss1": [1], "side_ss1": [2], "elem_ss2": [1, 1]}
    arrays |= {"side_ss2": [1, 5], "ns_prop1": [1], "node_ns1": [5, 6, 7, 8]}
    arrays |= {"eb_names": text("steel"), "ss_names": text("east", "")}
    with netcdf_file(path, "w") if classic else h5py.File(path, "w") as file:
        for name, values in arrays.items():
            values = np.asarray(values, dtype=None if hasattr(values, "dtype") else np.int32)
            if classic:
                axes = [f"{name}{k}" for k in range(values.ndim)]
                for axis, length in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, length)
                file.createVariable(name, values.dtype, axes)[:] = values
            else:
                file[name] = values
        if classic:
            file.variables["connect1"].elem_type = "HEX8"
        else:
            file["connect1"].attrs["elem_type"] = np.bytes_("HEX8")


@parallel
@pytest.mark.parametrize("classic", [True, False])
def test_exodus_blocks_and_sets(comm, shared_path, classic):
    if comm.rank == 0:
        write_exodus(shared_path / "a.e", classic)
        (shared_path / "b.e").write_bytes((shared_path / "a.e").read_bytes()[:-200])
    domain = read_mesh(shared_path / "a.e")
    sizes = [region(domain, "steel"), *(boundary(domain, k) for k in ("east", 2, "nodelist_1"))]
    assert sizes == pytest.approx([6, 6, 3 + 2, 2])
    with pytest.raises(InputError, match=r"b\.e: .*damaged or cut short"):
        read_mesh(shared_path / "b.e")


LEGACY = """# vtk DataFile Version 2.0
a square
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 4 double
0 0 0 1 0 0 1 1 0 0 1 0
CELLS 2 8
3 0 1 2 3 0 2 3
CELL_TYPES 2
5"""
DAMAGED = [
    ("inp", ASSEMBLY[:200], "line 3: the .PART has no end"),
    ("inp", ASSEMBLY.replace("16, 17\n*Elset", "16, 99\n*Elset"), "the node 99"),
    ("inp", ASSEMBLY.replace("11, 1.", "11, x"), "NODE on line 4: .*'X'"),
    ("inp", ASSEMBLY.replace("DC3D8", "U1"), "type 'U1'"),
    ("inp", ASSEMBLY + "*NGEN\n1, 5", "NGEN on line .*not supported"),
    ("inp", f"*Node\n{NODES}\n*Element, type=C3D4\n1, 10, 11, 12, 14", "cut short.*4 nodes"),
    ("inp", "*Include, input=a.inp", "includes itself"),
    ("bdf", BULK.replace("ENDDATA", ""), "cut short"),
    ("bdf", BULK.replace("1,2,3,4,30", "1,2,3,8,30"), "the grid point 8"),
    ("bdf", BULK.replace("GRID,3,5", "GRID,3,6"), "coordinate system 6"),
    ("bdf", BULK.replace("90.", "9O."), "GRID on line 10"),
    ("mphtxt", COMSOL.replace("HEAD", HEADS[0])[:150], "cut short"),
    ("mphtxt", COMSOL.replace("HEAD", HEADS[0]).replace("2 1\n", "2 l\n"), "from line 14"),
    ("mphtxt", "0 1\n5 Geom2", "no COMSOL mesh"),
    ("vtk", LEGACY, "cut short: it declares 2 cells"),
    ("exo", "text", "not classic netCDF"),
    ("med", "text", "damaged"),
]


@pytest.mark.parametrize(("suffix", "text", "message"), DAMAGED, ids=[d[2] for d in DAMAGED])
def test_a_damaged_file_names_its_fault(tmp_path, suffix, text, message):
    (tmp_path / f"a.{suffix}").write_text(text)
    with pytest.raises(InputError, match=rf"a\.{suffix}: .*{message}"):
        read_mesh(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("suffix", "text"), [("inp", ASSEMBLY), ("bdf", BULK)], ids=["inp", "bdf"])
def test_a_deck_from_another_editor(tmp_path, suffix, text, encoding):
    text = text.replace("sheet", "tôle").replace("Cast iron", "tôle").replace("\n", "\r\n")
    (tmp_path / f"a.{suffix}").write_bytes(text.encode(encoding))
    assert "tôle" in clean(read_raw(tmp_path / f"a.{suffix}")).regions


def test_a_comsol_label_loses_its_padding(tmp_path):
    text = COMSOL.replace("HEAD", HEADS[0]).replace("8 Inlet #1", "8 Kühler\0\0")
    (tmp_path / "a.mphtxt").write_text(text, encoding="utf-8")
    assert boundary(read_mesh(tmp_path / "a.mphtxt"), "Kühler") == pytest.approx(2)
