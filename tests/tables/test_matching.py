import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fxpod.errors import InputError
from fxpod.tables import read_table
from fxpod.tables.matching.rows import match_rows, mostly_outside_hint

NAN = np.nan
SENSORS = [[1 / 3, 0.5], [2 / 3, 0.125], [1, 1], [0, 0]]
IDS = ["A", "B", "C", "D"]


@pytest.fixture
def match(tmp_path):
    def match(text, sensors=SENSORS, times=None, ids=None, final_time=1.0):
        sensors = np.array(sensors, float).reshape(len(sensors), -1)
        (tmp_path / "r.csv").write_text(text)
        table = read_table(tmp_path / "r.csv", sensors.shape[1])
        return match_rows(table, sensors, times and np.array(times), ids, final_time)

    return match


@pytest.mark.parametrize("first", ["0.33,0.5", "0.333,0.500", "3.3333e-1,5e-1"])
def test_a_rounded_subset_in_another_order(match, first):
    matched = match(f"1,1,30\n0.667,0.125,20\n{first},10\n")
    assert_array_equal(matched.values, [10, 20, 30, NAN])
    assert (matched.counts.tolist(), matched.sigma) == ([1, 1, 1, 0], None)


@pytest.mark.parametrize("row", ["0.34,0.5", "0.3300,0.5", "0.3,0.5", "0.333,0.52", "1e90,0"])
def test_a_row_that_is_elsewhere(match, row):
    with pytest.raises(InputError, match=r"r\.csv, line 2: the model has no sensor at"):
        match(f"0.667,0.125,20\n{row},10\n")


@pytest.mark.parametrize(("rows", "sensors"), [("0.31,5", [0.1, 0.3, 0.9]), ("1,5", [0, 0.7])])
def test_round_numbers_are_not_taken_for_coarse_roundings(match, rows, sensors):
    with pytest.raises(InputError, match="no sensor"):
        match(rows, sensors)


def test_a_row_that_fits_two_sensors(match):
    with pytest.raises(InputError, match=r"line 1: \(0\.33\) fits two sensors"):
        match("0.33,5\n", [0, 0.329, 0.331, 1])


@pytest.mark.parametrize(
    ("rows", "sensors"),
    [("0.33,5\n0.33,6\n", [0, 0.33, 0.331, 1]), ("0.25,5\n0.253,6\n", [0.01, 0.25, 0.99])],
)
def test_neighbours_are_not_averaged_as_repeats(match, rows, sensors):
    with pytest.raises(InputError, match=r"line 2: .*only when rounded"):
        match(rows, sensors)


def test_utm_coordinates(match):
    sensors = [[512345.678, 5412345.678], [512395.2, 5412346.9], [512345.1, 5412400.4]]
    assert_array_equal(match("512395,5412347,2\n512346,5412346,1\n", sensors).values, [1, 2, NAN])
    with pytest.raises(InputError, match="no sensor"):
        match("512395,5412349,2\n", sensors)


def test_single_precision(tmp_path):
    sensors = np.random.default_rng(0).random((50, 2))
    np.save(tmp_path / "r.npy", np.column_stack([sensors, range(50)]).astype(np.float32))
    matched = match_rows(read_table(tmp_path / "r.npy", 2), sensors, None, None, 1)
    assert_array_equal(matched.values, range(50))


def test_repeats_are_dealt_out_and_the_surplus_averaged(match):
    matched = match("1,7\n0,1\n0,2\n0,5\n1,NA\n", [0, 1, 0])
    assert (matched.values.tolist(), matched.counts.tolist()) == ([3, 7, 2], [2, 1, 1])


def test_repeats_are_weighted_by_their_variance(match):
    matched = match("x,value,sigma\n0,10,1\n0,20,2\n", [0, 1])
    assert_allclose(matched.values, [12, NAN])
    assert_allclose(matched.sigma, [1.25**-0.5, NAN])


@pytest.mark.parametrize("text", ["id,u\nC,3\nA,1\n", "id,x,y,u\nC,1,1,3\nA,0.335,0.501,1\n"])
def test_by_id(match, text):
    assert_array_equal(match(text, ids=IDS).values, [1, NAN, 3, NAN])


