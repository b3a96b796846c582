"""The one way in for every table: reads the file, and names it in every error."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from fxpod.errors import InputError, printable
from fxpod.study.columns import TableOptions
from fxpod.study.log import LogOptions
from fxpod.tables.contents import check_readings, read_columns
from fxpod.tables.formats.clean import read_clean
from fxpod.tables.formats.decoding import as_utf8, count_lines, text_lines
from fxpod.tables.formats.delimited import find_separator, split_rows
from fxpod.tables.formats.npy import NPY_MAGIC, read_array
from fxpod.tables.formats.workbook import WORKBOOK_MAGIC, sheet_rows
from fxpod.tables.grid import Grid, gather
from fxpod.tables.header import find_layout
from fxpod.tables.image import image_extent, read_pixels
from fxpod.tables.limits import HEAD_LINES, MAX_BYTES, check_shape
from fxpod.tables.names import ROLES
from fxpod.tables.table import Table, TableError, place

_DEFAULTS = TableOptions()
_NO_LOG = LogOptions()


def read_table(
    path: str | os.PathLike[str],
    dim: int,
    options: TableOptions = _DEFAULTS,
    *,
    need_values: bool = True,
    log: LogOptions = _NO_LOG,
    guess_ids: bool = False,
) -> Table:
    """Read sensors and readings, one to a row, from text, a workbook or .npy.

    Args:
        path: The file. Its content decides the format.
        dim: The model's dimension: how many coordinates a position has.
        options: Choices that the file leaves open.
        need_values: False reads only the sensors: positions, times and ids.
        log: How to place time stamps.
        guess_ids: Whether a column of names is the id, whatever it is called.

    Raises:
        InputError: The table is wrong, ambiguous or too large.
    """
    log = replace(log, table=options)
    with opened(Path(path), options) as grid:
        return table_of(Path(path), grid, dim, log, need_values, guess_ids)


def table_of(
    path: Path, grid: Grid, dim: int, log: LogOptions, need_values: bool, guess_ids: bool = False
) -> Table:
    if log.table.extent is None and log.table.origin is None:
        table = read_columns(path, grid, dim, log, need_values, guess_ids)
    else:
        table = read_pixels(path, grid, image_extent(log.table, dim), log)
        if need_values and table.values is not None:
            check_readings(table.values, table.lines, "the image")
    return replace(table, values=table.values if need_values else None, line_word=grid.line_word)


@contextmanager
def opened(
    path: Path, options: TableOptions, names: Iterable[object] = (), is_log: bool = False
) -> Iterator[Grid]:
    """The file's columns. A TableError in the block becomes an InputError that names the file.

    Args:
        names: What columns may be called, which helps to find the header.
        is_log: Whether a line of text among the rows only marks an event.
    """
    with naming(path):
        raw = _read_bytes(path)
    line_word = "row" if raw.startswith((NPY_MAGIC, *WORKBOOK_MAGIC)) else "line"
    with naming(path, line_word):
        grid = _read_grid(raw, options, wanted_names(options, names), is_log)
        del raw
        yield replace(grid, line_word=line_word)


@contextmanager
def naming(path: Path, line_word: str = "line") -> Iterator[None]:
    try:
        yield
    except TableError as error:
        detail = f"{line_word} {error.line}" if error.line else None
        raise InputError(f"{place(path, detail)}: {error}") from None
    except MemoryError:
        raise InputError(f"{place(path)}: the table does not fit in memory") from None


def wanted_names(options: TableOptions, names: Iterable[object]) -> set[str]:
    if options.decimal not in (None, ".", ","):
        raise TableError(f"--decimal is '.' or ',', not '{printable(options.decimal)}'")
    choices = [getattr(options, role) or "" for role in ROLES]
    return {str(name).strip().lower() for name in (*choices, *names)} - {"", "none"}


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


def _read_grid(raw: bytes, options: TableOptions, wanted: set[str], is_log: bool) -> Grid:
    if raw.startswith(NPY_MAGIC):
        return read_array(raw)
    if raw.startswith(WORKBOOK_MAGIC):
        rows = sheet_rows(raw, options.sheet, options.decimal)
        head = list(islice(rows, HEAD_LINES))
        layout = find_layout(head, wanted)
        return gather(head, layout, chain(head[layout.start :], rows), is_log)
    raw = as_utf8(raw, options.encoding)
    count = count_lines(raw)
    check_shape(count, 1)
    lines = text_lines(raw)
    first_lines = list(islice(lines, HEAD_LINES))
    separator = find_separator(first_lines)
    rows = split_rows(chain(first_lines, lines), separator)
    head = list(islice(rows, HEAD_LINES))
    layout = find_layout(head, wanted)
    check_shape(count, layout.width)
    clean = len(head) == HEAD_LINES and read_clean(raw, count, head, layout, separator, options)
    return clean or gather(head, layout, chain(head[layout.start :], rows), is_log)
