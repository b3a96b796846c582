"""From named arrays, as binary files and data frames hold them, to columns."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fxpod.errors import listing, unknown
from fxpod.study.columns import TableOptions
from fxpod.tables.formats.delimited import Row
from fxpod.tables.grid import Column, Grid
from fxpod.tables.headings import Vocabulary
from fxpod.tables.limits import check_shape
from fxpod.tables.names import is_about_time
from fxpod.tables.table import TableError

Series = list[tuple[str, np.ndarray]]  # of one length


def with_unit(name: object, unit: object) -> str:
    return f"{name} [{unit}]" if unit else str(name)


def in_utc(moments: np.ndarray) -> np.ndarray:
    """Stamps that say that they are in UTC."""
    return np.where(np.isnat(moments), "", np.datetime_as_string(moments, timezone="UTC"))


def chosen_group(groups: dict[str, list[str]], choice: str | None, wanted: set[str]) -> str:
    """Of groups with these columns: the one that the user chose, or whose names mean the most."""
    if choice is not None:
        found = [group for group in groups if group == choice]
        if not (found := found or [group for group in groups if group.lower() == choice.lower()]):
            raise TableError(f"--sheet: {unknown('group', choice, groups)}")
        return found[0]
    if not groups:
        raise TableError("it holds no series of numbers")
    words = Vocabulary(wanted)

    def rank(group: str) -> int:
        names = groups[group]
        is_known = bool(words.heading(0, Row(0, []), names).known)
        return 3 if any(map(words.is_wanted, names)) else is_known + any(map(is_about_time, names))

    best = [group for group in groups if rank(group) == max(map(rank, groups))]
    if len(best) > 1:
        shown = "; ".join(f"{listing([g])} ({listing(groups[g], 4)})" for g in best[:8])
        raise TableError(f"several groups could be the table: {shown}. Choose with --sheet NAME")
    return best[0]


def grid_of_series(series: Iterable[tuple[str, np.ndarray]], options: TableOptions) -> Grid:
    series = list(series)
    count = len(series[0][1]) if series else 0
    check_shape(count, len(series))
    if options.header is not None or options.separator:
        raise TableError("it has no lines of text; leave out --header and --separator")
    if options.names and len(options.names) > len(series):
        raise TableError(f"--names has {len(options.names)} names for {len(series)} columns")
    rows = slice((options.first_line or 1) - 1, options.last_line)
    if not len(lines := np.arange(1, count + 1)[rows]):
        raise TableError(f"there are no rows to read, of {count}")
    columns = [_column(at, name, cells[rows]) for at, (name, cells) in enumerate(series, 1)]
    if options.names:
        names = [*options.names, *[""] * len(columns)]
        columns = [replace(column, name=names[column.number - 1]) for column in columns]
    return Grid(columns, lines, any(column.name for column in columns), line_word="row")


def _column(number: int, name: str, cells: np.ndarray) -> Column:
    kind = cells.dtype.kind
    if kind == "m":
        return Column(number, with_unit(name, "s"), cells / np.timedelta64(1, "s"))
    if kind in "fiub":
        cells = cells.astype(np.uint8) if kind == "b" else cells
        if np.ma.is_masked(cells):
            return Column(number, name, np.ma.filled(cells.astype(float), np.nan))
        return Column(number, name, np.asarray(cells))
    if kind == "M":
        cells = np.where(np.isnat(cells), "", np.datetime_as_string(cells))
    elif kind == "S":
        cells = np.char.decode(cells, errors="replace")
    # Whatever else it holds is text, which is refused only where a number is needed.
    texts = ("" if cell is None else " ".join(str(cell).split()) for cell in cells.tolist())
    return Column(number, name, "\n".join(texts))
