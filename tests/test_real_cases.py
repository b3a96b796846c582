"""Other people's meshes, simulations and measurements."""

import json
import math

from mpi4py import MPI

import chip
import numpy as np
import pumping
import pytest
import tclab
from dolfinx import mesh
from scipy.stats import chi2

import fxpod
from cases import noisy, scattered
from support import ROOT, command, reference

MESHES = "annulus beams ex28 mixedtriquad quadratic_sphere_tet quadratic_tri"


def source_table(folder):
    return np.loadtxt(folder / "source.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2))


def test_the_chips_thermal_map_by_pod_on_two_ranks(tmp_path):
    blocks, sensors, temperatures = chip.read_case(reference("cases/hotspot_ev6"))
    np.savetxt(tmp_path / "map.txt", np.column_stack([sensors, temperatures]))
    lines = [
        "[mesh]",
        "box = [[0, 0], [0.016, 0.016]]",
        "cells = [64, 64]",
        "[equation]",
        "T = inf",
    ]
    lines += [f"{key} = {value}" for key, value in chip.EQUATION.items()]
    lines += ["[[boundary]]", 'where = "all"', "flux = 0", "[sensors]", 'file = "map.txt"']
    lines += ["[model]", "tol = 0", "[sources]"]
    lines += [f"{name} = {{ box = {corners.tolist()} }}" for name, corners in blocks.items()]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    done = command("solve", "study.toml", "-o", "out", "--json", ranks=2, cwd=tmp_path)
    summary, table = json.loads(done.stdout), source_table(tmp_path / "out")
    assert summary["modes"] == 30
    assert summary["total"] == pytest.approx(40.2, rel=0.02)
    peak = table[table[:, 2].argmax(), :2]
    assert (peak >= blocks["IntReg_0"][0]).all()
    assert (peak <= blocks["IntReg_1"][1] + 1e-12).all()


def test_a_patch_in_the_north_sea_on_two_ranks(tmp_path):
    patch = "(x - {}) ^ 2 + (y - {}) ^ 2 <= 5e4 ^ 2"
    study = f"""
[mesh]
file = "{reference("meshes/thetis_north_sea.msh")}"
[equation]
T = 2.6e6
a = "2000 * (1 + 0.5 * sin(y / 2e5))"
[[boundary]]
where = 100
value = 0
[sensors]
grid = [60, 60]
[sources]
patch.expression = "{patch.format("s", "t")}"
patch.sweep = {{ s = [8e5, 1e6, 5], t = [6.1e6, 6.4e6, 5] }}
"""
    (tmp_path / "study.toml").write_text(study)
    # This mesh cannot be refined, so the readings come from quadratic elements on it.
    (tmp_path / "finer.toml").write_text(study.replace("[equation]", "[equation]\ndegree = 2"))
    options = {"ranks": 2, "cwd": tmp_path}
    command(
        "simulate",
        "finer.toml",
        "--source",
        patch.format(8.8e5, 6.27e6),
        "--noise",
        5e3,
        "-o",
        "sea.csv",
        **options,
    )
    command("solve", "study.toml", "sea.csv", "-o", "out", **options)
    table = source_table(tmp_path / "out")
    assert math.dist(table[table[:, 2].argmax(), :2], (8.8e5, 6.27e6)) < 5e4


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name", [*(f"skfem_{name}" for name in MESHES.split()), "thetis_north_sea"]
)
def test_every_mesh_builds_a_model(comm, name):
    problem = fxpod.Problem(fxpod.read_mesh(reference(f"meshes/{name}.msh")), T=1, boundary=[], c=1)
    nodes = np.unique(
        np.vstack(comm.allgather(problem.space.tabulate_dof_coordinates())).round(6), axis=0
    )
    sensors = nodes[(scattered(12, 1)[:, 0] * len(nodes)).astype(int)]
    # With insulated edges, f = 2 gives u = 2 (1 − 1/e) everywhere.
    result = fxpod.build(problem, sensors, [1.0]).invert(np.full(12, -2 * math.expm1(-1)))
    assert result.source == pytest.approx(2, rel=1e-5)


def test_comsols_plate_with_holes(tmp_path):
    holes = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
    lines = ['SetFactory("OpenCASCADE");', "Rectangle(1) = {-1, -1, 0, 2, 2};"]
    lines += [f"Disk({k}) = {{{x}, {y}, 0, {r}}};" for k, (x, y, r) in enumerate(holes, 2)]
    lines += ["BooleanDifference{ Surface{1}; Delete; }{ Surface{2:5}; Delete; }"]
    (tmp_path / "holes.geo").write_text("\n".join(lines))
    boundary = [fxpod.Dirichlet("all", 1), fxpod.Dirichlet("max(abs(x), abs(y)) == 1", 0.2)]
    problem = fxpod.Problem(
        fxpod.read_mesh(tmp_path / "holes.geo", size=0.03), T=math.inf, c=64, boundary=boundary
    )
    table = np.loadtxt(
        reference("cases/comsol_holes/poisson_boltzmann2d.dat"), comments="%", encoding="utf-8"
    )
    result = fxpod.build(problem, table[:, :2]).invert(noisy(table[:, 2], 0.01))

    def truth(x):
        return 10 * (17 + x[0] ** 2 + x[1] ** 2) * np.sin(np.pi * x[0]) * np.sin(4 * np.pi * x[1])

    error = fxpod.ErrorNorms(problem, truth).l2(result)
    assert error <= 0.18
    assert result.adequate


def test_the_chips_blocks(shared_path):
    powers = chip.main(reference("cases/hotspot_ev6"), shared_path)
    assert sum(found["total"] for found, _ in powers.values()) == pytest.approx(40.2, rel=0.02)
    for found, true in (powers["Dcache"], powers["Icache"]):
        assert found["total"] == pytest.approx(true, rel=0.1)
    assert set(sorted(powers, key=lambda name: powers[name][0]["value"])[-2:]) == {
        "IntReg_0",
        "IntReg_1",
    }


