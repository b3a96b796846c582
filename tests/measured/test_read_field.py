"""Fields from files, against the formulas that filled the files."""

import dolfinx
import meshio
import numpy as np
import pytest

import fxpod
from fxpod.errors import InputError
from fxpod.measured import read_field
from fxpod.meshes import box_mesh
from support import python, reference

RANDOM = np.random.default_rng(0)
CUBE = np.array(np.meshgrid(*[[0.0, 1]] * 3)).reshape(3, -1)
RASTER = (
    "ncols 3\nNROWS 2\nxllcorner 10\nyllcorner 20\ncellsize 2\nNODATA_value -1\n1 2 -1\n4 5 6\n"
)


def plane(x):
    return 1 + 2 * x[0] - 3 * x[1] + x[2]


def inside(dim, count=50):
    return RANDOM.random((3, count)) * (np.arange(3) < dim)[:, None]


def table(folder, header, *columns):
    np.savetxt(folder / "a.csv", np.vstack(columns).T, delimiter=",", header=header, comments="")
    return folder / "a.csv"


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("grid", [False, True])
def test_a_table_of_points_gives_a_plane_exactly(tmp_path, dim, grid):
    corners = CUBE * (np.arange(3) < dim)[:, None]
    x = corners if grid else np.hstack([inside(dim), corners])
    field = read_field(table(tmp_path, ",".join("xyz"[:dim] + "k"), x[:dim], plane(x)))
    probes = np.hstack([inside(dim), corners])
    assert field(probes) == pytest.approx(plane(probes))
    assert field(probes[:, :0]).shape == (0,)
    with pytest.raises(
        InputError, match=r"a\.csv does not cover the point \(1\.1.*data lie from \(0"
    ):
        field([[0.5, 1.1], [0, 0], [0, 0]])


def test_columns_make_a_vector_and_numbers_combine(tmp_path):
    x = CUBE[:2] * 1000 + 5e6
    path = table(tmp_path, "x,y,u,v", x, CUBE[0], 2 * CUBE[1])
    probes = inside(2)
    flow = read_field(path, ["u", "v"], scale=0.001)
    assert flow(probes + 5000) == pytest.approx(probes[:2] * [[1], [2]])
    field = 10 ** (np.float64(2) * read_field(path, "u") - 1) / 4 + 1
    assert field(probes * 1000 + 5e6) == pytest.approx(10 ** (2 * probes[0] - 1) / 4 + 1)
    with pytest.raises(InputError, match=r"several columns .*u, v"):
        read_field(path)


def test_points_in_a_slanting_plane(tmp_path):
    def lifted(x):
        return np.array([0.6 * x[0], 0.8 * x[0], x[1]])

    x, probes = lifted(np.hstack([inside(2), CUBE])), lifted(inside(2))
    field = read_field(table(tmp_path, "x,y,z,k", x, plane(x)))
    assert field(probes) == pytest.approx(plane(probes))
    with pytest.raises(InputError, match="does not cover"):
        field([[0.5], [0.1], [0.5]])


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("centred", [False, True])
def test_an_esri_raster_fills_its_cells(tmp_path, encoding, centred):
    text = RASTER.replace("corner 10", "center 11,0") if centred else RASTER
    (tmp_path / "a.asc").write_text(text, encoding, newline="\r\n")
    field = read_field(tmp_path / "a.asc")
    x = [[10, 12.1, 11.9, 16, 14, 15], [24, 22.1, 21.9, 20, 23, 22]]
    assert field(x).tolist() == [1, 2, 4, 6, 2, 6]
    for point in ([[15], [23]], [[9.9], [21]]):
        with pytest.raises(InputError, match=rf"cover the point \({point[0][0]}, {point[1][0]}\)"):
            field(point)


def test_the_choices_for_a_raster(tmp_path):
    (tmp_path / "a.asc").write_text(RASTER)
    assert read_field(tmp_path / "a.asc", method="linear")([[12], [22]]) == 3
    assert read_field(tmp_path / "a.asc", outside=0)([[15, 11], [23, 23]]).tolist() == [0, 1]
    assert read_field(tmp_path / "a.asc", outside="nearest")([[99], [23]]) == 6


@pytest.mark.parametrize(("origin", "expected"), [("upper", [4.5, 3]), ("lower", [1, 6])])
def test_a_matrix_with_an_extent(tmp_path, origin, expected):
    (tmp_path / "a.csv").write_text("1,2,3\n4.5,5,6\n")
    field = read_field(tmp_path / "a.csv", extent=(0, 3, 0, 1), origin=origin)
    assert field([[0, 3], [0, 1]]).tolist() == expected


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "med", "msh"])
def test_the_data_of_a_mesh(tmp_path, suffix):
    """Two quadrilaterals in the plane y = 7, which becomes 2D as a mesh would."""
    points = np.array([[x, 7, z] for z in (0.0, 1) for x in (0, 0.5, 1)])
    flat = np.array([points[:, 0], points[:, 2], 0 * points[:, 0]])
    data = {"point_data": {"head": plane(flat), "flow": points}, "cell_data": {"k": [[2.0, 5]]}}
    mesh = meshio.Mesh(points, {"quad": [[0, 1, 4, 3], [1, 2, 5, 4]]}, **data)
    path, x = tmp_path / f"a.{suffix}", inside(2)
    mesh.write(path, "gmsh22" if suffix == "msh" else None)
    assert read_field(path, "head")(x) == pytest.approx(plane(x))
    assert read_field(path, "flow")(x) == pytest.approx(x[:2])
    assert np.array_equal(read_field(path, "k")(x), np.where(x[0] < 0.5, 2, 5))
    with pytest.raises(InputError, match=r"does not cover the point \(1.1, 0.5\)"):
        read_field(path, "k")([[1.1], [0.5]])
    with pytest.raises(InputError, match="varies in x and z only"):
        read_field(path, "k")(inside(3))
    with pytest.raises(InputError, match="did you mean 'head'"):
        read_field(path, "haed")
    with pytest.raises(InputError, match="several arrays"):
        read_field(path)


