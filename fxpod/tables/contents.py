"""Turns the chosen columns into positions, times, values, sigmas and ids, and checks them."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from fxpod.study.columns import TableOptions
from fxpod.tables.cells import is_number
from fxpod.tables.grid import Column, Grid
from fxpod.tables.names import AXES, unit
from fxpod.tables.numbers import NumberReader
from fxpod.tables.roles import Roles, assign_roles
from fxpod.tables.table import Table, TableError

_FILL_VALUES = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
_WHOLE_FLOAT = re.compile(r"\d{1,15}[.,]0+|\d\.\d{6,}[eE]\+\d\d")
_COMSOL_TIME = re.compile(r"@.*?\bt=(\d+\.?\d*(?:[eE][-+]?\d+)?)")


def read_columns(
    path: Path, grid: Grid, dim: int, options: TableOptions, need_values: bool
) -> Table:
    """The table that a grid of named or numbered columns holds."""
    roles = assign_roles(grid, dim, options, need_values)
    reader = NumberReader(grid, options.decimal)
    positions, position_digits = _positions(grid, reader, roles, dim)
    times, time_digits = _times(grid, reader, roles, options)
    values = sigma = None
    if need_values:
        values = _values(grid, reader, roles["value"])
        check_readings(values, grid.lines, str(roles["value"]))
        if "sigma" in roles:
            sigma = _sigma(grid, reader, roles["sigma"], values)
    required = positions is None or options.id is not None
    ids = _ids(grid, roles["id"], required) if "id" in roles else None
    return Table(
        path, positions, values, times, sigma, ids, grid.lines, position_digits, time_digits
    )


def check_readings(values: np.ndarray, lines: np.ndarray, label: str) -> None:
    """Refuse a table with no reading, or with a code such as -9999 among its readings."""
    present = ~np.isnan(values)
    if not present.any():
        raise TableError(f"every reading in {label} is missing")
    is_code = np.isin(values, _FILL_VALUES)
    others = values[present & ~is_code]
    if is_code.any() and others.size and np.abs(others).max() < -0.5 * values[is_code].max():
        row = int(is_code.argmax())
        raise TableError(
            f"{values[row]:g} in {label} looks like a code for a missing reading; write NA "
            "instead, or change its last digit if it is real",
            int(lines[row]),
        )


def _positions(
    grid: Grid, reader: NumberReader, roles: Roles, dim: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    if "x" not in roles:
        return None, None
    numbers, digits = zip(*(reader.read_complete(roles[axis]) for axis in AXES[:dim]), strict=True)
    positions = np.column_stack(numbers)
    # Exports of a plane carry round-off in their third coordinate.
    round_off = 1e-9 * np.ptp(positions, axis=0).max()
    for axis in (axis for axis in AXES[dim:] if axis in roles):
        extra = reader.read(roles[axis])
        known = extra[~np.isnan(extra)]
        if known.size and (varies := np.abs(extra - known[0]) > round_off).any():
            raise TableError(
                f"{roles[axis]} varies, but the model is {dim}D. If it holds the readings give "
                f"--value {roles[axis].number}; to ignore it give --{axis} none",
                int(grid.lines[varies.argmax()]),
            )
    typed = [count for count in digits if count is not None]
    return positions, np.column_stack(typed) if len(typed) == dim else None


def _times(
    grid: Grid, reader: NumberReader, roles: Roles, options: TableOptions
) -> tuple[np.ndarray | None, np.ndarray | None]:
    if "t" not in roles:
        stamp = _COMSOL_TIME.search(roles["value"].name) if "value" in roles else None
        if stamp is None or options.t is not None:
            return None, None
        return np.full(len(grid.lines), float(stamp[1])), None
    # One date or clock time on every row only says when the table was made.
    first, *others = set(roles["t"].texts())
    if options.t is None and not others and not is_number(first):
        return None, None
    try:
        return reader.read_complete(roles["t"])
    except TableError as error:
        if "--decimal" in str(error):
            raise
        cause = str(error).removesuffix("; correct it, or write NA for a missing reading")
        advice = "Times are numbers, counted from the model's start; --t none ignores the column"
        raise TableError(f"{cause}. {advice}", error.line) from None


def _values(grid: Grid, reader: NumberReader, column: Column) -> np.ndarray:
    values = reader.read(column)
    for mask in grid.columns:
        # ParaView writes zeros for the probes that missed its mesh.
        if mask.name.lower() == "vtkvalidpointmask" and mask is not column:
            values[reader.read(mask) == 0] = np.nan
    return values


def _sigma(
    grid: Grid, reader: NumberReader, column: Column, values: np.ndarray
) -> np.ndarray | None:
    if unit(column.name) == "%":
        raise TableError(
            f"{column} is a percentage; give it in the value's unit, or ignore it with --sigma none"
        )
    sigma = reader.read(column)
    if np.isnan(sigma).all():
        return None
    if (bad := ~(sigma > 0) & ~np.isnan(values)).any():
        raise TableError(
            f"{column} must be positive for every reading; --sigma none ignores the column",
            int(grid.lines[bad.argmax()]),
        )
    return sigma


def _ids(grid: Grid, column: Column, required: bool) -> list[str] | None:
    ids = column.texts()
    if "" in ids and required:
        raise TableError(f"the id in {column} is missing", int(grid.lines[ids.index("")]))
    plain = {name: _plain_id(name) for name in set(ids)}
    return None if "" in plain else [plain[name] for name in ids]


def _plain_id(name: str) -> str:
    """The same id however a program wrote it: 44 for 44.0 and 4.400000e+01."""
    if _WHOLE_FLOAT.fullmatch(name) and (number := float(name.replace(",", "."))).is_integer():
        return str(int(number))
    return name if name.isascii() else unicodedata.normalize("NFC", name)
