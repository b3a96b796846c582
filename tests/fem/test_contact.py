"""Joints across which u jumps."""

import json

import numpy as np
import pytest
from dolfinx import fem, mesh

import fxpod
from fxpod import Contact, Dirichlet, Neumann, sources
from fxpod.cli.main import main
from fxpod.meshes import box_mesh
from support import python

ENDS = [Neumann("x == 0", 3), Dirichlet("x == 1", 20)]


def slabs(x, h=4.0):
    """A flux of 3 through a = 2, a joint at x = ½, and a = 5."""
    x = np.asarray(x, dtype=float)
    return 20 + 3 * np.where(x > 0.5, (1 - x) / 5, 0.1 + 1 / h + (0.5 - x) / 2)


def tags(grid, part_of):
    dim = grid.topology.dim
    cells = np.arange(grid.topology.index_map(dim).size_local, dtype=np.int32)
    centres = mesh.compute_midpoints(grid, dim, cells).T
    return mesh.meshtags(grid, dim, cells, part_of(centres).astype(np.int32))


def two_slabs(comm, cell, conductance=4.0, **keywords):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        grid = mesh.create_unit_interval(comm, 20)
    elif cell in ("triangle", "quadrilateral"):
        grid = mesh.create_unit_square(comm, 4, 3, kind)
    else:
        grid = mesh.create_unit_cube(comm, 4, 2, 2, kind)
    return fxpod.Problem(
        grid,
        a={1: 2, 2: 5},
        cell_tags=tags(grid, lambda x: 1 + (x[0] > 0.5)),
        boundary=[*ENDS, Contact((1, 2), conductance)],
        **{"T": np.inf} | keywords,
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 1), ("tetrahedron", 1), ("hexahedron", 2)],
)
def test_two_slabs_match_the_closed_form(comm, cell, degree):
    problem = two_slabs(comm, cell, degree=degree)
    x, dim = np.array([0, 0.3, 0.5 - 1e-6, 0.5 + 1e-6, 0.9]), problem.space.mesh.geometry.dim
    points = np.c_[x, np.full((5, dim - 1), 0.4)]
    assert problem.observe(0, points) == pytest.approx(slabs(x), abs=1e-7)
    with pytest.raises(fxpod.InputError, match=r"sensor 'on' at .* is on a contact.*the side"):
        problem.observe(0, {"off": points[0], "on": [0.5, 0.4, 0.4][:dim]})


@pytest.mark.parallel
def test_a_sleeve_on_a_pipe(comm):
    """In a body of revolution, and "all" leaves the joint alone."""
    boundary = [Neumann("all"), Neumann("left", 1), Dirichlet("right"), Contact("x == 1.5", 2)]
    domain = box_mesh([[1, 0], [2, 1]], [16, 2], comm=comm)
    problem = fxpod.Problem(domain, T=np.inf, boundary=boundary, axisymmetric=True, degree=2)
    truth = [np.log(2) + 1 / 3, np.log(2 / 1.75)]
    assert problem.observe(0, [[1, 0.3], [1.75, 0.3]]) == pytest.approx(truth, abs=1e-5)


@pytest.mark.parallel
def test_a_crack_that_ends_inside(comm):
    """In a gradient of 1, an insulating crack of half length b opens by 2 √(b² − y²)."""
    domain = box_mesh([[-4, -4], [4, 4]], [64, 64], comm=comm)
    domain.mesh.geometry.x[:] *= np.abs(domain.mesh.geometry.x) / 4
    crack = Contact("x == 0 and abs(y) <= 0.2501", 1e-9)
    boundary = [Dirichlet("all", lambda x: x[0]), crack]
    problem = fxpod.Problem(domain, T=np.inf, boundary=boundary, degree=2)
    values = problem.observe(0, [[1e-7, 0], [-1e-7, 0], [0, 0.25], [0, 0.5]])
    assert values == pytest.approx([0.25, -0.25, 0, 0], abs=0.012)


@pytest.mark.parallel
def test_three_parts_that_meet_are_a_network_of_resistors(comm):
    grid = mesh.create_unit_square(comm, 4, 4)
    parts = tags(grid, lambda x: np.where(x[0] < 0.5, 1, 2 + (x[1] > 0.5)))
    boundary = [Contact((1, 2), 2), Contact((3, 1), 4), Contact((2, 3), 6)]
    boundary.append(Dirichlet("x == 1 and y >= 0.5"))
    problem = fxpod.Problem(grid, T=np.inf, a=1e6, cell_tags=parts, boundary=boundary)
    # Each joint is ½ long, and part 1 has the area ½.
    first, second = np.linalg.solve([[1 + 2, -1], [-1, 1 + 3]], [0.5, 0])
    near = 0.5 + 1e-4 * np.array([[-1, 0], [1, -1], [1, 1]])
    assert problem.observe({1: 1}, near) == pytest.approx([first, second, 0], abs=1e-5)


