"""The quick ways through long tables give what the careful ones give."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fxpod.errors import InputError
from fxpod.tables import read_table
from fxpod.tables.matching.alike import alike
from fxpod.tables.matching.rows import match_rows

RANDOM = np.random.default_rng(0)
SENSORS = RANDOM.uniform(-3, 30, (6000, 2))


def written(path, rows, style="%.6f", header="x,y,value", **options):
    np.savetxt(path, rows, style, delimiter=",", header=header, comments="", **options)
    return path


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("x,y,value", "{0:.4f},{1:.4f},{2}"),
        ("Plate\r\n\r\nid;x;y;u;\r", "0{2};{0:.3e};{1:.3e};nan;\r"),
        ("# x y u", "  {0!r}\t{1!r} {2}"),
        ('"name","x","y","u"', '"well {2}","{0:.5g}",{1:.5g},{2}'),
    ],
)
def test_a_clean_file_reads_like_one_with_a_comment(tmp_path, header, row):
    lines = [header, *(row.format(*xy, k) for k, xy in enumerate(SENSORS[:1500].tolist()))]
    tables = []
    for ending in ("\n\n", "\n# the end"):
        (tmp_path / "a.csv").write_bytes(("\n".join(lines) + ending).encode())
        tables.append(read_table(tmp_path / "a.csv", 2, need_values="nan" not in row))
    quick, careful = tables
    for name in ("positions", "values", "lines", "ids"):
        assert_array_equal(getattr(quick, name), getattr(careful, name))
    assert (quick.position_digits <= careful.position_digits).all()


@pytest.mark.parametrize("late", ["1,2,oops", "1,2", "1,2,inf", "\n1,,3", "Total,2,3\n1,2,3"])
def test_a_late_fault_keeps_its_line(tmp_path, late):
    path = written(tmp_path / "a.csv", np.ones((1500, 3)), footer=late)
    with pytest.raises(InputError, match=f"line {1502 + late.startswith(chr(10))}: "):
        read_table(path, 2)


@pytest.mark.parametrize("style", ["%.5f", "%.6e", "%.7g", "%.17g"])
@pytest.mark.parametrize("timed", [False, True])
def test_rounded_rows_pair_off_without_a_search(tmp_path, style, timed):
    times = np.arange(6000) % 7 / 3 if timed else None
    rows = np.column_stack([SENSORS, range(6000), *[times] * timed])
    kept = np.random.default_rng(1).permutation(6000)[:5900]
    path = written(tmp_path / "a.csv", rows[kept], style, "x,y,value" + ",t" * timed)
    table = read_table(path, 2)
    assert alike(table, SENSORS, times) is not None
    matched = match_rows(table, SENSORS, times, None, 1)
    assert_array_equal(matched.values[kept], kept)
    assert_array_equal(matched.rows[kept], range(5900))
    assert matched.counts.sum() == 5900


@pytest.mark.parametrize(("shift", "message"), [(1e-3, "no sensor"), (None, "fits two")])
def test_what_does_not_pair_off_is_still_refused(tmp_path, shift, message):
    rows = np.column_stack([SENSORS, range(6000)])
    rows[4000, 0] += shift or 0
    sensors = SENSORS if shift else np.vstack([SENSORS, SENSORS[4000] + 1e-9])
    with pytest.raises(InputError, match=f"line 4002: .*{message}"):
        match_rows(read_table(written(tmp_path / "a.csv", rows), 2), sensors, None, None, 1)
