"""Blind location on other people's data."""

import horkheim
import numpy as np
import pytest

import fxpod
from fxpod.meshes import box_mesh
from points import misses
from support import reference


def test_each_pump_at_horkheim_from_the_other_three_tests(tmp_path):
    outcomes = horkheim.main(reference("cases/horkheim"), tmp_path).values()
    assert [each["count"] for each in outcomes] == [1] * 4
    assert np.median([each["miss"] for each in outcomes]) <= 4.5
    assert [each["rate"] for each in outcomes] == pytest.approx([1] * 4, abs=0.25)
    assert max(each["stds"] for each in outcomes) < 3
    assert (tmp_path / "horkheim.png").exists()


def test_the_source_of_mt3dms_plume():
    table = np.loadtxt(reference("cases/mt3dms_plume/MT3D001.OBS"), skiprows=2)
    # The first cell holds the source itself, and is left out.
    sensors, readings = np.tile([[20, 0], [0, 20], [150, 0]], (len(table), 1)), table[:, 3:].ravel()
    pores = 10 * 0.3
    problem = fxpod.Problem(
        box_mesh([[-81, -101], [279, 99]], [120, 66]),
        a=0,
        capacity=pores,
        velocity=[pores / 3, 0],
        dispersivity=(10, 3),
        boundary=[fxpod.Dirichlet("left", 0)],
    )
    found = fxpod.build(problem, sensors, times=np.repeat(table[:, 1], 3)).locate(readings)
    _, distance, stds = misses(found, [[0, 0]])
    assert len(found.positions) == 1 and distance < 4 and stds < 3
    assert found.strengths[0] == pytest.approx(1000, rel=0.15)
