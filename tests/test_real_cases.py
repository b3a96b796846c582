"""Other people's meshes, simulations and measurements."""

import json
import math

import chip
import numpy as np
import pumping
import pytest

import fxpod
from cases import noisy, scattered
from support import command, reference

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


@pytest.mark.parallel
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
def test_the_pumping_rates(shared_path):
    ratios = pumping.main(reference("cases/pumping"), shared_path)
    assert list(ratios.values()) == pytest.approx([1, 1], rel=0.03)
