"""Reading a field from a file of any supported kind."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import finite_array, is_number, positive
from fxpod.errors import InputError, needing_fenicsx, printable, unknown
from fxpod.measured.field import MeasuredField, Samples
from fxpod.measured.geotiff import read_geotiff
from fxpod.measured.netcdf import read_netcdf
from fxpod.measured.raster import is_esri, raster, read_esri
from fxpod.measured.scattered import scattered
from fxpod.study.columns import LAYOUT_KEYS
from fxpod.study.log import LogOptions
from fxpod.tables import TableOptions, read_table

_MESHES = [".vtu", ".pvtu", ".pvd", ".vtk", ".xdmf", ".xmf", ".msh", ".med", ".exo", ".e", ".ex2"]
_MESHES += [".vti", ".vtr", ".vts", ".vtp", ".vtm", ".vtkhdf", ".bp", ".cgns"]  # named as unread
_GEOTIFF, _NETCDF = (".tif", ".tiff", ".gtif"), (".nc", ".nc4", ".cdf")
_UNREAD = {
    suffix: f"it is {kind}, which is not read; convert it with {way}"
    for suffixes, kind, way in [
        (".shp .gpkg .geojson", "a layer of shapes", "gdal_rasterize to a GeoTIFF"),
        (".img .bil .flt .adf .sdat .jp2 .vrt", "a GIS raster", "gdal_translate FILE FILE.tif"),
        (".grib .grb .grib2 .grb2", "GRIB", "gdal_translate FILE FILE.tif"),
    ]
    for suffix in suffixes.split()
}
_TABLE_KEYS = ("x", "y", "z", "encoding", "decimal", "sheet", *LAYOUT_KEYS)


def read_field(
    path: str | os.PathLike[str],
    value: str | Sequence[str] | None = None,
    *,
    extent: Sequence[float] | None = None,
    origin: str | None = None,
    scale: float | None = None,
    method: str | None = None,
    outside: float | str | None = None,
    missing: float | str | Sequence[float | str] = (),
    **table: str | int | Sequence[str],
) -> MeasuredField:
    """A field from a table of points, a raster, or a mesh file's data. Every rank reads the file.

    The result is a callable of x, so it stands wherever a field does. It combines with numbers:
    `86400 * field`, `field + 273.15`, `10 ** field`.

    Args:
        path: A table with the columns x, y and z as needed; an ESRI ASCII raster; a GeoTIFF; a
            plain matrix; or NetCDF or a mesh with data (VTK, XDMF, gmsh, MED, Exodus), taken at
            its last time.
        value: The column, array, band or variable, of several. A list of them makes a vector.
        extent: The outer edges (xmin, xmax, ymin, ymax) of a plain matrix.
        origin: "upper" if the matrix's first row is at ymax, "lower" if it is at ymin.
        scale: Multiplies the file's coordinates.
        method: "linear" or "nearest". By default data on points are linear, and a cell of a
            raster or a mesh has one value throughout.
        outside: A number, or "nearest", for points that the file does not cover. By default
            such a point is an `InputError`.
        missing: The codes, such as -9999, that stand for no value, in any file but a mesh or an
            ESRI raster.
        table: `x`, `y`, `z`, `encoding`, `decimal`, `sheet`, `separator`, `header`, `first_line`,
            `last_line` and `names`, as for a table of readings. The first three also name the
            axes of NetCDF.
    """
    file = Path(path)
    names = list(value) if isinstance(value, list | tuple) else [value]
    with _naming(file):
        scale = 1.0 if scale is None else positive(scale, "scale")
        if method not in (None, "linear", "nearest"):
            raise InputError(f"method is 'linear' or 'nearest', not {printable(repr(method))}")
        if outside not in (None, "nearest") and not (is_number(outside) and np.isfinite(outside)):
            raise InputError(f"outside is a number or 'nearest', not {printable(repr(outside))}")
        if value is not None and not (names and all(isinstance(name, str) for name in names)):
            raise InputError(f"value is a name or a list of names, not {printable(repr(value))}")
        if not file.is_file() and file.suffix != ".bp":
            raise InputError("it is not a file" if file.exists() else "there is no such file")
        for key in (key for key in table if key not in _TABLE_KEYS):
            raise InputError(unknown("keyword", key, ["missing", *_TABLE_KEYS]))
        codes = missing if isinstance(missing, list | tuple) else [missing]
        choices: dict[str, Any] = {k: x if k in LAYOUT_KEYS else str(x) for k, x in table.items()}
        log = LogOptions(missing=tuple(map(str, codes)), table=TableOptions(**choices))
        parts = _read(file, names, extent, origin, method, log)  # type: ignore[arg-type]
        if any(np.isnan(part.values).any(axis=1).all() for part in parts):
            raise InputError("all its values are missing")
    for note in dict.fromkeys(note for part in parts for note in part.warnings):
        warnings.warn(f"{printable(file, 400)}: {note}", stacklevel=2)
    return MeasuredField(printable(file, 400), parts, scale, outside)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    name = printable(file, 400)
    try:
        yield
    except (InputError, OSError) as error:
        # The tables' messages name the command line's flags.
        cause = str(error).replace("--value NAME", "value").replace(" --", " ")
        cause = cause.replace("first-line", "first_line").replace("last-line", "last_line")
        raise InputError(cause if cause.startswith(name) else f"{name}: {cause}") from None


def _read(
    file: Path,
    names: list[str | None],
    extent: Sequence[float] | None,
    origin: str | None,
    method: str | None,
    log: LogOptions,
) -> list[Samples]:
    suffix, is_matrix = file.suffix.lower(), extent is not None or origin is not None
    if suffix in _UNREAD:
        raise InputError(_UNREAD[suffix])
    if is_matrix and (suffix in (*_MESHES, *_GEOTIFF, *_NETCDF) or is_esri(file)):
        raise InputError("it has coordinates of its own; leave out extent and origin")
    if suffix in (*_GEOTIFF, *_NETCDF):
        return _binary(file, names, method, log)
    if log != LogOptions() and (suffix in _MESHES or is_esri(file)):
        raise InputError("it is no table; leave out missing and the keywords for tables")
    if suffix in _MESHES:
        with needing_fenicsx("reading a field from a mesh file"):
            from fxpod.measured.on_mesh import read_on_mesh
        return read_on_mesh(file, names, method)
    if not is_matrix and not is_esri(file):
        return [_table(file, name, method, log) for name in names]
    if names != [None]:
        raise InputError("a raster holds one field; leave out value")
    return [_matrix(file, extent, origin, method, log) if is_matrix else read_esri(file, method)]


def _binary(
    file: Path, names: list[str | None], method: str | None, log: LogOptions
) -> list[Samples]:
    is_tiff = file.suffix.lower() in _GEOTIFF
    axes = {} if is_tiff else {key: getattr(log.table, key) for key in "xyz"}
    if log.table != TableOptions(**axes):
        raise InputError("it is no table; leave out the keywords for tables")
    try:
        missing = np.array(log.missing, dtype=np.float64)
    except ValueError:
        raise InputError("it holds only numbers, so missing must be numbers") from None
    try:
        if is_tiff:
            return [read_geotiff(file, name, method, missing) for name in names]
        return [read_netcdf(file, name, method, missing, axes) for name in names]
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"cannot be read as {'a GeoTIFF' if is_tiff else 'NetCDF'}; it may be damaged or cut "
            f"short ({printable(error, 200)})"
        ) from None


def _matrix(
    file: Path,
    extent: Sequence[float] | None,
    origin: str | None,
    method: str | None,
    log: LogOptions,
) -> Samples:
    edges = np.empty(0) if extent is None else finite_array(extent, "extent")
    if edges.shape != (4,) or (edges[1::2] <= edges[::2]).any() or origin not in ("upper", "lower"):
        raise InputError(
            "a matrix needs extent, as xmin, xmax, ymin, ymax, and origin: 'upper' if its first "
            "row is at ymax, as in a picture, or 'lower' if it is at ymin"
        )
    table = read_table(file, 2, replace(log.table, extent=tuple(edges), origin=origin), log=log)
    assert table.positions is not None and table.values is not None
    values = table.values[np.lexsort(table.positions.T[::-1])]
    values = values.reshape(len(np.unique(table.positions[:, 0])), -1)
    return raster(values, edges[::2], (edges[1::2] - edges[::2]) / values.shape, method)


def _table(file: Path, name: str | None, method: str | None, log: LogOptions) -> Samples:
    """Only one dimension fits a table: a coordinate beyond it must be absent or constant."""
    options, errors = replace(log.table, value=name, t="none", sigma="none"), {}
    for dim in (2, 3, 1):
        try:
            table = read_table(file, dim, options, log=log)
        except InputError as error:
            errors[dim] = error
            continue
        if table.positions is None or table.values is None:
            raise InputError("it has no columns of coordinates, named x, y and z")
        return scattered(table.positions, table.values, method)
    for dim in errors:
        with suppress(InputError):
            read_table(file, dim, options, need_values=False)
            break
    else:
        dim = 2
    raise errors[dim]
