"""Binary tables, each through its own library; and the formats that are known but not read."""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fxpod.errors import printable
from fxpod.study.columns import TableOptions
from fxpod.tables.formats.npy import read_array
from fxpod.tables.formats.series import Series, chosen_group, grid_of_series, in_utc, with_unit
from fxpod.tables.grid import Grid
from fxpod.tables.limits import MAX_CELLS, check_shape
from fxpod.tables.names import is_about_time
from fxpod.tables.table import TableError

_AS_CSV = "export it as CSV"
# By their first bytes.
_NOT_READ = {
    rb"\x1f\x8b": "a gzip archive; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "a compressed archive; unpack it first",
    rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy": "a NumPy .npz archive; save one array as .npy",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*": "a picture; export its values as a matrix of numbers",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file; save it again with save(FILE, '-v7')",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file; save it as Parquet",
    rb"SQLite format 3\0": f"an SQLite database; {_AS_CSV}",
    rb"MDF     \d|UnFinMF ": f"an ASAM MDF file; {_AS_CSV}",
    rb'"TOB[123]"': "a binary Campbell file; convert it to TOA5",
    rb"\x80[\x02-\x05]": f"a Python pickle, which may run code when it is opened; {_AS_CSV}",
    rb"%PDF-": "a PDF document; copy its table into a CSV file",
    rb"""\s*(?:\[\s*)?\{\s*"[^"]*"\s*:""": f"JSON, not a table; {_AS_CSV}",
}


def read_binary(raw: bytes, options: TableOptions, wanted: set[str]) -> Grid | None:
    """The table of a binary file, or None for text and workbooks."""
    for magic, kind in _NOT_READ.items():
        if re.match(magic, raw[:4096], re.DOTALL):
            raise TableError(f"this is {kind}")
    found = [entry for magic, entry in _READERS.items() if re.match(magic, raw[:16], re.DOTALL)]
    if not found:
        return None
    kind, library, read = found[0]
    try:
        series = read(raw, options.sheet, wanted)
    except ImportError:
        raise TableError(
            f"this is a {kind} file, which needs {library}. In fxpod's folder, run: "
            f"pip install '.[formats]'; or {_AS_CSV}"
        ) from None
    except (TableError, MemoryError):
        raise
    except Exception as error:  # each library has its own for a damaged file
        cause = f"{type(error).__name__}: {printable(error, 200)}"
        raise TableError(f"this {kind} file may be damaged or cut short ({cause})") from None
    return grid_of_series(series, options)


def _matlab(raw: bytes, choice: str | None, wanted: set[str]) -> Series:
    """The variables, and the fields of structures, that have one length are a table."""
    import scipy.io

    variables = scipy.io.whosmat(io.BytesIO(raw))
    names = [name for name, shape, _ in variables if math.prod(shape) <= MAX_CELLS]
    loaded = scipy.io.loadmat(io.BytesIO(raw), simplify_cells=True, variable_names=names)
    groups: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    for owner, name, array in _variables("", {n: x for n, x in loaded.items() if n[0] != "_"}):
        lengths = [length for group, length in groups if group == owner]
        is_across = array.ndim == 2 and len(array) not in lengths and array.shape[1] in lengths
        array = array.T if is_across else array
        groups.setdefault((owner, len(array)), {})[name] = array
    if not groups:
        raise TableError(
            "it holds no arrays of numbers that can be read. Write a MATLAB table or timetable as "
            "CSV, with writetable or writetimetable"
        )
    tables = {}
    for (owner, _), arrays in groups.items():
        # A matrix may be a table by itself, without names.
        for name in (name for name in arrays if len(arrays) == 1 or name == choice):
            if arrays[name].ndim == 2:
                tables[name] = [("", cells) for cells in arrays[name].T]
        key = owner if owner and owner not in tables else next(iter(arrays))
        tables.setdefault(key, [each for n, x in arrays.items() for each in _split(n, x)])
    names_in = {key: [name for name, _ in series] for key, series in tables.items()}
    return tables[chosen_group(names_in, choice, wanted)]


def _variables(owner: str, fields: dict[str, Any]) -> Iterator[tuple[str, str, np.ndarray]]:
    """With the structure that holds each. Vectors come first, since they tell the rows' number."""
    for name, value in sorted(fields.items(), key=lambda item: getattr(item[1], "ndim", 0) == 2):
        if isinstance(value, dict):
            yield from _variables(f"{owner}.{name}".lstrip("."), value)
        elif type(value) is np.ndarray and value.ndim in (1, 2) and value.size:
            yield owner, name, value


def _split(name: str, array: np.ndarray) -> Series:
    if array.ndim == 1:
        return [(name, array)]
    return [(f"{name}({at})", cells) for at, cells in enumerate(array.T, 1)]


def _parquet(raw: bytes, choice: str | None, wanted: set[str]) -> Series:
    import pyarrow
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    table, series = file.read(use_threads=False), []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pyarrow.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pyarrow.types.is_boolean(column.type):
            column = column.cast(pyarrow.uint8())
        cells = column.to_numpy()
        # pandas gives this name to an index that has none.
        name = re.sub(r"__index_level_\d+__", "time" if cells.dtype.kind in "mM" else "index", name)
        series.append((name, in_utc(cells) if getattr(column.type, "tz", None) else cells))
    return series