@pytest.mark.parallel
@pytest.mark.parametrize(("suffix", "degree"), [("xdmf", 1), ("pvd", 2)])
def test_a_function_of_dolfinx_at_its_last_time(comm, shared_path, suffix, degree):
    mesh = dolfinx.mesh.create_unit_cube(comm, 2, 2, 2)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), name="u")
    writer = dolfinx.io.XDMFFile if suffix == "xdmf" else dolfinx.io.VTKFile
    with writer(comm, shared_path / f"a.{suffix}", "w") as file:
        if suffix == "xdmf":
            file.write_mesh(mesh)
        for t in (1.0, 2.0):
            u.interpolate(lambda x, t=t: t * plane(x) ** 2)
            file.write_function(u, t)
    comm.barrier()
    x = u.function_space.tabulate_dof_coordinates().T
    assert read_field(shared_path / f"a.{suffix}")(x) == pytest.approx(2 * plane(x) ** 2, abs=1e-9)


def test_the_variables_of_an_exodus_file():
    from scipy.io import netcdf_file

    path = reference("meshes/exodusii_noh.exo")
    with netcdf_file(path, mmap=False) as file:
        arrays = {name: variable.data for name, variable in file.variables.items()}
    name = arrays["name_elem_var"][0].tobytes().partition(b"\0")[0].decode()
    centres = [arrays[axis][arrays["connect2"] - 1].mean(axis=1) for axis in ("coordx", "coordy")]
    assert np.array_equal(read_field(path, name)(centres), arrays["vals_elem_var1eb2"][-1])


@pytest.mark.parallel
def test_a_raster_as_a_conductivity(comm, shared_path):
    """Two layers in series, of conductivity 1 and 3: the interface is at 3/4."""
    if comm.rank == 0:
        (shared_path / "a.asc").write_text(
            "ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 3"
        )
    comm.barrier()
    a, ends = (
        read_field(shared_path / "a.asc"),
        [fxpod.Dirichlet("left", 0), fxpod.Dirichlet("right", 1)],
    )
    problem = fxpod.Problem(box_mesh([[0, 0], [2, 1]], 4), a=a, T=np.inf, boundary=ends)
    assert problem.observe(0, [[1, 0.3]]) == pytest.approx([0.75])
    with pytest.raises(InputError, match=r"a\.asc does not cover the point \(2\."):
        fxpod.Problem(box_mesh([[0, 0], [3, 1]], 3), a=a, T=np.inf, boundary=ends)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RASTER[:-3], {}, "5 values, not 2 rows of 3"),
        (RASTER.replace("cellsize 2\n", ""), {}, "no cellsize"),
        (RASTER.replace("5", "five"), {}, "'five'"),
        (RASTER, {"value": "k"}, "leave out value"),
        (RASTER, {"extent": (0, 1, 0, 1)}, "leave out extent"),
        (RASTER, {"method": "cubic"}, "'linear' or 'nearest'"),
        (RASTER, {"outside": "zero"}, "a number or 'nearest'"),
        ("1,2\n3,4", {"extent": (0, 1, 0, 1)}, "origin"),
        ("x,y,k\n0,0,1\n1,1,2\n2,2,3", {}, "on a line"),
        ("x,y,k\n0,0,1\n1,0,2\n0,1,3\n0,0,4", {}, r"two values at \(0, 0\): 1 and 4"),
        ("x,y,z,k\n0,0,0,1\n1,0,0,2\n0,1,0,3\n0,0,1,?4", {}, "line 5"),
        ("x,y,k\n0,0,1\n1,0,2\n0,1,3", {"value": "kk"}, "did you mean 'k'"),
    ],
)
def test_a_bad_file_or_choice(tmp_path, text, options, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=rf"a\.txt.*{message}"):
        read_field(tmp_path / "a.txt", **options)


def test_a_raster_needs_no_finite_elements(tmp_path):
    (tmp_path / "a.asc").write_text(RASTER)
    script = (
        "import sys, fxpod.measured as m; m.read_field('a.asc'); print('mpi4py' in sys.modules)"
    )
    assert python("-c", script, cwd=tmp_path) == "False\n"


def test_a_table_takes_the_choices_that_its_messages_advise(tmp_path):
    path = tmp_path / "k.csv"
    path.write_text("e;n;k\n0;0;1,000\n1;0;3,000\n0;1;1,000\n1;1;3,000\n2;2;-9999\n")
    field = read_field(path, x="e", y=2, decimal=",", missing=-9999)
    assert field(np.array([[0.25], [0.5], [0]])) == pytest.approx([1.5])
    with pytest.raises(InputError, match="unknown keyword 'decimals'"):
        read_field(path, decimals=",")
