"""XDMF's collections and references, and VTK's legacy files and ghost cells."""

import numpy as np
import pytest
from measures import boundary, measure, read, region, write

from fxpod import read_field
from fxpod.errors import InputError
from fxpod.meshes import large, read_mesh


def item(values, kind="Float"):
    shape = " ".join(map(str, np.shape(values)))
    numbers = " ".join(map(str, np.ravel(values)))
    return f'<DataItem NumberType="{kind}" Dimensions="{shape}">{numbers}</DataItem>'


def cells(nodes, kind="Triangle", options=""):
    return f'<Topology TopologyType="{kind}" {options}>{item(nodes, "Int")}</Topology>'


def on_cells(name, values, kind="Int"):
    return f'<Attribute Name="{name}" Center="Cell">{item(values, kind)}</Attribute>'


def grid(*parts, name="g", kind=""):
    options = f'GridType="Collection" CollectionType="{kind}"' * bool(kind)
    return f'<Grid Name="{name}" {options}>{"".join(parts)}</Grid>'


def points(x=0):
    corners = np.add([[0, 0], [1, 0], [1, 1], [0, 1]], [x, 0])
    return f'<Geometry GeometryType="XY">{item(corners)}</Geometry>'


def square(x, *more, name="g"):
    return grid(cells([[0, 1, 2], [0, 2, 3]]), points(x), *more, name=name)


