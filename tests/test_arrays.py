"""The numbers that users pass."""

from collections import deque

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fxpod.arrays import as_array, finite_array
from fxpod.errors import InputError


def boxed(rows):
    boxes = np.empty(len(rows), object)
    boxes[:] = list(rows)
    return boxes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [float, np.float32, int])
@pytest.mark.parametrize(
    "form",
    [np.ma.array, list, tuple, deque, boxed, lambda rows: [list(row) for row in rows]],
)
def test_a_masked_entry_is_missing_in_any_container(form, kind):
    rows = np.ma.masked_greater(np.array([[1, 2], [10**9, 4], [5, 6]], kind), 10)
    assert_array_equal(as_array(form(rows), "readings"), [[1, 2], [np.nan, 4], [5, 6]])
    assert rows.data[1, 0] == 10**9


def test_a_masked_entry_is_refused_where_none_may_be_missing():
    with pytest.raises(InputError, match="times must be finite"):
        finite_array([np.ma.array([0, 1], mask=[0, 1])], "times")


@pytest.mark.parametrize("values", [None, [1j], [np.ma.array([1j])], [[1], [1, 2]], ["a"]])
def test_what_is_no_real_number(values):
    with pytest.raises(InputError, match="real numbers"):
        as_array(values, "readings")
