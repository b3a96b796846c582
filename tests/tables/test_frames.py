"""Readings as pandas objects."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fxpod.errors import InputError, InversionWarning
from fxpod.tables.frames import from_pandas
from fxpod.tables.logs.constant import Schedule
from support import python

PLACES = np.array([[0.25], [0.75]])
STEADY = Schedule(PLACES, None, ["A", "B"], math.inf)
TIMED = Schedule(np.tile(PLACES, (2, 1)), np.repeat([1.0, 2], 2), list("ABAB"), 2)
COLUMNS = {"note": list("xyz"), "b": [4, 5, 6], "A": pd.array([1, None, 3], "Int64")}
RIGHT = [[1, 4], [np.nan, 5], [3, 6]]
AUTUMN = pd.date_range("2024-10-27 00:00Z", periods=3, freq="h").tz_convert("Europe/Berlin")


@pytest.mark.parametrize(
    ("frame", "times"),
    [
        (pd.DataFrame(COLUMNS, [0.0, 1, 2]), None),
        (pd.DataFrame(COLUMNS, AUTUMN), None),
        (pd.DataFrame(COLUMNS, pd.to_timedelta([0, 60, 120], "min")), None),
        (pd.DataFrame(COLUMNS | {"Time": AUTUMN}, [7, 8, 9]).rename_axis("scan"), None),
        (pd.DataFrame(COLUMNS).rename_axis("t"), None),
        (pd.DataFrame(COLUMNS), [0, 1, 2]),
        (pd.DataFrame(COLUMNS, AUTUMN), AUTUMN),
        (pd.DataFrame(RIGHT), [0, 1, 2]),
        (pd.DataFrame(RIGHT, [0.0, 1, 2], ["left", "right"]), None),
    ],
)
def test_a_frame_is_matched_by_ids(frame, times):
    readings, found, known = from_pandas(frame, times, STEADY, varying=True, time_unit="h")
    assert_array_equal(readings, RIGHT)
    assert (found.tolist(), known) == ([0, 1, 2], {})


def test_inputs_and_an_absent_sensor():
    frame = pd.DataFrame({"pump": [True, False], "B": [1, 2]}, [5.0, 6])
    with pytest.warns(InversionWarning, match="no readings of A"):
        readings, _, known = from_pandas(frame, None, STEADY, varying=True, inputs=["pump", "air"])
    assert_array_equal(readings, [[np.nan, 1], [np.nan, 2]])
    assert {name: x.tolist() for name, x in known.items()} == {"pump": [1, 0]}


def test_a_series_is_one_sensors_log():
    model = Schedule(PLACES[:1], None, None, math.inf)
    readings, times, _ = from_pandas(pd.Series([1, 2], [5, 7]), None, model, varying=True)
    assert (readings.tolist(), times.tolist()) == ([[1], [2]], [5, 7])


@pytest.mark.parametrize(
    ("readings", "model", "right"),
    [
        (pd.Series({"B": 2, "C": 9, "A": 1}), STEADY, [1, 2]),
        (pd.Series([1, None], dtype="Float64"), STEADY, [1, np.nan]),
        (pd.Series([1, 2]), Schedule(PLACES, None, ["1", "0"], 1), [1, 2]),
        (pd.Series([1, 2], [0, 1]).iloc[[1, 0]], Schedule(PLACES, None, ["0", "1"], 1), [1, 2]),
        (pd.Series([1, 2, 3, 4], list("ABAB")), TIMED, [1, 2, 3, 4]),
        (pd.DataFrame({"B": [2], "A": [1]}), STEADY, [1, 2]),
        (pd.DataFrame(COLUMNS, AUTUMN), TIMED, [np.nan, 5, 3, 6]),
    ],
)
def test_a_constant_model_gets_a_vector(readings, model, right):
    assert_array_equal(from_pandas(readings, None, model, varying=False, time_unit="h")[0], right)


@pytest.mark.parametrize(
    ("frame", "varying", "message"),
    [
        (pd.DataFrame(COLUMNS), True, "no times"),
        (pd.DataFrame(COLUMNS), False, "invert_many"),
        (pd.DataFrame(COLUMNS, AUTUMN), True, "unit of time"),
        (pd.DataFrame(COLUMNS | {"t": 1, "date": 2}), True, "could be t, date"),
        (pd.DataFrame([[1, 2]], [0.0], ["A", "A"]), True, "2 labels"),
        (pd.DataFrame({"A": ["x"], "B": [1]}, [0.0]), True, "readings of A must be real"),
        (pd.DataFrame({"A": AUTUMN, "B": 1}, [0.0, 1, 2]), True, "not dates"),
    ],
)
def test_faults(frame, varying, message):
    with pytest.raises(InputError, match=message):
        from_pandas(frame, None, STEADY, varying=varying)


def test_other_readings_pass_without_pandas():
    script = (
        "import sys; from fxpod.tables.frames import from_pandas\n"
        "print(from_pandas([1], 2, None, varying=True), 'pandas' in sys.modules)"
    )
    assert python("-c", script).strip() == "([1], 2, {}) False"