def _netcdf(raw: bytes, choice: str | None, wanted: set[str]) -> Series:
    """The variables along one dimension are a table. One of two dimensions gives many columns."""
    import netCDF4

    with netCDF4.Dataset("table", memory=raw) as file:
        groups: dict[str, list[Any]] = {}
        for variable in _netcdf_variables(file):
            dimensions = _dimensions(variable)
            if 0 < len(dimensions) <= 2 and 0 < variable.size <= MAX_CELLS:
                along = min(dimensions, key=lambda name: not is_about_time(name))
                path = f"{variable.group().path}/{along}".lstrip("/")
                groups.setdefault(path, []).append(variable)
        names = {path: [variable.name for variable in each] for path, each in groups.items()}
        path = chosen_group(names, choice, wanted)
        along, first = path.rpartition("/")[2], groups[path][0]
        rows = first.shape[first.dimensions.index(along)]
        check_shape(rows, sum(variable.size for variable in groups[path]) // rows)
        return [each for variable in groups[path] for each in _netcdf_series(variable, along)]


def _netcdf_variables(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for each in group.groups.values():
        yield from _netcdf_variables(each)


def _dimensions(variable: Any) -> list[str]:
    """Not those of length 1, such as one station's latitude, nor that of a text's letters."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    names = list(sizes)[:-1] if variable.dtype == "S1" else list(sizes)
    return [name for name in names if sizes[name] > 1 or is_about_time(name)]


def _netcdf_values(variable: Any) -> np.ndarray:
    import netCDF4

    values = variable[:]
    values = netCDF4.chartostring(values) if values.dtype == "S1" else values
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    return values.reshape([sizes[name] for name in _dimensions(variable)])


def _netcdf_series(variable: Any, along: str) -> Series:
    import netCDF4

    values, unit = _netcdf_values(variable), str(getattr(variable, "units", ""))
    dimensions = _dimensions(variable)
    if values.ndim == 1 and " since " in unit and not np.ma.is_masked(values):
        # A climate model's calendar has no real dates, and its times stay numbers.
        with suppress(ValueError, OverflowError):
            calendar = getattr(variable, "calendar", "standard")
            dates = netCDF4.num2date(values, unit, calendar, False, only_use_python_datetimes=True)
            return [(variable.name, in_utc(np.array(dates, "M8[us]")))]
    unit = unit.partition(" since ")[0]
    if values.ndim == 1:
        return [(with_unit(variable.name, unit), values)]
    values = values.T if dimensions[0] == along else values
    dimensions.remove(along)
    tags = [x for x in variable.group().variables.values() if _dimensions(x) == dimensions]
    tags = [x for x in tags if x.dtype in (str, "S1")] + [x for x in tags if [x.name] == dimensions]
    labels = _netcdf_values(tags[0]).tolist() if tags else range(1, len(values) + 1)
    pairs = zip(labels, values, strict=True)
    return [(with_unit(f"{variable.name} <{label}>", unit), cells) for label, cells in pairs]


def _tdms(raw: bytes, choice: str | None, wanted: set[str]) -> Series:
    """A group's channels are a table, as far as they have one length and one sampling."""
    import nptdms

    file, tables = nptdms.TdmsFile.read(io.BytesIO(raw)), {}
    if file.file_status.incomplete_final_segment:
        raise EOFError("its last segment is incomplete")
    for group in file.groups():
        alike: dict[tuple[Any, ...], list[Any]] = {}
        for channel in filter(len, group.channels()):
            keys = ("wf_increment", "wf_start_offset", "wf_start_time")
            timing = (channel.properties.get(key) for key in keys)
            alike.setdefault((len(channel), *timing), []).append(channel)
        for at, each in enumerate(alike.values()):
            tables[f"{group.name}/{each[0].name}" if at else group.name] = each
    names = {key: [channel.name for channel in each] for key, each in tables.items()}
    channels = tables[key := chosen_group(names, choice, wanted)]
    series = [
        (with_unit(each.name, each.properties.get("unit_string")), each[:]) for each in channels
    ]
    series = [(name, in_utc(x) if x.dtype.kind == "M" else x) for name, x in series]
    timing = channels[0].properties
    if "wf_increment" in timing and not any(map(is_about_time, names[key])):
        times = timing.get("wf_start_offset", 0) + timing["wf_increment"] * np.arange(
            len(channels[0])
        )
        series.insert(0, (with_unit("time", timing.get("wf_xunit_string") or "s"), times))
    return series


_READERS: dict[bytes, tuple[str, str, Callable[[bytes, str | None, set[str]], Series]]] = {
    rb"\x93NUMPY": ("NumPy", "NumPy", lambda raw, *_: read_array(raw)),
    rb"MATLAB 5\.0 MAT": ("MATLAB", "SciPy", _matlab),
    rb"PAR1[\0-\x08\x15-\x19]": ("Parquet", "pyarrow", _parquet),
    rb"CDF[\x01\x02\x05]": ("NetCDF", "netCDF4", _netcdf),
    rb"\x89HDF": ("NetCDF or HDF5", "netCDF4", _netcdf),
    rb"TDSm.\0": ("TDMS", "npTDMS", _tdms),
}