def xdmf(comm, folder, *grids):
    write(comm, folder / "a.xdmf", f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")
    comm.barrier()
    return folder / "a.xdmf"


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(large, "LARGE", 0)


@pytest.mark.parallel
@pytest.mark.parametrize("outer", ["Spatial", "Temporal"])
def test_a_spatial_collection_is_one_mesh(comm, shared_path, outer):
    def part(x, t):
        arrays = on_cells("material", [x + 1] * 2), on_cells("k", [10 * t + x] * 2, "Float")
        return square(x, f'<Time Value="{t}"/>', *arrays, name=f"part{x}")

    if outer == "Spatial":
        inner = [grid(part(x, 2), part(x, 1), kind="Temporal") for x in (0, 1)]
    else:
        inner = [grid(part(0, t), part(1, t), kind="Spatial") for t in (1, 2)]
    path = xdmf(comm, shared_path, grid(*inner, kind=outer))
    domain = read(path)
    assert [region(domain, 1), region(domain, 2), measure(domain.mesh, 1)] == [1, 1, 6]
    assert read_field(path)([[0.5, 1.5], [0.2, 0.2]]).tolist() == [20, 21]


TAGGED = square(0, on_cells("material", [1, 2]))
BORROWED = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
WARNED = [
    (TAGGED + square(1, name="other"), "further grids, which are not read: other"),
    (TAGGED + grid(cells([[0, 1, 2]]), on_cells("more", [7])), "tags 'more' are not read"),
    (TAGGED + grid(cells([[1, 3]], "Polyline"), on_cells("f", [7])), "left out cells .* 7"),
    (square(0, on_cells("material", [1, 2]), on_cells("region", [3, 3])), "'material', not region"),
    (TAGGED + grid("<Topology/>", points(), name="image"), "not read: image"),
    (TAGGED + '<include href="rest.xmf"/>', "includes are not read: rest.xmf"),
    (TAGGED.replace("</Grid>", '<Set Name="inlet"/></Grid>'), r"sets are not read \(inlet\)"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("text", "message"), WARNED, ids=range(len(WARNED)))
def test_what_xdmf_holds_beside_its_first_mesh(comm, shared_path, text, message):
    assert region(read(xdmf(comm, shared_path, text), message), 2) == 0.5


@pytest.mark.parallel
def test_references_and_an_offset(comm, shared_path):
    mesh = grid(cells([[1, 2, 3]], options='BaseOffset="1"'), points(), on_cells("stage", [4]))
    rest = grid(cells([[0, 2, 3]]), BORROWED)
    side = grid(cells([[1, 2]], "PolyLine"), BORROWED, on_cells("f", [7]))
    domain = read(xdmf(comm, shared_path, mesh, rest, side))
    assert [measure(domain.mesh, 2), region(domain, 4), boundary(domain, 7)] == [1, 0.5, 1]


def test_an_array_is_on_the_mesh_that_it_names(comm, tmp_path):
    pointer = """<include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='a']/*)"/>"""
    values = grid(pointer, on_cells("k", [3, 3], "Float"))
    path = xdmf(comm, tmp_path, square(0, name="a"), square(1, name="b"), values)
    assert read_field(path, outside=0)([[0.5, 1.5], [0.2, 0.2]]).tolist() == [3, 0]
    path = xdmf(comm, tmp_path, *(square(0, on_cells("k", [k, k])) for k in (1, 2)))
    with pytest.warns(UserWarning, match="several of its grids hold 'k'"):
        assert read_field(path)([[0.5], [0.2]]) == 2


def test_a_collection_of_times_that_states_no_type(comm, tmp_path):
    steps = (square(0, f'<Time Value="{t}"/>', on_cells("k", [t, t], "Float")) for t in (1, 3, 2))
    path = xdmf(comm, tmp_path, grid(*steps))
    assert read_field(path)([[0.5], [0.2]]) == 3
    assert measure(read(path).mesh, 2) == 1


def test_xdmfs_order_of_a_symmetric_tensor(comm, tmp_path):
    path = xdmf(comm, tmp_path, square(0, on_cells("K", [[10, 3, 0, 2, 0, 1]] * 2)))
    assert read_field(path)([[0.2], [0.2]]).ravel().tolist() == [10, 3, 3, 2]


@pytest.mark.parametrize(
    ("topology", "message"),
    [
        (cells([[0, 1, 2]], "Polyline"), "long polylines"),
        (cells([2, 3, 0, 1, 2], "Mixed"), "type 2"),
        (cells([[0, 1, 2]]).replace("<DataItem", '<DataItem ItemType="HyperSlab"'), "HyperSlab"),
        ('<Topology Type="Triangle"><DataItem Reference="/Xdmf/A"/></Topology>', "cannot be found"),
    ],
    ids=range(4),
)
def test_topologies_that_would_be_misread(comm, tmp_path, topology, message):
    with pytest.raises(InputError, match=message):
        read_mesh(xdmf(comm, tmp_path, grid(topology, points())))


X = np.array([[x, y, 0] for y in (0, 2) for x in (0, 1, 2, 3)])
LINKS = np.array([[k, k + 1, k + 5, k + 4] for k in range(3)])
NOTES = "METADATA\nCOMPONENT_NAMES\nA\n\nC\nINFORMATION 1\nNAME R LOCATION L\nDATA 2 0 1\n"
POINTS = ["POINTS 8 float", (X, "f4"), NOTES]
TYPES = ["CELL_TYPES 3", ([9] * 3, "i4")]
DATASETS = {
    "4.2": ["UNSTRUCTURED_GRID", *POINTS, "CELLS 3 15", (np.insert(LINKS, 0, 4, 1), "i4"), *TYPES],
    "5.1": [
        *("UNSTRUCTURED_GRID", *POINTS, "CELLS 4 12", "OFFSETS vtktypeint64"),
        *(([0, 4, 8, 12], "i8"), "CONNECTIVITY vtktypeint64", (LINKS, "i8"), *TYPES),
    ],
    "image": ["STRUCTURED_POINTS", "DIMENSIONS 4 2 1", "SPACING 1 2 1", "ORIGIN 0 0 0"],
    "structured": ["STRUCTURED_GRID", "DIMENSIONS 4 2 1", *POINTS],
    "rectilinear": [
        *("RECTILINEAR_GRID", "DIMENSIONS 4 2 1", "X_COORDINATES 4 double", (range(4), "f8")),
        *("Y_COORDINATES 2 double", ([0, 2], "f8"), "Z_COORDINATES 1 double", ([0], "f8")),
    ],
}
ARRAYS = [
    *("CELL_DATA 3", "FIELD FieldData 2", "material 1 3 long", ([10, 7, 7], "i8")),
    *("vtkGhostType 1 3 unsigned_char", ([0, 0, 32], "u1")),
    *("POINT_DATA 8", "NORMALS n float", (X, "f4"), NOTES),
    *("SCALARS my%20head double", "LOOKUP_TABLE default", (X @ [1, 2, 0], "f8")),
]


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
@pytest.mark.parametrize("dataset", DATASETS)
def test_legacy_vtk_with_a_hidden_cell(tmp_path, dataset, form):
    def encoded(part):
        if isinstance(part, str):
            return part.encode()
        values = np.array(part[0], dtype=f">{part[1]}").ravel()
        return values.tobytes() if form == "BINARY" else " ".join(map(str, values)).encode()

    kind, *rest = DATASETS[dataset]
    parts = ["# vtk DataFile Version 5.1", "", form, f"DATASET {kind}", *rest, *ARRAYS]
    (path := tmp_path / "a.vtk").write_bytes(b"\n".join(map(encoded, parts)))
    domain = read(path)
    assert [measure(domain.mesh, 2), region(domain, 10), region(domain, 7)] == [4, 2, 2]
    assert read_field(path, "my head")([[0.5], [1.5]]) == pytest.approx(3.5)
