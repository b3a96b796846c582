"""What a result is saved as, read back by other programs' readers."""

import csv
import json

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import fxpod
from cases import (
    BUMPS,
    SIGMA,
    bump,
    letter_model,
    letter_readings,
    noisy,
    scattered,
    square,
    unit_mesh,
)
from fxpod.reports.panels import cross_section
from fxpod.simplices import determinants, volumes

NASTY = ["=1+1", "@cmd", "$\\frac{$", 'a,"b"', "<x>&\x1b[31m\n", "温度"]


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 2), (3, 1)])
def test_every_file_holds_the_result(tmp_path, dim, degree):
    problem, sensors = fxpod.Problem(unit_mesh(dim, 5), T=1, degree=degree), scattered(30, dim)
    values = noisy(problem.observe(bump(0.4), sensors), 1e-5)
    values[2] = np.nan
    result = fxpod.build(problem, sensors).invert(values)
    result.save(tmp_path)

    table = np.genfromtxt(tmp_path / "source.csv", delimiter=",", names=True)
    assert table.dtype.names == (*"xyz"[:dim], "f", "std")
    assert (table["f"] == result.source).all()
    grid = meshio.read(tmp_path / "source.vtu")
    assert (grid.point_data["std"] == result.std).all()
    corners = grid.points[grid.cells[0].data][..., :dim]
    assert volumes(corners).sum() == pytest.approx(1)
    assert (determinants(corners[:, 1:] - corners[:, :1]) > 0).all()
    residuals = np.genfromtxt(tmp_path / "residuals.csv", delimiter=",", names=True)
    assert residuals["residual"] == pytest.approx(values - result.predicted, nan_ok=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {"basis", "modes", "lam", "noise", "misfit", "strengths", "adequate", "warnings"} < set(
        summary
    )
    assert summary["total"] == result.total
    assert imread(tmp_path / "source.png").std() > 0.05


def test_names_stay_text(tmp_path):
    family = {name: bump(*centre) for name, centre in zip(NASTY, scattered(6, seed=3), strict=True)}
    model = fxpod.build(square(16), scattered(6), family, basis="sources", ids=NASTY)
    result = model.invert(np.ones(6))
    result.save(tmp_path)
    with (tmp_path / "residuals.csv").open(encoding="utf-8", newline="") as stream:
        ids = [row["id"] for row in csv.DictReader(stream)]
    assert ids == ["'=1+1", "'@cmd", "$\\frac{$", 'a,"b"', "<x>&\\x1b[31m\\n", "温度"]
    assert "\x1b" not in str(result)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert list(summary["strengths"]) == NASTY


def test_names_stay_text_as_the_headings_of_a_history(tmp_path):
    names = ["=1+1", 'a,"b"', "main heater"]
    family = {name: bump(*centre) for name, centre in zip(names, scattered(3), strict=True)}
    model = fxpod.build(square(8), scattered(6), family, varying=True)
    history = model.track(np.ones((5, 6)), np.arange(5) / 10, noise=1, lam=1)
    history.save(tmp_path, only="history.csv")
    with (tmp_path / "history.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [*rows[0]][1:7:2] == ["'=1+1", 'a,"b"', "main heater"]
    assert [float(row["'=1+1_std"]) for row in rows] == history.strengths["=1+1"]["std"].tolist()


def test_the_residual_map_shows_only_when_the_model_fails():
    def titles(name):
        figure = (
            letter_model().invert(noisy(letter_readings(name), SIGMA)).plot(truth=BUMPS["west"])
        )
        return [axes.get_title() for axes in figure.axes]

    assert titles("A") == ["true source", "readings", "recovered source"]
    assert titles("Z") == [*titles("A"), "residuals"]


def test_a_cross_section_of_the_cube():
    model = fxpod.build(fxpod.Problem(unit_mesh(3, 3), T=1), [[0.5] * 3])
    points, cells = model.points, model._data.layout.nodal.cells
    flat, triangles, values = cross_section(points, cells, points @ [1, 2, 3], 1, 0.4)
    assert volumes(flat[triangles]).sum() == pytest.approx(1)
    assert values == pytest.approx(flat @ [1, 3] + 0.8)
