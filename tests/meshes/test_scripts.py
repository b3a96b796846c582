""".geo files: their cell sizes, and the guards around them."""

import numpy as np
import pytest

from fxpod.errors import InputError
from fxpod.meshes import read_mesh
from fxpod.meshes.domain import boundary_facets
from support import ROOT, python

SQUARE = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Curve("base") = {1};
"""


def read(folder, text, **options):
    (folder / "a.geo").write_text(text)
    return read_mesh(folder / "a.geo", **options)


@pytest.mark.parametrize(
    ("extra", "size", "segments"),
    [
        ("", 0.5, 2),
        ("", 0.025, 40),
        ("MeshSize{:} = 0.05; Mesh.MeshSizeFactor = 0.5; Mesh 2;", 0.25, 4),
        ("MeshSize{:} = 0.25; Mesh 2; RefineMesh;", None, 8),
    ],
)
def test_size_refines_and_coarsens(tmp_path, extra, size, segments):
    assert len(boundary_facets(read(tmp_path, SQUARE + extra, size=size), "base")) == segments


def test_size_keeps_finer_grading():
    mesh = read_mesh(ROOT / "meshes" / "aquifer.geo", size=600).mesh
    widths = mesh.h(2, np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32))
    assert widths.min() < 1.5
    assert 600 < widths.max() < 900
    assert np.linalg.norm(mesh.geometry.x, axis=1).min() == 0


@pytest.mark.parametrize("size", [0, -1, float("nan"), "0.1", True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(InputError, match="size must be a positive number"):
        read_mesh(ROOT / "meshes" / "disk.geo", size=size)


def test_a_finished_mesh_takes_no_size(tmp_path):
    (tmp_path / "a.msh").write_text("$MeshFormat")
    with pytest.raises(InputError, match="leave size out"):
        read_mesh(tmp_path / "a.msh", size=0.1)


def test_a_line(tmp_path):
    text = (
        'Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Line(1) = {1, 2}; Physical Point("end") = {2};'
    )
    domain = read(tmp_path, text, size=0.5)
    assert domain.mesh.geometry.dim == 1
    assert np.sort(domain.mesh.geometry.x[:, 0]) == pytest.approx([0, 0.5, 1, 1.5, 2])
    assert len(boundary_facets(domain, "end")) == 1


def test_huge_meshes_are_refused_in_little_memory(tmp_path):
    tiny = [
        "Mesh.MeshSizeMax = 1e-5;",
        "MeshSize{:} = 1e-6; Mesh 2;",
        'Field[1] = MathEval; Field[1].F = "1e-6"; Background Field = 1;',
        "Transfinite Curve{:} = 20000; Transfinite Surface{1};",
        "MeshSize{:} = 1e-3; Extrude{0, 0, 1}{Surface{1};}",
    ]
    for k, extra in enumerate(tiny):
        (tmp_path / f"{k}.geo").write_text(SQUARE + extra)
    script = """
import glob, resource
from fxpod.meshes import box_mesh, read_mesh
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
for name in glob.glob("*.geo"):
    try:
        read_mesh(name)
    except ValueError as error:
        print(error)
try:
    box_mesh([[0, 0], [1, 1]], 5000)
except ValueError as error:
    print(error)
"""
    output = python("-c", script, cwd=tmp_path)
    assert output.count("above the limit of 100,000,000") == len(tiny)
    assert "a mesh of 50,000,000 cells" in output


@pytest.mark.parametrize(
    "files",
    [
        {"a.geo": "SystemCall TOUCH;"},
        {"a.geo": "x = 1; /* */ System /* */\n TOUCH;"},
        {"a.geo": 'url = "//"; NonBlockingSystemCall TOUCH;'},
        {"a.geo": "// a comment\rSystemCall TOUCH;"},
        {"a.geo": 'OnelabRun("a", TOUCH);'},
        {"a.geo": "Field[1] = ExternalProcess; Field[1].CommandLine = TOUCH;"},
        {"a.geo": 'StringToName["System"] TOUCH;'},
        {"a.geo": "If (0) a = 'EndIf System TOUCH; //';\nEndIf"},
        {"a.geo": 'Include "in/b.txt";', "in/b.txt": "Merge 'c.geo';", "in/c.geo": "System TOUCH;"},
        {"a.geo": 'Include StrCat("b", ".geo");', "b.geo": "System TOUCH;"},
        {"a.geo": 'Merge "b.msh";', "b.msh": "System TOUCH;"},
        {"a.geo": 'Include "b.step";', "b.step": "System TOUCH;"},
        {"a.geo": SQUARE, "a.geo.opt": "System TOUCH;"},
        {"a.step": "ISO-10303-21;", "a.step.opt": "System TOUCH;"},
        {"a.msh": "System TOUCH;"},
    ],
)
def test_system_commands_are_refused(tmp_path, files):
    (tmp_path / "in").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text.replace("TOUCH", f'"touch {tmp_path}/ran"'))
    with pytest.raises(InputError, match=r"system command|not a gmsh mesh"):
        read_mesh(tmp_path / next(iter(files)))
    assert not (tmp_path / "ran").exists()


def test_an_ordinary_script_is_read_and_writes_nothing(tmp_path):
    """With harmless words, an include from Windows, an .opt file, and a module in the way."""
    (tmp_path / "b.geo").write_bytes(SQUARE.replace("\n", "\r\n").strip().encode("utf-8-sig"))
    (tmp_path / "a.geo.opt").write_text("Mesh.MeshSizeFactor = 0.5;")
    (tmp_path / "gmsh.py").write_text("raise SystemExit")
    text = f"""Include "b.geo"; // SystemCall isn't used
        System = 0.5; MeshSize{{:}} = System; Physical Surface("System Include") = {{1}};
        Save "{tmp_path}/out.msh"; Printf("%g", 1) > "{tmp_path}/out.txt"; Exit; // end"""
    domain = read(tmp_path, text)
    assert list(domain.regions) == ["System Include"]
    assert len(boundary_facets(domain, "base")) == 4
    assert not list(tmp_path.glob("out.*"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('Include "a.geo";', "includes itself"),
        ('\nMerge "b.step";', "line 2 of a.geo: there is no file"),
        (SQUARE + "General.AbortOnError = 0; Line(1) = {1, 3};", "line 4"),
    ],
)
def test_a_faulty_script(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        ("raise OSError('libGLU.so.1: cannot open')", "libGLU.so.1.*apt install libglu1-mesa"),
        ("import os; os.kill(os.getpid(), 9)", r"crashed \(signal 9\)"),
    ],
)
def test_a_broken_gmsh(tmp_path, monkeypatch, module, message):
    (tmp_path / "gmsh.py").write_text(module)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=message):
        read(tmp_path, SQUARE)


def test_the_callers_gmsh_session_is_untouched():
    script = """
import gmsh
from fxpod.meshes import read_mesh
gmsh.initialize()
gmsh.model.add("mine")
gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
read_mesh("meshes/disk.geo", size=0.5)
print(gmsh.model.getCurrent(), gmsh.model.getEntities(), gmsh.option.getNumber("Mesh.MeshSizeMax"))
"""
    assert python("-c", script, cwd=ROOT) == "mine [] 7.0\n"
