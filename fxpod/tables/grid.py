"""A table as columns of cells, before any column has a meaning."""

import re
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fxpod.errors import printable
from fxpod.tables.cells import EMPTY, NUMBER, NUMERIC, UNIT, WORD, is_datum, is_number, kind_of
from fxpod.tables.formats.delimited import SPACES, Row
from fxpod.tables.headings import Heading
from fxpod.tables.layout import Layout, two_tables
from fxpod.tables.limits import check_shape
from fxpod.tables.table import TableError

_CHUNK_CELLS = 20_000
SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
# Where the rows begin with numbers, these cannot be ids.
_STATISTICS = re.compile(r"(?:min|max)(?:imum)?|avg|median|std ?(?:dev)?|sd|count")
_WITH_UNIT = re.compile(rf"^(?:[<≤]=? ?)?{NUMBER} ?({UNIT})?$", re.MULTILINE)
# Also "<0.5" and "20 K": such a column must be reported, not passed over for another.
_READING = re.compile(
    rf"^(?:(?:[<>~≤]=?)? ?{NUMBER} ?[^\s\d]{{0,4}}|NaN|nan|NAN|NA)$", re.MULTILINE
)
# An RDB file repeats its header for each site, with that site's number before a quantity's code.
_SERIES_NUMBER = re.compile(r"^\d+_(?=\d{5})")


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` is an array of numbers, or text with one cell on each line, to save memory.

    An array that was read from text keeps its first cells in `typed`, to show their format.
    `fault` is the line and the cause of an error that counts only if the column is used.
    """

    number: int
    name: str
    cells: str | np.ndarray
    typed: tuple[str, ...] = ()
    fault: tuple[int, str] | None = None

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

    def only(self, is_used: np.ndarray) -> "Column":
        """With the other cells empty, so that they cannot be at fault."""
        if is_used.all():
            return self
        if isinstance(self.cells, str):
            return replace(self, cells="\n".join(np.where(is_used, self.texts(), "")))
        return replace(self, cells=np.where(is_used, self.cells, np.nan))

    @cached_property
    def numeric(self) -> bool:
        """Whether any cell is a number."""
        return not isinstance(self.cells, str) or _READING.search(self.cells) is not None

    @cached_property
    def suffix(self) -> str:
        """The unit after the first number, as in 20.5C."""
        found = isinstance(self.cells, str) and _WITH_UNIT.search(self.cells)
        return (found and found[1]) or ""

    def __str__(self) -> str:
        return f"column '{printable(self.name)}'" if self.name else f"column {self.number}"


@dataclass(frozen=True)
class Grid:
    """The columns, and each row's line.

    Attributes:
        empty_lines: The first line between rows that holds only empty cells.
        settings: The first two cells of each line above the header.
        joints: The lines at which the header starts again.
        notes, misfit: As in `Layout`.
    """

    columns: list[Column]
    lines: np.ndarray
    has_header: bool
    empty_lines: tuple[int, ...] = ()
    settings: dict[str, str] = field(default_factory=dict)
    joints: tuple[int, ...] = ()
    line_word: str = "line"
    notes: tuple[str, ...] = ()
    misfit: Heading | None = None

    def take(self, rows: np.ndarray) -> "Grid":
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])


def _settings(layout: Layout) -> dict[str, str]:
    rows = [[*row.cells, ""] for row in layout.above if row.cells]
    return {cells[0].strip(): cells[1].strip() for cells in rows if cells[0].strip()}


def grid_of(columns: list[Column], lines: np.ndarray, layout: Layout) -> Grid:
    grid = Grid(columns, lines, layout.has_header, settings=_settings(layout))
    return replace(grid, notes=tuple(layout.notes), misfit=layout.misfit)


def gather(layout: Layout, rows: Iterable[Row], is_log: bool, is_cut: bool = False) -> Grid:
    """Collect the rows of data into columns.

    Args:
        is_log: Whether a line of text among the rows only marks an event.
        is_cut: Whether the last line lacks its end.
    """
    width = layout.width
    pieces: list[list[str]] = [[] for _ in range(width)]
    chunk: list[str] = []
    lines, empty_lines, joints = array("q"), array("q"), array("q")
    short: dict[int, list[int]] = {}
    footer: Row | None = None
    starts_with_number = layout.kinds[0] not in (WORD, EMPTY)
    # Files that were joined end to end have their header, and its settings, more than once.
    headings = {_bare(row.cells) for row in layout.heading if row.cells}
    openings = {cells[0] for cells in headings}
    keys = _settings(layout) if is_log and layout.kinds[0] != WORD else {}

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
                raise _interruption(footer, lines[-1] if lines else None, row.line)
            if len(cells) < width and not (is_log and _is_event(cells[1:])):
                short.setdefault(len(cells), []).append(row.line)
            cells = _fit(row, layout)
        chunk += cells
        lines.append(row.line)
        if len(chunk) > _CHUNK_CELLS:
            store_chunk()
    store_chunk()
    if not lines:
        raise TableError("there are no rows below the header")

    named = enumerate(layout.names, 1)
    columns = [Column(number, name, "\n".join(pieces.pop(0))) for number, name in named]
    for count, found in reversed(short.items()):
        # The first row alone may carry constants beside the table.
        if not (layout.has_header and found[0] > lines[0] and len(found) == len(lines) - 1 > 1):
            is_last = len(lines) > 1 and found == [lines[-1]]
            _mark_short(columns, count, found[0], lines[-2] if is_last else 0, layout, is_cut)
    while len(columns) > 1 and not columns[-1].name and not str(columns[-1].cells).strip():
        columns.pop()
    between = tuple(line for line in empty_lines[:1] if line < lines[-1])
    grid = grid_of(columns, np.array(lines), layout)
    return replace(grid, empty_lines=between, joints=tuple(joints[:1]))


def _mark_short(
    columns: list[Column], count: int, line: int, end: int, layout: Layout, is_cut: bool
) -> None:
    """A row of `count` cells is a fault of the columns that it lacks, if it is sure which.

    If it is the last row, `end` is the line of the one before.
    """
    cause = f"{count} cells where {layout.width} are expected; write NA for a missing reading"
    cause += f", or end the rows before it with --last-line {end}" * bool(end)
    absent = [column for column in columns[count:] if column.numeric]
    if absent and (layout.separator == SPACES or (end and is_cut)):
        raise TableError(cause, line)
    for column in absent:
        columns[column.number - 1] = replace(column, fault=(line, cause))


def _bare(cells: list[str]) -> tuple[str, ...]:
    return tuple(_SERIES_NUMBER.sub("", cell.strip()) for cell in cells)


def _is_event(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) == 1 and not is_datum(filled[0]) and not filled[0].strip()[0].isdigit()


def _interruption(text: Row, end: int | None, below: int) -> TableError:
    """`end` is the line of the row before the text, and `below` of the one after it."""
    if end and text.kinds().count(WORD) > 1 and NUMERIC not in text.kinds():
        return two_tables(end, text.line)
    advice = f"--last-line {end} for the rows above it, or " * bool(end)
    return TableError(
        f"text or a total among the rows. Start it with # to skip it, or give {advice}"
        f"--first-line {below} for the rows below it",
        text.line,
    )


def _is_remark(cells: list[str], width: int, starts_with_number: bool) -> bool:
    """Whether a line is prose or a total, which may follow the last row."""
    first = cells[0].strip(" :").lower()
    if first in SUMMARIES or (starts_with_number and _STATISTICS.fullmatch(first)):
        return True
    if starts_with_number and width > 1 and not first[:1].isdigit():
        kinds = set(map(kind_of, cells))
        if WORD in kinds and kinds <= {WORD, EMPTY} and not any(map(_READING.match, cells)):
            return True
    is_key = first[-1:].isalpha() and len(cells) < width and kind_of(first) == WORD
    is_setting = starts_with_number and (is_key or cells[0].rstrip().endswith((":", "=")))
    is_prose = is_setting or not any(map(is_number, cells))
    return len(cells) != width and (first[:1].isalpha() or first.startswith("```")) and is_prose


def _fit(row: Row, layout: Layout) -> list[str]:
    width, beyond = layout.width, row.cells[layout.width :]
    if beyond and beyond[0].strip():
        # Words beside the table, or anything after words or an empty column, are a note.
        last, usual = kind_of(row.cells[width - 1]), layout.kinds[width - 1 :][:1]
        is_shifted = usual == [WORD] and last == NUMERIC
        is_note = usual != [NUMERIC] and last == WORD
        if is_shifted or (any(map(is_number, beyond)) and not is_note):
            hint = "; a cell that holds the separator, such as a decimal comma, needs quotes"
            raise TableError(f"{len(row.cells)} cells where {width} are expected{hint}", row.line)
    return row.cells[:width] + [""] * (width - len(row.cells))
