"""Binary tables, each written here by its own library."""

import datetime
import decimal
import pickle
import sqlite3
import sys
from contextlib import closing

import h5py
import netCDF4
import nptdms
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from fxpod.errors import InputError
from fxpod.study.log import log_options
from fxpod.tables import read_table
from fxpod.tables.logs.channels import Wanted
from fxpod.tables.logs.varying import read_log

RIGHT = np.array([[0, 20, 30], [60, 21, 31], [120, 22, 32.5]])
T, A, B = RIGHT.T
PLAIN = {"time": T, "B": B, "A": A}
MOMENTS = np.datetime64("2024-05-01T10:00:00") + T.astype("m8[s]")


def matlab(path, series):
    scipy.io.savemat(path, series, appendmat=False, do_compression=True)


def parquet(path, series):
    pyarrow.parquet.write_table(pyarrow.table(series), path)


def netcdf(path, series, kind="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("row", 3)
        for name, values in series.items():
            file.createVariable(name, "f8", "row")[:] = values


def classic(path, series):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("time", None)
        for name, values in series.items():
            file.createVariable(name, "d", ("time",))[:] = values


def hdf5(path, series):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(series)


def tdms(path, series, group="run", **properties):
    with nptdms.TdmsWriter(str(path), "a") as file:
        file.write_segment([nptdms.ChannelObject(group, *x, properties) for x in series.items()])


WRITERS = [matlab, parquet, netcdf, classic, hdf5, tdms]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def read(path, **keys):
    options = log_options({"time_unit": "s"} | keys, path.parent)
    log = read_log(path, Wanted(np.zeros((2, 1)), ["A", "B"]), options)
    return np.column_stack([log.times, log.readings])


@pytest.mark.parametrize("write", WRITERS)
def test_a_log(path, write):
    write(path, PLAIN)
    assert_array_equal(read(path), RIGHT)
    assert_array_equal(read(path, first_line=2, last_line=2), RIGHT[1:2])


@pytest.mark.parametrize("write", WRITERS)
def test_a_table(path, write):
    write(path, {"x": T, "u": B})
    table = read_table(path, 1)
    assert_array_equal([table.positions[:, 0], table.values], [T, B])
    assert table.where(1).endswith("row 2")


@pytest.mark.parametrize("write", WRITERS)
def test_a_file_that_is_cut_short(path, write):
    write(path, PLAIN)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged or cut short"):
        read(path)


@pytest.mark.parametrize(
    ("write", "module", "kind"),
    [(parquet, "pyarrow", "Parquet"), (classic, "netCDF4", "NetCDF"), (tdms, "nptdms", "TDMS")],
)
def test_a_missing_library_is_named_with_the_way_out(path, monkeypatch, write, module, kind):
    write(path, PLAIN)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"(?i)a {kind} file.*{module}.*\[formats\].*CSV"):
        read(path)


@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        (PLAIN | {"note": "text", "gain": 2, "spectrum": np.ones(7), "z": A * 1j}, {}),
        ({"run": PLAIN, "settings": {"gains": [1, 2]}}, {}),
        ({"data": RIGHT, "rate": 5}, {}),
        ({"data": RIGHT, "other": np.ones((3, 3))}, {"sheet": "data"}),
        ({"u": RIGHT[:, 1:].T, "t": T}, {"columns": {"A": "u1", "B": "u(2)"}}),
        ({"one": PLAIN | {"A": B}, "two": PLAIN}, {"sheet": "two"}),
    ],
)
def test_matlabs_variables(path, variables, keys):
    matlab(path, variables)
    assert_array_equal(read(path, **keys), RIGHT)


def test_parquets_types(path):
    stamps = pyarrow.array(MOMENTS, pyarrow.timestamp("s", "Europe/Berlin"))
    exact = [decimal.Decimal(str(b)) for b in B]
    parquet(path, {"lists": [[1], [], None], "when": stamps, "A": [20, None, 22], "B": exact})
    expected = np.where(RIGHT == 21, np.nan, RIGHT) + np.array([60, 0, 0])
    assert_array_equal(read(path, start="2024-05-01 11:59+02:00"), expected)
    ids = pyarrow.array(list("AAABBB")).dictionary_encode()
    parquet(path, {"t": np.tile(T.astype("m8[s]"), 2), "id": ids, "u": [*A, *B]})
    assert_array_equal(read(path, time_unit="min"), RIGHT / [60, 1, 1])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("order", [1, -1])
def test_stations_in_netcdf(path, calendar, order):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, size in {"time": 3, "station": 2, "letters": 4, "height": 1}.items():
            file.createDimension(name, size)
        time = file.createVariable("time", "i4", "time")
        time.units, time.calendar, time[:] = "minutes since 2024-05-01", calendar, [0, 1, 2]
        file.createVariable("lat", "f4", "station")[:] = [50, 51]
        names = np.array(["B", "A"], "S4").view("S1").reshape(2, 4)
        file.createVariable("name", "S1", ("station", "letters"))[:] = names
        level = file.createVariable(
            "level", "i2", ("time", "height", "station")[::order], fill_value=-1
        )
        level.scale_factor, level.add_offset = 0.5, 20.0
        values = np.ma.masked_equal(np.column_stack([B, A]), 21)[:, None]
        level[:] = values if order == 1 else values.T
    assert_array_equal(read(path), np.where(RIGHT == 21, np.nan, RIGHT))


def test_waveforms_and_groups_in_tdms(path):
    tdms(path, {"A": A, "B": B}, wf_increment=60.0, unit_string="K")
    tdms(path, {"noise": np.ones(9)}, wf_increment=20.0)
    assert_array_equal(read(path), RIGHT)
    tdms(path, {"Time": MOMENTS.astype(datetime.datetime).tolist(), "A": B, "B": A}, "again")
    with pytest.raises(InputError, match=r"run \(A, B\); again \(Time, A, B\).*--sheet"):
        read(path)
    assert_array_equal(read(path, sheet="again"), RIGHT[:, [0, 2, 1]])


def test_a_field_of_records_that_is_not_used(tmp_path):
    kinds = [("when", "M8[s]"), ("A", "f4"), ("B", "f8"), ("z", "c16"), ("pair", "f8", 2)]
    records = np.zeros(3, kinds)
    records["when"], records["A"], records["B"] = MOMENTS, A, B
    np.save(tmp_path / "a.npy", records)
    assert_array_equal(read(tmp_path / "a.npy"), RIGHT)


def database(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("create table log (t)")


def archive(path):
    with path.open("wb") as stream:
        np.savez(stream, **PLAIN)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (database, "SQLite.*CSV"),
        (archive, r"\.npz.*\.npy"),
        (lambda path: path.write_bytes(pickle.dumps(RIGHT)), "pickle.*CSV"),
        (lambda path: path.write_text('[{"t": 0, "A": 1}]'), "JSON.*CSV"),
        (lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(512, b"\0")), "7.3.*-v7"),
        (lambda path: matlab(path, {"note": "text"}), "no arrays.*writetable"),
    ],
)
def test_a_format_that_is_not_read_is_named(path, write, message):
    write(path)
    with pytest.raises(InputError, match=message):
        read(path)


def test_text_that_begins_like_a_binary_file(path):
    path.write_text("PAR1,t,A,B\n" + "".join(f"1,{t},{a},{b}\n" for t, a, b in RIGHT))
    assert_array_equal(read(path), RIGHT)