@pytest.mark.parallel
@pytest.mark.parametrize("site", pumping.SITES.values(), ids=pumping.SITES)
def test_the_pumping_rate_in_a_plane_with_the_published_values(site):
    distances, times, heads = pumping.read_site(reference("cases/pumping"), site)
    aquifer = fxpod.read_mesh(ROOT / "meshes" / "aquifer.geo")
    problem = fxpod.Problem(aquifer, degree=2, **site.published)
    sensors, pump = np.column_stack([distances, 0 * distances]), fxpod.sources.point([0, 0], -1)
    result = fxpod.build(problem, sensors, {"pump": pump}, times=times, basis="sources").invert(
        heads
    )
    assert result.strengths["pump"]["value"] == pytest.approx(site.rate, rel=0.03)


def test_the_aquifers_values_and_the_rate_from_a_well_left_out(shared_path):
    found = pumping.main(reference("cases/pumping"), shared_path)
    for name, (parameters, _) in found.items():
        values = {key: entry["value"] for key, entry in parameters.items()}
        assert values == pytest.approx(pumping.SITES[name].published, rel=0.05)
    ratios, stds = np.vstack([rates for _, rates in found.values()]).T
    assert ratios == pytest.approx(1, abs=0.12)
    # Honest bars would fail this once in a thousand times.
    assert (((ratios - 1) / stds) ** 2).sum() < chi2.isf(1e-3, len(stds))
    assert stds.max() < 0.15


def test_the_heater_board_blind(tmp_path):
    found = tclab.main(reference("cases/tclab"), tmp_path)
    assert found["relative error"] <= 0.28
    assert np.abs(found["errors of the integrals"]).max() <= 0.2
    assert found["share within the bars"] >= 0.8


def test_the_sand_around_a_borehole():
    table = np.loadtxt(reference("cases/borehole/Beier_Smith_Spitler_2011_SandBox.txt"))
    times, per_metre, line = table[:, 0], table[:, 3] * 1056 / 18.3, 1e-3
    problem = fxpod.Problem(
        pumping.graded(line, 5, 60),
        degree=2,
        axisymmetric=True,
        a=fxpod.Parameter("sand", 0.5, 10),
        capacity=2.55e6,
        initial=22.09,
        boundary=[],
    )
    heat = fxpod.sources.boundary_flux(f"x < {1.01 * line}", 1 / (2 * math.pi * line))
    model = fxpod.build(problem, [[0.063]], {"heat": heat}, varying=True)
    # The grout's capacity matters for the first hours. Its resistance is good to about 10%, or 1 K.
    wall = np.where(times >= 36000, table[:, 1:3].mean(axis=1) - 0.165 * per_metre, np.nan)
    with pytest.warns(fxpod.InversionWarning, match="correlated"):
        sand = model.calibrate(wall, times, known={"heat": per_metre}, bias=1).parameters["sand"]
    assert sand["value"] == pytest.approx(2.88, rel=0.05)
    assert abs(sand["value"] - 2.88) <= 1.96 * sand["std"] <= 0.15 * 2.88


def package_mesh(cells):
    """The die, the paste, the spreader and the sink, in hexahedra. The die is above z = 0."""
    margin = np.array([9.5, 12, 15, 22, 30])
    side = 8 + np.concatenate([-margin[::-1], np.linspace(-8, 8, cells + 1), margin])
    ticks = side, side, np.array([-7.92, -4.5, -2.2, -1.02, -0.4, -0.02, 0, 0.15])
    counts = [len(each) - 1 for each in ticks]
    corners = [np.zeros(3), np.array(counts, float)]
    block = mesh.create_box(MPI.COMM_WORLD, corners, counts, mesh.CellType.hexahedron)
    for axis, each in enumerate(ticks):
        block.geometry.x[:, axis] = 1e-3 * each[block.geometry.x[:, axis].round().astype(int)]
    owned = np.arange(block.topology.index_map(3).size_local, dtype=np.int32)
    middles = 1e3 * mesh.compute_midpoints(block, 3, owned)
    reach = np.select([middles[:, 2] > -0.02, middles[:, 2] > -1.02], [8, 15], 30)
    return mesh.create_submesh(block, 3, owned[np.abs(middles[:, :2] - 8).max(axis=1) < reach])[0]


def test_the_chip_in_its_package_with_nothing_fitted():
    blocks, sensors, temperatures = chip.read_case(reference("cases/hotspot_ev6"))
    paste, transfer = fxpod.Parameter("paste", 3.2, 4.8), 1 / (0.1 * 0.06**2)
    air = fxpod.Robin(
        "z < -0.0079", fxpod.Parameter("sink", 0.8 * transfer, 1.2 * transfer), 318.15
    )

    def layers(die, between, copper):
        return lambda x: np.select([x[2] > 0, x[2] > -2e-5], [die, between], copper)

    a = paste * layers(0.0, 1.0, 0.0) + layers(100.0, 0.0, 400.0)
    problem = fxpod.Problem(package_mesh(24), T=math.inf, a=a, boundary=[air])
    parts = {name: fxpod.sources.box(np.c_[box, [0, 1.5e-4]]) for name, box in blocks.items()}
    model = fxpod.build(problem, np.c_[sensors, np.full(len(sensors), 7.5e-5)], parts)
    with pytest.warns(fxpod.InversionWarning):
        result = model.invert(temperatures, bounds=(0, None))
    assert abs(result.total - 40.2) <= 1.96 * result.total_std <= 0.2 * 40.2