@pytest.mark.parallel
def test_a_conductance_is_calibrated_and_the_jump_is_kept(comm):
    problem = two_slabs(comm, "interval", fxpod.Parameter("h", 0.5, 50), T=None, initial=20)
    sensors, probes = [0.2, 0.7], {"right": sources.region(2), "before": [0.5 - 1e-6]}
    model = fxpod.build(problem, sensors, {"q": {1: 1}}, varying=True, probes=probes)
    times, known = np.linspace(0, 5, 20), {"q": 0}
    readings = slabs(sensors) + np.random.default_rng(0).normal(0, 0.01, (20, 2))
    tuned = model.calibrate(readings, times, known=known, initial="steady", noise=0.01)
    assert tuned.parameters["h"]["value"] == pytest.approx(4, rel=0.02)
    history = tuned.track(readings, times, known=known, initial="steady", noise=0.01)
    sides = slabs([0.5, 0.5 + 1e-9])
    assert history.state(5)[np.isclose(history.points[:, 0], 0.5)] == pytest.approx(sides, abs=0.02)
    found = history.probes["before"]["value"][-1], history.probes["right"]["peak"][-1]
    assert found == pytest.approx(sides, abs=0.02)
    assert history.at([0.5 - 1e-6, 0.5 + 1e-6])[-1] == pytest.approx(sides, abs=0.02)
    with pytest.raises(fxpod.InputError, match="is on a contact"):
        history.at([0.2, 0.5])


SOLIDS = """
import gmsh
gmsh.initialize()
for x in (0, 0.5):
    gmsh.model.occ.addBox(x, 0, 0, 0.5, 1, 1)
gmsh.model.occ.synchronize()
gmsh.write("solids.step")
"""
STUDY = """
mesh = { file = "solids.step", size = 0.4 }
equation = { T = "inf", a = { 1 = 2, 2 = 5 } }
boundary = [{ where = "x == 1", value = 20 }, { where = [1, 2], conductance = 4 }]
sources = { q = { boundary_flux = "x == 0" } }
sensors = { one = [0.7, 0.5, 0.5], two = [0.9, 0.2, 0.5] }
probes = { chip = { region = 1 } }
"""


def test_touching_solids_in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    python("-c", SOLIDS, cwd=tmp_path)
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "r.csv").write_text("id,value\none,{}\ntwo,{}\n".format(*slabs([0.7, 0.9])))
    assert main(["solve", "s.toml", "r.csv", "-o", "out", "--noise", "1e-5"]) == 0
    chip = json.loads((tmp_path / "out/summary.json").read_text())["probes"]["chip"]
    assert [chip["value"], chip["peak"]] == pytest.approx(slabs([0.25, 0]), abs=1e-4)


@pytest.mark.parallel
def test_a_tagged_surface(comm):
    grid = mesh.create_unit_square(comm, 4, 4)
    facets = mesh.locate_entities(grid, 1, lambda x: np.isclose(x[0], 0.5))
    given = {"T": np.inf, "facet_tags": mesh.meshtags(grid, 1, facets, np.full_like(facets, 7))}
    problem = fxpod.Problem(grid, boundary=[*ENDS, Contact(7, lambda x: 8 * x[0])], **given)
    assert problem.observe(0, [[0, 0.5]]) == pytest.approx([20 + 3 * 1.25])
    with pytest.raises(fxpod.InputError, match="no part of the boundary"):
        fxpod.Problem(grid, boundary=[*ENDS, Contact(7, 1), Neumann(7, 1)], **given)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("contact", "keywords", "message"),
    [
        (Contact("x == 0", 1), {}, "no facet inside"),
        (Contact("x == 0.5 and 0.2 < y < 0.6", 1), {}, "refine the mesh"),
        (Contact("x == 0.5", 0), {}, "conductance must be positive"),
        (Contact((1, 1), 1), {}, "overlap"),
        (Contact((1, 9), 1), {}, "region"),
        (Contact("x == 0.5", 1), {"velocity": [1, 0]}, "thin layer"),
        (Contact("x == 0.5", 1), {"c": None}, "by region or as a callable"),
    ],
)
def test_refusals(comm, contact, keywords, message):
    grid = mesh.create_unit_square(comm, 4, 4)
    if "c" in keywords:
        keywords = {"c": fem.Function(fem.functionspace(grid, ("DG", 0)))}
    parts = tags(grid, lambda x: 1 + (x[0] > 0.5))
    with pytest.raises(fxpod.InputError, match=message):
        fxpod.Problem(grid, boundary=[contact], cell_tags=parts, **keywords)
