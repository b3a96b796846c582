"""A table as columns of cells, before any column has a meaning."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fxpod.errors import printable
from fxpod.tables.cells import NUMBER, is_datum, is_number
from fxpod.tables.formats.delimited import Row
from fxpod.tables.header import Layout
from fxpod.tables.limits import check_shape
from fxpod.tables.table import TableError

_CHUNK_CELLS = 20_000
SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
# Also "<0.5" and "20 K": such a column must be reported, not passed over for another.
_READING = re.compile(rf"^(?:[<>~]? ?{NUMBER} ?[^\s\d]{{0,4}}|NaN|nan|NAN|NA)$", re.MULTILINE)
# An RDB file repeats its header for each site, with that site's number before a quantity's code.
_SERIES_NUMBER = re.compile(r"^\d+_(?=\d{5})")


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` is an array of numbers, or text with one cell on each line, to save memory.

    An array that was read from text keeps its first cells in `typed`, to show their format.
    """

    number: int
    name: str
    cells: str | np.ndarray
    typed: tuple[str, ...] = ()

    def texts(self) -> list[str]:
        is_text = isinstance(self.cells, str)
        return str(self.cells).split("\n") if is_text else list(map(str, self.cells))

    def first(self) -> str:
        """The first cell that is not empty."""
        if isinstance(self.cells, str):
            return self.cells.lstrip("\n")[:200].partition("\n")[0]
        return str(self.cells[0])

    def take(self, rows: np.ndarray) -> "Column":
        if isinstance(self.cells, str):
            return replace(self, cells="\n".join(np.array(self.texts(), object)[rows]))
        return replace(self, cells=self.cells[rows])

    @cached_property
    def numeric(self) -> bool:
        """Whether any cell is a number."""
        return not isinstance(self.cells, str) or _READING.search(self.cells) is not None

    def __str__(self) -> str:
        return f"column '{printable(self.name)}'" if self.name else f"column {self.number}"


@dataclass(frozen=True)
class Grid:
    """The columns, and each row's line.

    Attributes:
        empty_lines: The first line between rows that holds only empty cells.
        settings: The first two cells of each line above the header.
        joints: The lines at which the header starts again.
    """

    columns: list[Column]
    lines: np.ndarray
    has_header: bool
    empty_lines: tuple[int, ...] = ()
    settings: dict[str, str] = field(default_factory=dict)
    joints: tuple[int, ...] = ()
    line_word: str = "line"

    def take(self, rows: np.ndarray) -> "Grid":
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])


def settings_above(head: list[Row], layout: Layout) -> dict[str, str]:
    rows = [[*row.cells, ""] for row in head[: layout.header] if row.cells]
    return {cells[0].strip(): cells[1].strip() for cells in rows if cells[0].strip()}


def gather(head: list[Row], layout: Layout, rows: Iterable[Row], is_log: bool) -> Grid:
    """Collect the rows of data into columns. In a log, a line of text among them is an event."""
    width = layout.width
    pieces: list[list[str]] = [[] for _ in range(width)]
    chunk: list[str] = []
    lines, empty_lines, joints = array("q"), array("q"), array("q")
    short: dict[int, int] = {}
    short_rows: Counter[int] = Counter()
    footer: Row | None = None
    firsts = [row.cells[0] for row in head[layout.start :] if row.cells]
    starts_with_number = any(map(is_datum, firsts))
    # Files that were joined end to end have their header, and its settings, more than once.
    headings = {_bare(row.cells) for row in head[layout.header : layout.start] if layout.names}
    openings = {cells[0] for cells in headings if cells}
    settings = settings_above(head, layout)
    keys = settings if is_log and not firsts[0].strip()[:1].isalpha() else {}

    def store_chunk() -> None:
        check_shape(len(lines), width)
        for at, piece in enumerate(pieces if chunk else ()):
            piece.append("\n".join(map(str.strip, chunk[at::width])))
        chunk.clear()

    for row in rows:
        cells = row.cells
        # Most rows start with a digit and need none of these checks.
        if len(cells) != width or not cells[0][:1].isdigit() or footer or cells[0] in openings:
            if not "".join(cells[:width]).strip():
                empty_lines.extend([row.line] * bool(cells and lines))
                continue
            if _bare(cells) in headings or (cells[0] in keys and not is_datum(cells[0])):
                joints.append(row.line)
                continue
            if is_log and starts_with_number and _is_event(cells):
                continue
            if _is_remark(cells, width, starts_with_number):
                footer = footer or row
                continue
            if footer:
                raise _interruption(footer)
            if len(cells) < width and not (is_log and _is_event(cells[1:])):
                short.setdefault(len(cells), row.line)
                short_rows[len(cells)] += 1
            cells = _fit(row, width)
        chunk += cells
        lines.append(row.line)
        if len(chunk) > _CHUNK_CELLS:
            store_chunk()
    store_chunk()
    if not lines:
        raise TableError("there are no rows below the header")

    names = layout.names or [""] * width
    columns = [Column(at + 1, name, "\n".join(pieces.pop(0))) for at, name in enumerate(names)]
    for count, line in short.items():
        # The first row alone may carry constants beside the table.
        is_usual = layout.names and line > lines[0] and short_rows[count] == len(lines) - 1 > 1
        if not is_usual and any(column.numeric for column in columns[count:]):
            raise TableError(
                f"{count} cells where {width} are expected; write NA for a missing reading", line
            )
    while len(columns) > 1 and not columns[-1].name and not str(columns[-1].cells).strip():
        columns.pop()
    between = tuple(line for line in empty_lines[:1] if line < lines[-1])
    has_header = layout.names is not None
    return Grid(columns, np.array(lines), has_header, between, settings, tuple(joints[:1]))


def _bare(cells: list[str]) -> tuple[str, ...]:
    return tuple(_SERIES_NUMBER.sub("", cell.strip()) for cell in cells)


def _is_event(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) == 1 and not is_datum(filled[0]) and not filled[0].strip()[0].isdigit()


def _interruption(row: Row) -> TableError:
    if sum(bool(cell.strip()) for cell in row.cells) > 1 and not any(map(is_number, row.cells)):
        advice = "If it heads a second table, put the two tables in separate files"
    else:
        advice = "Start it with # to skip it"
    return TableError(f"text or a total among the rows. {advice}", row.line)


def _is_remark(cells: list[str], width: int, starts_with_number: bool) -> bool:
    """Whether a line is prose or a total, which may follow the last row."""
    if cells[0].strip(" :").lower() in SUMMARIES:
        return True
    if len(cells) == width:
        is_words = all(cell.strip()[:1].isalpha() for cell in cells if cell.strip())
        has_data = any(is_datum(cell) or _READING.match(cell) for cell in cells)
        return starts_with_number and width > 1 and is_words and bool(cells[0]) and not has_data
    return cells[0].strip()[:1].isalpha() and not any(map(is_number, cells))


def _fit(row: Row, width: int) -> list[str]:
    beyond = row.cells[width:]
    # Words beside the table, or anything beyond an empty column, are a note.
    if beyond and beyond[0].strip() and any(map(is_number, beyond)):
        hint = "; a cell that holds the separator, such as a decimal comma, needs quotes"
        raise TableError(f"{len(row.cells)} cells where {width} are expected{hint}", row.line)
    return row.cells[:width] + [""] * (width - len(row.cells))
