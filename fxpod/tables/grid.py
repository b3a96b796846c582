"""A table as columns of cells, before any column has a meaning."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np

from fxpod.errors import printable
from fxpod.tables.cells import NUMBER, is_number
from fxpod.tables.formats.delimited import Row
from fxpod.tables.header import Layout, find_layout
from fxpod.tables.limits import HEAD_LINES, check_shape
from fxpod.tables.names import tidy
from fxpod.tables.table import TableError

_CHUNK_CELLS = 20_000
_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
# Also "<0.5" and "20 K": such a column must be reported, not passed over for another.
_READING = re.compile(rf"^(?:[<>~]? ?{NUMBER} ?[^\s\d]{{0,4}}|NaN|nan|NA)$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` is an array of numbers, or text with one cell on each line, to save memory."""

    number: int
    name: str
    cells: str | np.ndarray

    def texts(self) -> list[str]:
        is_text = isinstance(self.cells, str)
        return str(self.cells).split("\n") if is_text else list(map(str, self.cells))

    @cached_property
    def numeric(self) -> bool:
        """Whether any cell is a number."""
        return not isinstance(self.cells, str) or _READING.search(self.cells) is not None

    def __str__(self) -> str:
        return f"column '{printable(self.name)}'" if self.name else f"column {self.number}"


@dataclass(frozen=True)
class Grid:
    """The columns, each row's line, and the lines between rows that hold only empty cells."""

    columns: list[Column]
    lines: np.ndarray
    has_header: bool
    empty_lines: tuple[int, ...] = ()


def gather(rows: Iterator[Row], wanted: set[str], expected_rows: int = 0) -> Grid:
    """Find the header and collect the rows below it into columns."""
    head = list(islice(rows, HEAD_LINES))
    layout = find_layout(head, wanted)
    width = layout.width
    check_shape(expected_rows, width)
    pieces: list[list[str]] = [[] for _ in range(width)]
    chunk: list[str] = []
    lines, empty_lines = array("q"), array("q")
    short: dict[int, int] = {}
    footer: Row | None = None
    starts_with_number = any(is_number(row.cells[0]) for row in head[layout.start :] if row.cells)

    def store_chunk() -> None:
        check_shape(len(lines), width)
        for at, piece in enumerate(pieces if chunk else ()):
            piece.append("\n".join(map(str.strip, chunk[at::width])))
        chunk.clear()

    for row in chain(head[layout.start :], rows):
        cells = row.cells
        # Most rows start with a digit and need none of these checks.
        if len(cells) != width or not cells[0][:1].isdigit() or footer:
            if not "".join(cells).strip():
                empty_lines.extend([row.line] * bool(cells and lines))
                continue
            if _repeats_header(cells, layout):
                continue
            if _is_remark(cells, width, starts_with_number):
                footer = footer or row
                continue
            if footer:
                raise TableError(
                    "text or a total among the rows; start it with # to skip it", footer.line
                )
            if len(cells) < width:
                short.setdefault(len(cells), row.line)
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
        if any(column.numeric for column in columns[count:]):
            raise TableError(
                f"{count} cells where {width} are expected; write NA for a missing reading", line
            )
    while len(columns) > 1 and not columns[-1].name and not str(columns[-1].cells).strip():
        columns.pop()
    between = tuple(line for line in empty_lines[:1] if line < lines[-1])
    return Grid(columns, np.array(lines), layout.names is not None, between)


def _repeats_header(cells: list[str], layout: Layout) -> bool:
    """Files that were joined end to end have their header more than once."""
    names = layout.names
    return bool(names and cells[-1].strip() == names[-1] and list(map(tidy, cells)) == names)


def _is_remark(cells: list[str], width: int, starts_with_number: bool) -> bool:
    """Whether a line is prose or a total, which may follow the last row."""
    if cells[0].strip(" :").lower() in _SUMMARIES:
        return True
    if len(cells) == width:
        padded = starts_with_number and width > 1 and not "".join(cells[1:]).strip()
        return padded and cells[0].strip()[:1].isalpha()
    return cells[0].strip()[:1].isalpha() and not any(map(is_number, cells))


def _fit(row: Row, width: int) -> list[str]:
    beyond = row.cells[width:]
    # Words beside the table, or anything beyond an empty column, are a note.
    if beyond and beyond[0].strip() and any(map(is_number, beyond)):
        hint = "; a cell that holds the separator, such as a decimal comma, needs quotes"
        raise TableError(f"{len(row.cells)} cells where {width} are expected{hint}", row.line)
    return row.cells[:width] + [""] * (width - len(row.cells))
