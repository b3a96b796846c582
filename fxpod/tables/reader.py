"""The one way in for every table: reads the file, and names it in every error."""

import os
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from fxpod.errors import InputError, printable
from fxpod.study.columns import TableOptions
from fxpod.tables.contents import check_readings, read_columns
from fxpod.tables.formats.decoding import count_lines, text_lines
from fxpod.tables.formats.delimited import find_separator, split_rows
from fxpod.tables.formats.npy import NPY_MAGIC, read_array
from fxpod.tables.formats.workbook import WORKBOOK_MAGIC, sheet_rows
from fxpod.tables.grid import Grid, gather
from fxpod.tables.image import image_extent, read_pixels
from fxpod.tables.limits import HEAD_LINES, MAX_BYTES
from fxpod.tables.names import ROLES
from fxpod.tables.table import Table, TableError, place

_DEFAULTS = TableOptions()


def read_table(
    path: str | os.PathLike[str],
    dim: int,
    options: TableOptions = _DEFAULTS,
    *,
    need_values: bool = True,
) -> Table:
    """Read sensors and readings from text, a workbook or .npy. The content decides the format.

    Args:
        path: The file.
        dim: The model's dimension: how many coordinates a position has.
        options: Choices that the file leaves open.
        need_values: False reads only the sensors: positions, times and ids.

    Raises:
        InputError: The table is wrong, ambiguous or too large.
    """
    path = Path(path)
    line_word = "line"
    try:
        if options.decimal not in (None, ".", ","):
            raise TableError(f"--decimal is '.' or ',', not '{printable(options.decimal)}'")
        is_image = options.extent is not None or options.origin is not None
        extent = image_extent(options, dim) if is_image else None
        raw = _read_bytes(path)
        line_word = "row" if raw.startswith((NPY_MAGIC, *WORKBOOK_MAGIC)) else "line"
        grid = _read_grid(raw, options)
        del raw
        if extent is None:
            table = read_columns(path, grid, dim, options, need_values)
        else:
            centres, pixels, lines = read_pixels(grid, extent, options)
            if need_values:
                check_readings(pixels, lines, "the image")
            table = Table(path, centres, pixels if need_values else None, None, None, None, lines)
        return replace(table, line_word=line_word)
    except TableError as error:
        detail = f"{line_word} {error.line}" if error.line else None
        raise InputError(f"{place(path, detail)}: {error}") from None
    except MemoryError:
        raise InputError(f"{place(path)}: the table does not fit in memory") from None


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            raw = stream.read(min(path.stat().st_size or MAX_BYTES, MAX_BYTES) + 1)  # 0 for a pipe
    except (OSError, ValueError) as error:
        raise TableError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(raw) > MAX_BYTES:
        raise TableError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if not raw:
        raise TableError("the file is empty")
    return raw


def _read_grid(raw: bytes, options: TableOptions) -> Grid:
    if raw.startswith(NPY_MAGIC):
        return read_array(raw)
    choices = (str(getattr(options, role) or "").strip().lower() for role in ROLES)
    wanted = {choice for choice in choices if choice not in ("", "none")}
    if raw.startswith(WORKBOOK_MAGIC):
        return gather(sheet_rows(raw, options.sheet, options.decimal), wanted)
    lines = text_lines(raw, options.encoding)
    head = list(islice(lines, HEAD_LINES))
    rows = split_rows(chain(head, lines), find_separator(head))
    return gather(rows, wanted, count_lines(raw))
