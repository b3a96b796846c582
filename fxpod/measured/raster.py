"""Values on a regular grid of cells: ESRI's ASCII rasters, and plain matrices."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.measured.field import Samples

_KEYS = r"ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value"
_ENTRY = re.compile(rf"\s*({_KEYS})\s+(\S+)", re.IGNORECASE)
# A point this part of a cell beyond its edge is on the edge: headers round their numbers.
_ROUNDING = 1e-4
# Programs mark gaps with numbers from about 1e30 on, which nothing measured reaches.
_NO_NUMBER = 9.9e29


def is_esri(path: Path) -> bool:
    with path.open("rb") as stream:
        return _ENTRY.match(_ascii(stream.read(200))) is not None


def read_esri(path: Path, method: str | None) -> Samples:
    """The first row is the northern one."""
    text, header, end = _ascii(path.read_bytes()).replace(",", "."), {}, 0
    try:
        while found := _ENTRY.match(text, end):
            header[found[1].lower()], end = float(found[2]), found.end()
        values = np.array(text[end:].split(), dtype=np.float64)
        rows, columns = int(header["nrows"]), int(header["ncols"])
        steps = np.array([header.get(f"d{axis}") or header["cellsize"] for axis in "xy"])
        corner = [
            header[f"{axis}llcenter"] - step / 2
            if f"{axis}llcenter" in header
            else header[f"{axis}llcorner"]
            for axis, step in zip("xy", steps, strict=True)
        ]
    except KeyError as error:
        raise InputError(f"the raster's header has no {error.args[0]}") from None
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"the raster holds something other than a number: {printable(error)}"
        ) from None
    if min(rows, columns) < 1 or not np.isfinite([*steps, *corner]).all() or steps.min() <= 0:
        raise InputError(
            "the raster's counts and cell size must be positive, and its corner finite"
        )
    if len(values) != rows * columns:
        raise InputError(f"the raster has {len(values)} values, not {rows} rows of {columns}")
    # Single precision is often printed with other digits in the header than in the rows.
    values[np.isclose(values, header.get("nodata_value", -9999), rtol=1e-6, atol=0)] = np.nan
    return raster(values.reshape(rows, columns)[::-1].T, np.array(corner), steps, method)


def raster(values: Array, corner: Array, steps: Array, method: str | None) -> Samples:
    """`values[i, j]` fills the cell i along x and j along y, or is the value at its centre."""
    shape = np.array(values.shape)
    ticks = [np.arange(n) + 0.5 for n in shape]
    smooth = RegularGridInterpolator(ticks, values) if method == "linear" else None

    def between(x: Array) -> Array:
        places = (x - corner) / steps
        found = np.full(len(x), np.nan)
        inside = ((places >= -_ROUNDING) & (places <= shape + _ROUNDING)).all(axis=1)
        if smooth is not None:
            found[inside] = smooth(places[inside].clip(0.5, shape - 0.5))
        # A point on the edge of a gap belongs to the cell beside it.
        for nudge in [(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]:
            rows = np.flatnonzero(inside & np.isnan(found))
            cells = (places[rows] + _ROUNDING * np.array(nudge)).clip(0, shape - 1).astype(int)
            found[rows] = values[tuple(cells.T)]
        return found[:, None]

    centres = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    return Samples(corner + centres * steps, values.reshape(-1, 1), between, np.arange(2))


def with_gaps(values: Any, missing: Array) -> Array:
    """Masked values and those with a code of `missing` as NaN."""
    values = np.ma.filled(values.astype(np.float64), np.nan)
    for code in missing:
        values[np.isclose(values, code, rtol=1e-6, atol=0)] = np.nan
    if len(codes := values[abs(values) >= _NO_NUMBER]):
        raise InputError(
            f"it holds {codes[0]:.7g}; if that stands for no value, give it as missing"
        )
    return values


def _ascii(data: bytes) -> str:
    """A raster is ASCII, so marks and the padding of wide encodings can go."""
    return data.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1").strip("\x1a")
