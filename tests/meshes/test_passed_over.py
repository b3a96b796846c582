"""What a solver's file means beyond its nodes and cells is read, warned of, or refused."""

import sys

import h5py
import meshio
import numpy as np
import pytest
from measures import boundary, curved_volume, measure, read, region, write

from fxpod.errors import InputError
from fxpod.meshes import read_mesh
from fxpod.meshes.clean import clean
from fxpod.meshes.read import read_raw

# Two unit squares side by side.
NODES = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1)]
INP = "*NODE\n" + "".join(f"{k},{x},{y}\n" for k, (x, y) in enumerate(NODES, 1))
INP += "*ELEMENT,TYPE=DC2D4,ELSET=a\n1,1,2,3,4\n*ELEMENT,TYPE=DC2D4,ELSET=b\n2,2,5,6,3\n"
GRIDS = "".join(f"GRID,{k},,{x}.,{y}.,0.\n" for k, (x, y) in enumerate(NODES, 1))
QUADS = "CQUAD4,1,1,1,2,3,4\nCQUAD4,2,2,2,5,6,3\n"


def bulk(*cards):
    return f"BEGIN BULK\n{''.join(cards)}\nENDDATA\n"


def cdb(nodes=NODES, elements=((1, 2, 3, 4), (2, 5, 6, 3)), head="ET,1,55", tail=""):
    lines = ["/PREP7", head, f"NBLOCK,6,SOLID,{len(nodes)},{len(nodes)}", "(3i9,6e21.13e3)"]
    for k, x in enumerate(nodes, 1):
        lines.append(
            f"{k:9}{0:9}{0:9}"
            + "".join(
                np.format_float_scientific(c, 13, False, pad_left=2, exp_digits=3).upper()
                for c in x
            )
        )
    lines += ["N,R5.3,LOC,       -1,", f"EBLOCK,19,SOLID,{len(elements)},{len(elements)}", "(19i9)"]
    for k, own in enumerate(elements, 1):
        row = [f"{n:9}" for n in (9 - k, 1, 1, 1, 0, 0, 0, 0, len(own), 0, k, *own)]
        lines += filter(None, ["".join(row[:19]), "".join(row[19:])])
    return "\n".join([*lines, "       -1", tail, "FINISH\n"])


def unv(kind):
    nodes = [
        f"{k:10}{1:10}{1:10}{11:10}\n{x:25.16E}{y:25.16E}{0:25.16E}"
        for k, (x, y) in enumerate(NODES, 1)
    ]
    rows = [(1, kind, 1, 1, 7, 4), (1, 2, 3, 4), (2, kind, 1, 1, 7, 4), (2, 5, 6, 3)]
    cells = ["".join(f"{n:10}" for n in row) for row in rows]
    return "\n".join(["    -1", "  2411", *nodes, "    -1", "    -1", "  2412", *cells, "    -1\n"])


