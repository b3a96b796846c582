"""Finds the names of the columns, and the first row of data, below titles and comments."""

import re
from collections import Counter
from dataclasses import dataclass

from fxpod.errors import listing
from fxpod.tables.cells import is_missing, is_number
from fxpod.tables.formats.delimited import Row, header_splits
from fxpod.tables.limits import MAX_PREAMBLE_LINES, check_shape
from fxpod.tables.names import AXES, meaning, stem, tidy
from fxpod.tables.table import TableError

_SAMPLE_ROWS = 40
_UNIT_CELL = re.compile(r"1|1/.*|[^\d+.-].*|-*|")


@dataclass(frozen=True)
class Layout:
    """The names, if there are any; the index of the first row of data; the cells in a row."""

    names: list[str] | None
    start: int
    width: int


def find_layout(rows: list[Row], wanted: set[str]) -> Layout:
    """The layout of a table that begins with `rows`. `wanted` are names that the user gave."""
    sample = [row.cells for row in rows if any(map(is_number, row.cells))][-_SAMPLE_ROWS:]
    if not sample:
        within = f" in the first {MAX_PREAMBLE_LINES} lines" * (len(rows) > MAX_PREAMBLE_LINES)
        raise TableError(f"there is no row of numbers{within}")
    widths = Counter(len(cells) for cells in reversed(sample))
    width = max(widths, key=widths.__getitem__)
    check_shape(1, width)
    filled = max(_filled_width(cells) for cells in sample if len(cells) == width)
    return (
        _gslib_layout(rows, filled)
        or _named_layout(rows, range(filled, width + 1), wanted)
        or _plain_layout(rows, width)
    )


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _gslib_layout(rows: list[Row], width: int) -> Layout | None:
    """GSLIB has a title, the number of columns, and then one name on each line."""
    for at, row in enumerate(rows[:2]):
        if row.text.replace(",", " ").split()[:1] != [str(width)] or width < 2:
            continue
        start = at + 1 + width
        lines = rows[at + 1 : start]
        if len(rows) > start and all(
            line.text.strip()[:1].isalpha() and not _looks_like_data(line, width) for line in lines
        ):
            names = [tidy(re.split(r"\t|\s{2}|,", line.text.strip())[0]) for line in lines]
            names = [n.split()[0] if meaning(n.split()[0]) else n for n in names]
            return Layout(names, start, width)
    return None


def _known(names: list[str], wanted: set[str]) -> int:
    return sum(
        bool(meaning(name)) or name.lower() in wanted or stem(name).lower() in wanted
        for name in names
        if name and not is_number(name)
    )


def _named_layout(rows: list[Row], widths: range, wanted: set[str]) -> Layout | None:
    """The layout under the line that names the most known columns."""
    found = []
    for at, row in enumerate(rows):
        if row.cells and is_number(row.cells[0]) and _looks_like_data(row, widths[0]):
            break
        for names in _readings_as_names(row, widths):
            known = _known(names, wanted)
            fits = _filled_width(names) in widths or len(names) in widths
            if known > any(map(is_number, names)) and sum(map(bool, names)) >= min(2, widths[0]):
                found.append((fits, known, at, names))
    # Of a header that does not fit, the rows below will give the better message.
    usable = [
        (not rows[at].commented and known > 1, fits, known, at, names)
        for fits, known, at, names in found
        if fits or (known > 1 and not rows[at].commented and _heads_data(rows, at, widths[0]))
    ]
    if not usable:
        for _, _, at, names in found:
            _refuse_other_order(rows[at], names, widths[0])
        return None
    *_, at, names = max(usable, key=lambda entry: entry[:4])
    names = names[: max(_filled_width(names), min(len(names), widths[0]))]
    if len(names) == widths[0] - 1 and rows[at].text.startswith('"') and _counts_rows(rows, at):
        names = ["", *names]
    return _below_header(rows, at, names)


def _readings_as_names(row: Row, widths: range) -> list[list[str]]:
    if row.cells and (len(row.cells) in widths or _looks_like_data(row, widths[0])):
        splits = [row.cells]
        if not any(re.search(r"^[(\[@]|,$", cell) for cell in row.cells):
            return [[tidy(name) for name in row.cells]]
        splits += header_splits(row.text)
    else:
        splits = [row.cells, *header_splits(row.text)]
    return [[tidy(name) for name in names] for names in reversed(splits)]


def _counts_rows(rows: list[Row], header: int) -> bool:
    """Whether the first cells are 1, 2, 3: R writes them with no name above."""
    firsts = [row.cells[0] for row in rows[header + 1 :] if row.cells]
    return firsts == [str(number + 1) for number in range(len(firsts))]


def _heads_data(rows: list[Row], at: int, width: int) -> bool:
    return any(_looks_like_data(row, width) for row in rows[at + 1 : at + 3])


def _refuse_other_order(row: Row, names: list[str], width: int) -> None:
    """A comment that fits no column may still show that they are not in the usual order."""
    roles = [found[0] if (found := meaning(name)) else None for name in names]
    axes = [role for role in roles if role in AXES]
    if len(axes) > 1 and roles[0] and roles[: len(axes)] != sorted(axes):
        raise TableError(
            f"this line has {len(names)} names ({listing(names)}) for {width} columns; "
            "give each column one name, with commas between them",
            row.line,
        )


def _below_header(rows: list[Row], at: int, names: list[str]) -> Layout:
    """Skips a row of units or a ruled line under the names."""
    start = at + 1
    for row in rows[at + 1 : at + 3]:
        cells = [cell.strip() for cell in row.cells[: len(names)]]
        is_rule = bool(cells) and not "".join(cells).strip("-=_:+")
        is_units = (
            any(not is_missing(cell) and not is_number(cell) for cell in cells[1:])
            and all(_UNIT_CELL.fullmatch(cell) for cell in cells)
            and cells.count("1") < 2
        )
        if not is_rule and not is_units:
            break
        if is_units and len(cells) == len(names):
            units = [cell.strip("()[]") for cell in cells]
            names = [f"{n} [{u}]" if n and u else n for n, u in zip(names, units, strict=True)]
        start += 1
    return Layout(names, start, len(names))


def _looks_like_data(row: Row, width: int) -> bool:
    """Errs towards data: a bad row is then reported, where a title is silently skipped."""
    filled = [cell for cell in row.cells if cell.strip()]
    if filled and len(row.cells) == width and all(map(is_missing, filled)):
        return True
    numbers = sum(map(is_number, filled))
    if not numbers or (len(row.cells) == 1 < width and filled[0].strip().isdigit()):
        return False
    if filled[0].rstrip().endswith((":", "=")):
        return False
    words = len(filled) - numbers - sum(map(is_missing, filled))
    if len(filled) == width:
        return numbers >= words or is_number(filled[0]) or is_number(filled[-1])
    return numbers > words or (numbers == words and is_number(filled[0]))


def _plain_layout(rows: list[Row], width: int) -> Layout:
    """No known name: the data begin at the first row of numbers."""
    start = next((at for at, row in enumerate(rows) if _looks_like_data(row, width)), None)
    if start is None:
        start = next(at for at, row in enumerate(rows) if any(map(is_number, row.cells)))
    above = next((row.cells for row in reversed(rows[:start]) if row.cells), [])
    names = [tidy(name) for name in above]
    if len(names) == width and sum(map(bool, names)) >= max(width - 1, 2):
        return Layout(names, start, width)
    return Layout(None, start, width)