def test_ids_tell_sensors_at_one_place_apart(match):
    assert match("id,x,u\nB,0,2\nA,0,1\n", [0, 0], ids=["A", "B"]).values.tolist() == [1, 2]


def test_an_id_at_several_places_needs_positions(match):
    assert match("id,x,u\nA,1,2\nA,0,1\n", [0, 1], ids=["A", "A"]).values.tolist() == [1, 2]
    with pytest.raises(InputError, match="several places"):
        match("id,u\nA,2\nA,1\n", [0, 1], ids=["A", "A"])


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("id,u\nA,1\nb,2\n", {"ids": IDS}, "line 3: unknown sensor id 'b'; did you mean 'B'"),
        ("id,x,y,u\nA,1,1,3\n", {"ids": IDS}, r"line 2: sensor 'A' is at \(1, 1\)"),
        ("id,u\nA,1\n", {}, "the model has no ids"),
        ("333,500,1\n667,125,2\n", {}, "multiplied by 0.001"),
        ("x,y,t,u\n1,1,0.5,3\n", {}, "line 2: the time is 0.5.*T = 1"),
        ("x,y,t,u\n1,1,1,3\n0,0,2,3\n", {"final_time": math.inf}, "line 3: .*steady"),
        ("x,t,u\n1,2,3\n", {"sensors": [0, 1], "times": [2, 1]}, "line 2: .*t = 2"),
        ("x,u\n0,3\n", {"sensors": [0, 0], "times": [1, 2]}, "no times.*--t"),
        ("x,t,u\n0,0.50,3\n", {"sensors": [0] * 3, "times": [0.499, 0.501, 1]}, "fits two"),
    ],
)
def test_faults(match, text, model, message):
    with pytest.raises(InputError, match=message):
        match(text, **model)


@pytest.mark.parametrize("final_time", [1 / 3, math.inf])
def test_a_time_column_that_agrees_with_the_model(match, final_time):
    assert match("x,y,t,u\n1,1,0.333,3\n", final_time=final_time).values[2] == 3


def test_each_sensor_has_its_own_times(match):
    text = "x,t,u\n1,0.33,3\n0,1,2\n0,0.33,1\n"
    assert match(text, [0, 0, 1], times=[0.331, 1, 0.332]).values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("points", "upper", "advice"),
    [
        ([[100, 200], [900, 800]], [1, 1], "multiplied by 0.001"),
        ([[10, 20], [90, 80]], [1, 1], "multiplied by 0.01 "),
        ([[0.1, 0.2], [0.9, 0.8]], [1000, 1000], "multiplied by 1000"),
        ([[0.5, 3], [0.2, 9]], [10, 1], "x and y swapped"),
        ([[-5, -5], [-6, -6]], [1, 1], "the origin"),
    ],
)
def test_hints(points, upper, advice):
    hint = mostly_outside_hint(np.array(points), np.zeros(2), np.array(upper))
    assert advice in hint
    assert f"[0, {upper[0]}] × [0, {upper[1]}]" in hint


@given(
    seed=st.integers(0, 10**6),
    dim=st.integers(1, 3),
    style=st.sampled_from(["%.3f", "%.6f", "%.4g", "%.5e"]),
    model_is_rounded=st.booleans(),
)
def test_shuffled_and_rounded_rows_find_their_sensors(
    tmp_path_factory, seed, dim, style, model_is_rounded
):
    random = np.random.default_rng(seed)
    cells = np.column_stack([random.permutation(30) for _ in range(dim)])
    exact = np.repeat((cells + random.uniform(0.2, 0.8, cells.shape)) / 10 - 1, 2, axis=0)
    exact = np.column_stack([exact, np.tile([1 / 3, 5 / 7], 30)])
    model = np.char.mod(style, exact).astype(float) if model_is_rounded else exact
    path = tmp_path_factory.getbasetemp() / "shuffled.csv"
    rows = random.permutation(np.column_stack([exact, range(60)]))
    header = " ".join([*"xyz"[:dim], "t", "u"])
    np.savetxt(path, rows, "%.17g" if model_is_rounded else style, header=header)
    matched = match_rows(read_table(path, dim), model[:, :dim], model[:, dim], None, 1)
    assert_array_equal(matched.values, range(60))