WARNED = [
    (
        "inp",
        INP.replace("DC2D4", "DCAX4"),
        r"axisymmetric \(DCAX4\).*set axisymmetric in the problem",
    ),
    ("inp", INP + "*RIGID BODY,ELSET=a\n*MPC\nTIE,1,2", r"\*MPC, \*RIGID BODY are not read"),
    ("inp", INP + "*ELEMENT,TYPE=DGAP\n9,1,6\n*STEP", "DGAP is not read"),
    ("inp", INP + "*MODEL CHANGE,REMOVE\nb", "MODEL CHANGE is not read"),
    ("inp", INP + "*SURFACE,NAME=s,COMBINE=UNION\nt,u", "surface 's' is not read"),
    ("inp", "*NODE\n1,7,7\n" + INP + "*STEP", "node 1 at several places"),
    ("inp", INP + "*SURFACE,NAME=s\na,S1\n*NSET,NSET=s\n3,4", "'s' means two things"),
    ("inp", INP + "*ELEMENT,TYPE=DC1D2,ELSET=wire\n9,1,6", "left out cells of the groups wire"),
    ("bdf", bulk(GRIDS, QUADS, "RBE2,9,1,123,5\nCELAS2,8,1.,1,1,2,1"), "CELAS2, RBE2 are not read"),
    ("bdf", bulk(GRIDS, QUADS.replace("CQUAD4", "CQUADX4")), r"axisymmetric \(CQUADX4\)"),
    ("bdf", bulk("GRID,1,,7.,7.,0.\n", GRIDS, QUADS), "node 1 at several places"),
    ("cdb", cdb(tail="CP,R5.0,2,1,TEMP,1,5"), "CP is not read"),
    ("cdb", cdb(tail="et,cid,174"), "element 174 is not read"),
    ("cdb", cdb(head="ET,1,55\nKEYOP,1,3,1"), r"axisymmetric \(element 55\)"),
    ("cdb", cdb(head="ET,1,PLANE55,,,1"), r"axisymmetric \(element 55\)"),
    ("unv", unv(84), "axisymmetric"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("suffix", "text", "message"), WARNED, ids=[w[0] for w in WARNED])
def test_what_is_not_read_gets_one_warning(comm, shared_path, suffix, text, message):
    with pytest.warns(UserWarning, match=message) as caught:
        domain = read_mesh(write(comm, shared_path / f"a.{suffix}", text))
    assert (len(caught), measure(domain.mesh, 2)) == (1, pytest.approx(2))


SOUND = [
    ("inp", INP + "*SURFACE,NAME=s\na,S1\n*NSET,NSET=s\n1,2\n*SOLID SECTION,ELSET=a,MATERIAL=A"),
    ("inp", f"*PART,NAME=p\n{INP}*END PART\n*SOLID SECTION,ELSET=a,MATERIAL=steel"),
    ("inp", cdb()),
    ("dat", cdb().lower()),
    ("dat", "SOL 153\nCEND\n" + bulk(GRIDS, QUADS, "MPCADD,1,2\nCBAR,3,3,1,2")),
    ("unv", unv(94)),
]


@pytest.mark.parametrize(("suffix", "text"), SOUND, ids=[s[0] for s in SOUND])
def test_a_sound_file_gets_no_warning(tmp_path, suffix, text):
    (tmp_path / f"a.{suffix}").write_text(text)
    assert measure(read(tmp_path / f"a.{suffix}").mesh, 2) == pytest.approx(2)


PART = f"*PART,NAME=p\n{INP}*END PART\n"
INSTANCE = "*INSTANCE,NAME={},PART=p\n{}\n*END INSTANCE\n"
REFUSED = [
    ("inp", PART + INSTANCE.format("i", "") + INSTANCE.format("j", "0.5,0,0"), "cells overlap"),
    ("inp", PART + PART.replace("=p", "=q"), "several parts, and no .INSTANCE"),
    ("inp", INP + "*SYMMETRIC MODEL GENERATION,REVOLVE", "not supported"),
    ("bdf", bulk(GRIDS, QUADS[:19]) + QUADS[19:], "goes on at line 11, after the ENDDATA"),
    ("cdb", cdb()[:-40], "damaged or cut short"),
    ("cdb", cdb().replace("2.000", "2.0x0"), "damaged or cut short"),
    ("cdb", cdb().replace("2.000", "2.0"), "damaged or cut short"),
    ("cdb", cdb().replace("SOLID,6,6", "SOLID,5,5"), "damaged or cut short"),
    ("cdb", cdb(tail="N,7,3,0\nE,5,7,6,6"), "CDWRITE"),
    ("cdb", cdb() + cdb(), "one NBLOCK"),
    ("cdb", cdb(head="ET,1,110"), "element 110 is not supported"),
    ("dat", "1 2 3", "neither Nastran's bulk data nor an Ansys archive"),
    ("msh", '(0 "a plate")\n(2 2)', "Ansys Fluent, which is not read; export it as Abaqus"),
    ("cas.h5", "x", "Ansys Fluent"),
    ("mphbin", "x", "COMSOL, which is not read; export the mesh as .mphtxt"),
]


@pytest.mark.parametrize(("suffix", "text", "message"), REFUSED, ids=[r[0] for r in REFUSED])
def test_what_cannot_be_read_is_named(tmp_path, suffix, text, message):
    (tmp_path / f"a.{suffix}").write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / f"a.{suffix}")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mapdl_archive", None)
    (tmp_path / "a.cdb").write_text(cdb())
    with pytest.raises(InputError, match=r"Ansys archive needs .*pip install '\.\[formats\]'"):
        read_mesh(tmp_path / "a.cdb")


def test_a_material_with_the_name_of_another_set(tmp_path):
    sections = "*SOLID SECTION,ELSET=a,MATERIAL=a\n*SOLID SECTION,ELSET=b,MATERIAL=a"
    (tmp_path / "a.inp").write_text(INP + sections)
    domain = read(tmp_path / "a.inp", "'a' means two things")
    assert (region(domain, "a"), region(domain, "a (material)")) == pytest.approx((1, 2))


def test_an_instance_that_is_only_turned(tmp_path):
    (tmp_path / "a.inp").write_text(PART + INSTANCE.format("i", "\n0,0,0,0,0,1,90"))
    x = read(tmp_path / "a.inp").mesh.geometry.x
    assert [*x.min(axis=0), *x.max(axis=0)] == pytest.approx([-1, 0, 0, 0, 2, 0])


