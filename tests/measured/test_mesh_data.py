"""The arrays of mesh files: which one is meant, on which cells, and in which order."""

import basix.ufl
import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from measures import read

from fxpod import read_field
from fxpod.errors import InputError

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
X = [[0.2], [0.1]]
TENSOR = np.array([[11.0, 12, 13], [12, 22, 23], [13, 23, 33]])


def written(path, x=0, **data):
    options = {"binary": False} if path.suffix == ".vtu" else {}
    meshio.Mesh(np.add(SQUARE, [x, 0, 0]), {"quad": [range(4)]}, **data).write(path, **options)
    return path


def collection(folder, *steps):
    entries = "".join(f'<DataSet timestep="{t}" file="{file.name}"/>' for t, file in steps)
    text = f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>'
    (folder / "a.pvd").write_text(text)
    return folder / "a.pvd"


@pytest.mark.parametrize("name", ["stage", "voltage", "material_conductivity", "regional_head"])
def test_a_name_that_only_looks_like_tags(tmp_path, name):
    path = written(tmp_path / "a.vtu", cell_data={name: [[400]], "porosity": [[0.3]]})
    with pytest.raises(InputError, match=f"choose one with value: {name}, porosity"):
        read_field(path)


@pytest.mark.parametrize("name", ["MaterialIDs", "cell_tags", "CellEntityIds", "medit:ref"])
def test_tags_need_no_choice(tmp_path, name):
    assert read_field(written(tmp_path / "a.vtu", cell_data={name: [[4]], "k": [[0.3]]}))(X) == 0.3


@pytest.mark.parametrize("suffix", ["xdmf", "pvd"])
@pytest.mark.parametrize("symmetry", [None, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_tensors_that_dolfinx_pads(comm, tmp_path, dim, symmetry, suffix):
    create = dolfinx.mesh.create_unit_cube if dim == 3 else dolfinx.mesh.create_unit_square
    mesh, tensor = create(comm, *[1] * dim), TENSOR[:dim, :dim].ravel()
    element = basix.ufl.element("P", mesh.basix_cell(), 1, shape=(dim, dim), symmetry=symmetry)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name="K")
    u.interpolate(lambda x: np.outer(tensor, 1 + x[0]))
    writer = dolfinx.io.XDMFFile if suffix == "xdmf" else dolfinx.io.VTKFile
    with writer(comm, tmp_path / f"a.{suffix}", "w") as file:
        file.write_mesh(mesh)
        file.write_function(u)
    assert read_field(tmp_path / f"a.{suffix}")(X).ravel() == pytest.approx(1.2 * tensor)


def test_the_names_of_a_tensors_components(tmp_path):
    names = ["XX", "YY", "XY", "ZZ", "XZ", "YZ"]
    data = {"cell_data": {"K": [[[11.0, 22, 12, 33, 13, 23]]]}}
    path = written(tmp_path / "a.vtu", **data)
    labels = " ".join(f'ComponentName{k}="{name}"' for k, name in enumerate(names))
    path.write_text(path.read_text().replace('Name="K"', f'Name="K" {labels}'))
    assert read_field(path)(X).ravel().tolist() == [11, 12, 12, 22]
    path = written(tmp_path / "a.med", **data)
    with pytest.raises(InputError, match="order of the six components of 'K' is not known"):
        read_field(path)
    with h5py.File(path, "a") as file:
        file["CHA/K"].attrs["NOM"] = np.bytes_("".join(f"SI{name:14}" for name in names))
    assert read_field(path)(X).ravel().tolist() == [11, 12, 12, 22]


@pytest.mark.parallel
def test_two_functions_at_one_time_with_ghost_cells(comm, shared_path):
    mesh = dolfinx.mesh.create_unit_square(comm, 6, 6)
    with dolfinx.io.VTKFile(comm, shared_path / "a.pvd", "w") as file:
        for name, element, value in [("k", ("DG", 0), 1), ("k", ("DG", 0), 5), ("u", ("P", 1), 7)]:
            u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
            u.x.array[: u.function_space.dofmap.index_map.size_local] = value  # and no ghost's
            file.write_function(u)
    comm.barrier()
    x = np.random.default_rng(0).random((2, 300))
    assert (
        pytest.approx(np.tile([5, 7], (300, 1)))
        == read_field(shared_path / "a.pvd", ["k", "u"])(x).T
    )


def test_ghost_cells_and_the_latest_time(tmp_path):
    points = np.vstack([SQUARE, [[2, 0, 0], [2, 1, 0]]])
    data = {"k": [[5.0, 0]], "vtkGhostType": [np.uint8([0, 1])]}
    quads = {"quad": [[0, 1, 2, 3], [1, 4, 5, 2]]}
    meshio.Mesh(points, quads, cell_data=data).write(left := tmp_path / "left.vtu")
    right, early = (written(tmp_path / f"{k}.vtu", 1, cell_data={"k": [[k]]}) for k in (6.0, 1.0))
    path = collection(tmp_path, (10, right), ("1e1", left), (9, early))
    assert read_field(path)([[0.5, 1.2, 1.8], [0.5, 0.6, 0.3]]).tolist() == [5, 6, 6]
    read(path)
    read(left, "only one piece")
    with pytest.warns(UserWarning, match="only one piece"):
        read_field(left)


MSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n4\n9 1 1 0\n1 0 0 0\n2 1 0 0\n4 0 1 0\n$EndNodes
$Elements\n3\n1 1 2 1 1 1 2\n7 2 2 2 1 1 2 9\n3 2 2 1 1 1 9 4\n$EndElements
$NodeData\n1\n"u"\n1\n0\n3\n0\n1\n4\n1 0\n2 0\n4 0\n9 0\n$EndNodeData
$NodeData\n1\n"u"\n1\n1\n3\n1\n1\n4\n4 10\n1 0\n9 11\n2 1\n$EndNodeData
$ElementData\n1\n"k"\n1\n0\n3\n0\n1\n2\n3 30\n7 70\n$EndElementData
"""


def test_gmsh_data_go_by_their_numbers(tmp_path):
    (tmp_path / "a.msh").write_text(MSH)
    found = read_field(tmp_path / "a.msh", ["u", "k"])([[0.2, 0.1], [0.1, 0.2]])
    assert found.ravel() == pytest.approx([1.2, 2.1, 70, 30])


def test_values_between_the_corners_are_not_lost_unseen(tmp_path, recwarn):
    x = np.vstack([SQUARE, (SQUARE + np.roll(SQUARE, -1, axis=0)) / 2])
    data = {"plane": x[:, 0], "bowl": x[:, 0] ** 2}
    meshio.Mesh(x, {"quad8": [range(8)]}, data).write(tmp_path / "a.vtu")
    read_field(tmp_path / "a.vtu", "plane")
    assert not recwarn
    with pytest.warns(UserWarning, match=r"changes values by up to 0\.25"):
        read_field(tmp_path / "a.vtu", "bowl")


def test_exodus_times_in_further_files(tmp_path):
    with h5py.File(tmp_path / "a.e", "w") as file:
        file.update(coord=SQUARE.T, connect1=[[1, 2, 3, 4]], vals_elem_var1eb1=[[1.0], [2.0]])
        file["connect1"].attrs["elem_type"], file["name_elem_var"] = "QUAD4", np.array([b"k"])
    (tmp_path / "a.e-s002").touch()
    with pytest.warns(UserWarning, match=r"later times are in a\.e-s002"):
        assert read_field(tmp_path / "a.e")(X) == 2
