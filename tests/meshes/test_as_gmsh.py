"""A geometry means what it means to gmsh."""

import ast
import math

import meshio
import numpy as np
import pytest
from measures import boundary, curved_volume, region
from scipy.spatial import cKDTree

from fxpod.meshes import read_mesh
from fxpod.meshes.clean import clean
from fxpod.meshes.domain import boundary_facets
from fxpod.meshes.formats.vtk_cells import Grid, shape_of, viewed
from fxpod.meshes.raw import Block
from fxpod.meshes.read import read_raw
from fxpod.simplices import volumes
from support import python

OCC = 'SetFactory("OpenCASCADE");\n'
SQUARE = (
    OCC + 'Rectangle(1) = {0, 0, 0, L, L}; MeshSize{:} = L / 3; Physical Surface("s", 4) = {1};'
    'Physical Curve("base", 9) = {1};\n'
)
SCRIPTS = {
    "scaled": f"L = 1000; Mesh.ScalingFactor = 0.001; {SQUARE}",
    "optional": 'L = 1; If (FileExists(StrCat("in/", "b.geo"))) Include "in/b.geo"; EndIf\n'
    f'If (FileExists("absent.geo")) Include "absent.geo"; EndIf\n{SQUARE}',
    "operands": OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {1, 0.5, 0, 0.3};"
    "BooleanDifference(3) = {Surface{1};}{Surface{2};}; Physical Surface(4) = {3};",
    "layers": f"L = 2; {SQUARE} Recombine Surface{{1}};"
    "v() = Extrude{0, 0, 1}{Surface{1}; Layers{2}; Recombine;}; Physical Volume(5) = v(1);",
    "field": f'L = 1; {SQUARE} Field[1] = Structured; Field[1].FileName = "sizes.txt";'
    "Field[1].TextFormat = 1; Background Field = 1; Mesh.ElementOrder = 2;",
}
SAVE = """
import glob, gmsh
for name in glob.glob("*.geo"):
    gmsh.initialize()
    gmsh.open(name)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.write(name[:-3] + "msh")
    gmsh.finalize()
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scripts")
    (folder / "in").mkdir()
    files = {
        "in/b.geo": 'd() = ListFromFile("dims.txt"); L = d(0);\n'
        'If (FileExists(StrCat(CurrentDirectory, "dims.txt"))) L += d(1); EndIf',
        "in/dims.txt": "3 4",
        "sizes.txt": "-1 -1 -1\n3 3 3\n2 2 2\n" + "0.15 " * 8,
        **{f"{name}.geo": text for name, text in SCRIPTS.items()},
    }
    for name, text in files.items():
        (folder / name).write_text(text + "\n")
    python("-c", SAVE, cwd=folder)
    return folder


def read_with_meshio(path):
    mesh = meshio.gmsh.read(path)
    blocks = [Block(shape_of(cells.type), cells.data.astype(np.int64)) for cells in mesh.cells]
    tags = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    return viewed([Grid(mesh.points, blocks, {}, tags)])


@pytest.mark.parametrize("name", SCRIPTS)
def test_our_mesh_is_the_one_that_gmsh_saves(saved, name):
    raw = read_raw(saved / f"{name}.geo")
    ours, theirs = clean(raw), clean(read_with_meshio(saved / f"{name}.msh"))
    assert (ours.cells.shape, ours.points.shape) == (theirs.cells.shape, theirs.points.shape)
    assert cKDTree(ours.points).query(theirs.points)[0].max() < 1e-12
    for groups in ("cell_groups", "facet_groups"):
        counts = [{t: len(g) for t, g in getattr(m, groups).items()} for m in (ours, theirs)]
        assert counts[0] == counts[1]
    assert ["left out the surfaces 1, 2" in w for w in raw.warnings] == [True] * (
        name == "operands"
    )


def test_size_keeps_the_order_and_counts_after_scaling(tmp_path):
    text = "Disk(1) = {0, 0, 0, 100}; Physical Curve(1) = {1}; Mesh.ScalingFactor = 0.1;"
    (tmp_path / "a.geo").write_text(OCC + text + "Mesh 2; SetOrder 2;")
    domain = read_mesh(tmp_path / "a.geo", size=0.4, scale=0.1)
    assert curved_volume(domain.mesh) == pytest.approx(math.pi, rel=1e-4)
    assert len(boundary_facets(domain, 1)) == math.ceil(2 * math.pi / 0.4)


def test_no_option_writes_a_file_and_exit_ends_the_script(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "a.geo").write_text(
        f'L = 1; {SQUARE} General.LogFileName = "{tmp_path}/notes.txt"; General.Verbosity = 99;'
        f'General [0] . LogFileName = "notes.txt"; Plugin(Bubbles).OutputFile = "{tmp_path}/b";'
        "Plugin(Bubbles).Run; If (L > 0) Exit; EndIf Rectangle(2) = {5, 0, 0, 1, 1};"
    )
    assert np.ptp(read_raw(tmp_path / "a.geo").points) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.geo", "notes.txt"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_joined_solids_keep_the_numbers_of_their_faces(tmp_path):
    script = """
import gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
for k in range(3):
    gmsh.model.occ.addBox(1000 * k, 0, 0, 1000, 1000 + 500 * k, 3000)
gmsh.model.occ.synchronize()
gmsh.write("a.step")
gmsh.clear()
gmsh.open("a.step")
print(*(gmsh.model.occ.getMass(2, k) / 1e6 for k in range(1, 19)))
"""
    areas = [float(word) for word in python("-c", script, cwd=tmp_path).splitlines()[-1].split()]
    domain = read_mesh(tmp_path / "a.step", size=1, scale=0.001)
    assert [boundary(domain, k) for k in range(1, 19)] == pytest.approx(areas)
    assert [region(domain, k) for k in (1, 2, 3)] == pytest.approx([3, 4.5, 6])


SOLIDS = """
import gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
for box in BOXES:
    occ.addBox(*box)
occ.synchronize()
gmsh.write("a.step")
gmsh.clear()
gmsh.open("a.step")
print([(occ.getMass(*face), *occ.getCenterOfMass(*face)) for face in gmsh.model.getEntities(2)])
"""


@pytest.mark.parametrize("levels", [(0, 1, 2), (3, 0, 2, 1, 4)])
def test_stacked_solids_keep_every_face(tmp_path, levels):
    boxes = [(0, 0, z, 2, 2 - (z == 3), 1) for z in levels]
    output = python("-c", SOLIDS.replace("BOXES", str(boxes)), cwd=tmp_path)
    mesh = clean(read_raw(tmp_path / "a.step", size=2))
    assert list(mesh.facet_groups) == list(range(1, 6 * len(boxes) + 1))
    for tag, face in enumerate(ast.literal_eval(output.splitlines()[-1]), 1):
        x = mesh.points[mesh.facet_groups[tag]]
        areas = volumes(x)
        assert [areas.sum(), *np.average(x.mean(axis=1), 0, areas)] == pytest.approx(face)


def test_solids_that_overlap_are_merged_with_a_warning(tmp_path):
    python("-c", SOLIDS.replace("BOXES", "[(0, 0, 0, 2, 1, 1), (1, 0, 0, 2, 1, 1)]"), cwd=tmp_path)
    with pytest.warns(UserWarning, match="the parts 1, 2 overlap"):
        assert curved_volume(read_mesh(tmp_path / "a.step", size=1).mesh) == pytest.approx(3)