def test_includes_from_either_folder_and_over_several_lines(tmp_path):
    (tmp_path / "in").mkdir()
    files = {
        "a.bdf": bulk("INCLUDE 'in/\n    both.blk' $ it's all there"),
        "in/both.blk": "INCLUDE 'in/grids.blk'\ninclude quads.blk",
        "in/grids.blk": GRIDS,
        "in/quads.blk": QUADS,
        "a.inp": "*Include,\n input=in/b.inp",
        "in/b.inp": INP,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert [measure(read(tmp_path / name).mesh, 2) for name in ("a.bdf", "a.inp")] == [2, 2]
    (tmp_path / "quads.blk").write_text(QUADS[:19])
    with pytest.raises(InputError, match=r"line 2 of both\.blk: it may mean .*in/quads\.blk or "):
        read_mesh(tmp_path / "a.bdf")


@pytest.mark.parametrize(("y", "notes"), [(0, []), (-0.1, ["moves an edge by 10%"])])
def test_curved_cells_that_become_straight(tmp_path, y, notes):
    middles = f"GRID,7,,.5,{y},0.\nGRID,8,,1.,.5,0.\nGRID,9,,.4,1.,0.\nGRID,10,,0.,.5,0.\n"
    (tmp_path / "a.bdf").write_text(bulk(GRIDS, middles, "CQUAD8,1,1,1,2,3,4,7,8\n,9,10"))
    assert measure(read(tmp_path / "a.bdf", *notes).mesh, 2) == pytest.approx(1)


@pytest.mark.parallel
def test_ansys_solids_materials_and_components(comm, shared_path):
    """A cube, with a pyramid on top, a wedge at its side and a tetrahedron on the wedge."""
    nodes = [(*x, z) for z in (0, 1) for x in NODES[:4]]
    nodes += [(0.5, 0.5, 2), (2, 0, 0), (2, 0, 1), (1.5, 0.1, 2)]
    elements = [range(1, 9), (5, 6, 7, 8, 9, 9, 9, 9), (2, 10, 3, 3, 6, 11, 7, 7)]
    elements.append((6, 11, 7, 7, 12, 12, 12, 12))
    tail = f"cmblock,ROOF,elem,2\n(8i10)\n{2:10}{4:10}\nCMBLOCK,FLOOR   ,NODE,3  ! a\n(8i10)\n"
    text = cdb(nodes, elements, "ET,1,70", f"{tail}{1:10}{-4:10}{10:10}")
    domain = read(write(comm, shared_path / "a.cdb", text))
    sizes = [*(region(domain, key) for key in (8, 7, 6, 5, "ROOF")), boundary(domain, "FLOOR")]
    assert sizes == pytest.approx([1, 1 / 3, 1 / 2, 1 / 6, 1 / 2, 1.5])


def test_ansys_triangles_stay_curved(tmp_path):
    nodes = [(0, 0), (2, 0), (0, 2), (1, 0), (1.3, 1.3), (0, 1)]
    text = cdb(nodes, [(1, 2, 3, 3, 4, 5, 3, 6)], "ET,1,77")
    (tmp_path / "a.cdb").write_text(text)
    assert curved_volume(read(tmp_path / "a.cdb").mesh) == pytest.approx(2 + 2 / 3 * 4 * 0.3)


def test_the_archives_that_ansys_wrote():
    from mapdl_archive import examples

    assert measure(read(examples.hexarchivefile).mesh, 3) == pytest.approx(5)
    mesh = read(examples.tetarchivefile).mesh
    assert measure(mesh, 3) == pytest.approx(np.prod(np.ptp(mesh.geometry.x, axis=0)))


def exodus(path, side_sets, **more):
    """A square of two triangles, with three coordinates."""
    with h5py.File(path, "w") as file:
        file["coord"] = np.pad(NODES[:4], [(0, 0), (0, 1)]).T
        file["connect1"] = [[1, 2, 4], [2, 3, 4]]
        file["connect1"].attrs["elem_type"] = "TRI3"
        for k, pairs in enumerate(side_sets, 1):
            file[f"elem_ss{k}"], file[f"side_ss{k}"] = np.transpose(pairs)
        file.update(more)
    return path


@pytest.mark.parametrize(("first", "notes"), [(1, ["older libMesh"]), (3, [])])
def test_both_numberings_of_a_triangles_sides(tmp_path, first, notes):
    sides = [[(1, first)], [(2, first)], [(2, first + 1)], [(1, first + 2)]]
    read(exodus(tmp_path / "a.e", sides), *notes)
    mesh = clean(read_raw(tmp_path / "a.e"))
    middles = [mesh.points[mesh.facet_groups[k][0]].mean(axis=0).tolist() for k in (1, 2, 3, 4)]
    assert middles == [[0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]]


def test_exodus_faces_element_sets_pieces_and_axes(tmp_path):
    domain = read(exodus(tmp_path / "a.e", [[(1, 2), (2, 2)]], elem_els1=[2]))
    assert (region(domain, "surface_1"), region(domain, "elementset_1")) == (1, 0.5)
    read(exodus(tmp_path / "a.e", [], el_blk_cnt_global=[4]), "only one piece")
    read(exodus(tmp_path / "a.e", [], coor_names=np.array([b"r", b"z"])), "axisymmetric")
    with pytest.raises(InputError, match="its axes are r, theta"):
        read_mesh(exodus(tmp_path / "a.e", [], coor_names=np.array([b"r", b"theta"])))


def test_med_joints_steps_and_axes(tmp_path):
    path = tmp_path / "a.med"
    meshio.Mesh(np.array(NODES, dtype=float), {"quad": [[0, 1, 2, 3]]}).write(path)
    with h5py.File(path, "a") as file:
        mesh = file["ENS_MAA/mesh"]
        mesh.copy(min(mesh), "0001")
        file.create_group("JNT/mesh/joint")
    read(path, "changes with time", "only one piece")
    with h5py.File(path, "a") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(InputError, match="its axes are cylindrical; save it with Cartesian"):
        read_mesh(path)
