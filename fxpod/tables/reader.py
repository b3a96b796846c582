"""The one way in for every table: reads the file, and names it in every error."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TypeVar

from fxpod.errors import InputError, printable
from fxpod.study.columns import TableOptions
from fxpod.study.log import LogOptions
from fxpod.tables.cells import WORD, kind_of
from fxpod.tables.contents import check_readings, read_columns
from fxpod.tables.formats.binary import read_binary
from fxpod.tables.formats.clean import read_clean
from fxpod.tables.formats.decoding import Line, as_utf8, count_lines, text_lines
from fxpod.tables.formats.delimited import Row, find_separator, lone_row, split_rows
from fxpod.tables.formats.workbook import WORKBOOK_MAGIC, sheet_rows
from fxpod.tables.grid import Grid, gather
from fxpod.tables.image import image_extent, read_pixels
from fxpod.tables.layout import find_layout
from fxpod.tables.limits import HEAD_LINES, MAX_BYTES, check_shape
from fxpod.tables.names import ROLES
from fxpod.tables.table import Table, TableError, place

_DEFAULTS = TableOptions()
_NO_LOG = LogOptions()
_FEW_LINES = 20
_Numbered = TypeVar("_Numbered", Line, Row)


def read_table(
    path: str | os.PathLike[str],
    dim: int,
    options: TableOptions = _DEFAULTS,
    *,
    need_values: bool = True,
    log: LogOptions = _NO_LOG,
    guess_ids: bool = False,
) -> Table:
    """Read sensors and readings, one to a row, from text, a workbook or a binary file.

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
    with opened(Path(path), log) as grid:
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
    path: Path, log: LogOptions, names: Iterable[object] = (), is_log: bool = False
) -> Iterator[Grid]:
    """The file's columns. A TableError in the block becomes an InputError that names the file.

    Args:
        names: What columns may be called, which helps to find the header.
        is_log: Whether a line of text among the rows only marks an event.
    """
    with naming(path):
        raw, wanted = _read_bytes(path), wanted_names(log, names)
        binary = read_binary(raw, log.table, wanted)
    line_word = "row" if binary or raw.startswith(WORKBOOK_MAGIC) else "line"
    with naming(path, line_word):
        grid = binary or _read_grid(raw, log, wanted, is_log)
        del raw
        try:
            yield replace(grid, line_word=line_word)
        except TableError as error:
            raise _with_way_out(error, grid) from None


def _with_way_out(error: TableError, grid: Grid) -> TableError:
    """A bad row at either end, which begins with a word unlike the others, may be no row."""
    lines, column = grid.lines.tolist(), grid.columns[0]
    if error.line not in lines or not isinstance(column.cells, str) or "--last-line" in str(error):
        return error
    at, cells = lines.index(error.line), column.texts()
    above = [kind_of(cell) == WORD for cell in cells[:_FEW_LINES]]
    below = [kind_of(cell) == WORD for cell in cells[-_FEW_LINES:]]
    head, foot = (len(list(takewhile(bool, words))) for words in (above, below[::-1]))
    if at < head < len(above):
        advice = f"If the rows begin below it, give --first-line {lines[head]}"
        advice += f"; if it names the columns, --header {error.line}" * (not grid.has_header)
    elif len(lines) - at <= foot < len(below):
        advice = f"If the rows end above it, give --last-line {lines[-foot - 1]}"
    else:
        return error
    return TableError(f"{str(error).partition(';')[0]}. {advice}", error.line)


@contextmanager
def naming(path: Path, line_word: str = "line") -> Iterator[None]:
    try:
        yield
    except TableError as error:
        detail = f"{line_word} {error.line}" if error.line else None
        raise InputError(f"{place(path, detail)}: {error}") from None
    except MemoryError:
        raise InputError(f"{place(path)}: the table does not fit in memory") from None


def wanted_names(log: LogOptions, names: Iterable[object]) -> set[str]:
    """What the file may call its columns: the user's choices, and the model's `names`."""
    options = log.table
    if options.decimal not in (None, ".", ","):
        raise TableError(f"--decimal is '.' or ',', not '{printable(options.decimal)}'")
    choices = [getattr(options, role) or "" for role in ROLES]
    given = (*choices, *log.columns.values(), *names)
    return {str(name).strip().lower().removeprefix("name:") for name in given} - {"", "none"}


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


def _read_grid(raw: bytes, log: LogOptions, wanted: set[str], is_log: bool) -> Grid:
    options = log.table
    if raw.startswith(WORKBOOK_MAGIC):
        above, rows = _parted(sheet_rows(raw, options.sheet, options.decimal), options)
        head = [*above, *islice(rows, HEAD_LINES)]
        layout = find_layout(head, "\t", options, wanted, is_log)
        return gather(layout, chain(head[layout.start :], rows), is_log)
    raw = as_utf8(raw, options.encoding)
    count = count_lines(raw)
    check_shape(count, 1)
    head, rows, separator = first_rows(text_lines(raw), options)
    layout = find_layout(head, separator, options, wanted, is_log)
    check_shape(count, layout.width)
    is_plain = len(head) >= HEAD_LINES and not (options.last_line or log.time_format)
    clean = is_plain and read_clean(raw, count, head, layout, options)
    is_cut = not options.last_line and not raw.endswith((b"\n", b"\r"))
    return clean or gather(layout, chain(head[layout.start :], rows), is_log, is_cut)


def first_rows(
    lines: Iterable[Line], options: TableOptions
) -> tuple[list[Row], Iterator[Row], str]:
    """The rows that show a text's layout, the rest, and the separator."""
    above, lines = _parted(lines, options)
    first_lines = list(islice(lines, HEAD_LINES))
    separator = options.separator or find_separator(first_lines, bool(above))
    rows = split_rows(chain(first_lines, lines), separator)
    head = [*(lone_row(line, separator) for line in above), *islice(rows, HEAD_LINES)]
    return head, rows, separator


def _parted(
    lines: Iterable[_Numbered], options: TableOptions
) -> tuple[list[_Numbered], Iterator[_Numbered]]:
    """The lines above those that the user chose, as far as they may hold a header; and those."""
    header = options.header if isinstance(options.header, int) else 0
    first, last = options.first_line or header, options.last_line
    chosen = takewhile(lambda line: line[0] <= last, lines) if last else iter(lines)
    above: list[_Numbered] = []
    for line in chosen:
        if line[0] >= first:
            return above, chain([line], chosen)
        if len(above) < HEAD_LINES or min(first - line[0], abs(header - line[0])) < _FEW_LINES:
            above.append(line)
    return above, chosen
