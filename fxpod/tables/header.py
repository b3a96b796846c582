"""Finds the names of the columns, and the first row of data, below titles and comments."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from fxpod.errors import listing
from fxpod.tables.cells import is_datum, is_missing, is_number, is_stamp
from fxpod.tables.formats.delimited import Row, header_splits
from fxpod.tables.limits import MAX_PREAMBLE_LINES, check_shape
from fxpod.tables.names import AXES, is_about_time, loosely, meaning, spellings, tidy
from fxpod.tables.table import TableError

_SAMPLE_ROWS = 40
_UNIT_CELL = re.compile(r"1|1/.*|[^\d+.-].*|-*|")
_RULE = re.compile(r"[-=_:+]*|\d+[sdn]")  # or the widths that an RDB file gives its columns
_END_OF_PREAMBLE = re.compile(r"\W*end[ _](?:of[ _])?header\W*|\[data\]", re.IGNORECASE)
_REMARKS = re.compile(r"(?:comment|note|remark|event)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The names, if there are any; the index of the first row of data; the cells in a row."""

    names: list[str] | None
    start: int
    width: int
    header: int = 0


def find_layout(rows: list[Row], wanted: set[str]) -> Layout:
    """The layout of a table that begins with `rows`. `wanted` are names that the user gave."""
    skipped = _marked_preamble(rows)
    sample = [row.cells for row in rows[skipped:] if any(map(is_number, row.cells))]
    sample = sample[-_SAMPLE_ROWS:]
    if not sample:
        within = f" in the first {MAX_PREAMBLE_LINES} lines" * (len(rows) > MAX_PREAMBLE_LINES)
        raise TableError(f"there is no row of numbers{within}")
    votes: Counter[int] = Counter()
    for cells in reversed(sample):
        votes[len(cells)] += 1 + 3 * (len(cells) > 2 and any(map(is_stamp, cells[:3])))
    width = max(votes, key=votes.__getitem__)
    check_shape(1, width)
    sample = [cells for cells in sample if len(cells) == width]
    widths = range(max(map(_filled_width, sample)), width + 1)
    stamped = next((at for at, cell in enumerate(sample[-1]) if is_stamp(cell)), None)
    if stamped is not None:
        skipped += _above_stamps(rows[skipped:], stamped, widths[0])
    rows = rows[skipped:]
    layout = (
        _gslib_layout(rows, widths[0])
        or _named_layout(rows, widths, set(map(loosely, wanted)))
        or _plain_layout(rows, widths, stamped)
    )
    return replace(layout, start=layout.start + skipped, header=layout.header + skipped)


def _marked_preamble(rows: list[Row]) -> int:
    """How many rows lead up to a line such as ***End_of_Header***."""
    end = 0
    for at, row in enumerate(rows):
        first, *others = row.cells or [""]
        if _END_OF_PREAMBLE.fullmatch(first.strip()):
            end = at + 1
        elif (is_datum(first) or not first.strip()) and any(map(is_number, others)):
            break
    return end


def _above_stamps(rows: list[Row], column: int, width: int) -> int:
    """How many rows, such as settings or a table of wells, precede the header of stamped rows."""

    def is_stamped(row: Row) -> bool:
        has_stamp = len(row.cells) > column and is_stamp(row.cells[column])
        return has_stamp and _looks_like_data(row, width)

    has_names = False
    for at in reversed(range(next((i for i, row in enumerate(rows) if is_stamped(row)), 0))):
        if any(map(is_datum, rows[at].cells)):
            return at + 1 if has_names else 0
        has_names |= _filled_width(rows[at].cells) >= width
    return 0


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
            return Layout(names, start, width, at)
    return None


def _known(names: list[str], wanted: set[str]) -> int:
    return sum(
        bool(meaning(name))
        or is_about_time(name)
        or bool(wanted & {*map(loosely, spellings(name))})
        for name in names
        if name and not is_number(name)
    )


def _named_layout(rows: list[Row], widths: range, wanted: set[str]) -> Layout | None:
    """The layout under the line that names the most known columns."""
    found: list[tuple[bool, int, int, list[str]]] = []
    for at, row in enumerate(rows):
        first = next((cell for cell in row.cells if cell.strip()), "")
        # Below a clear header, a later one must not take its rows away.
        is_headed = len(row.cells) in widths and any(
            fits and known > 1 and rows[above].cells for fits, known, above, _ in found
        )
        is_headed |= any(fits for fits, *_ in found) and _is_stamped_reading(row, widths)
        is_row = is_headed or (len(row.cells) > (widths[0] > 1) and is_datum(first))
        if is_row and _looks_like_data(row, widths[0]):
            break
        for names in _readings_as_names(row, widths):
            known = _known(names, wanted)
            fits = _fits(names, widths) or (known > 0 and _heads_its_like(rows, at, len(names)))
            # Sensors may have numbers for names.
            has_data = any(is_datum(name) and loosely(name) not in wanted for name in names)
            if known > has_data and sum(map(bool, names)) >= min(2, widths[0]):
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
    at = next(entry[3] for entry in usable if entry[4] == names)
    names = names[: max(_filled_width(names), min(len(names), widths[0]))]
    if len(names) == widths[0] - 1 and rows[at].text.startswith('"') and _counts_rows(rows, at):
        names = ["", *names]
    return _below_header(rows, at, names)


def _is_stamped_reading(row: Row, widths: range) -> bool:
    cells = row.cells
    return len(cells) in widths and any(map(is_stamp, cells)) and any(map(is_number, cells))


def _fits(names: list[str], widths: range) -> bool:
    """Rows need not fill a last column of remarks."""
    needed = len(names) - bool(names and _REMARKS.fullmatch(names[-1]))
    return any(count in widths for count in (_filled_width(names), len(names), needed))


def _heads_its_like(rows: list[Row], at: int, count: int) -> bool:
    """Whether the next row has `count` numbers: it may carry constants that the others lack."""
    below = rows[at + 1].cells if at + 1 < len(rows) else []
    return len(below) == count and all(map(is_datum, below))


def _readings_as_names(row: Row, widths: range) -> list[list[str]]:
    if row.cells and (len(row.cells) in widths or _looks_like_data(row, widths[0])):
        splits = [row.cells]
        if not any(re.search(r"^[(\[@]|,$", cell) for cell in row.cells):
            return [[tidy(name) for name in row.cells]]
        splits += header_splits(row.text)
    elif len(tabbed := row.text.split("\t")) in widths and len(tabbed) > 1:
        splits = [[name.strip('"') for name in tabbed]]  # names may hold commas, but no tabs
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
        is_rule = bool(cells) and _is_rule(cells)
        is_units = not is_rule and _are_units(cells, rows[start + 1 : start + _SAMPLE_ROWS])
        if not is_rule and not is_units:
            break
        if is_units and len(cells) == len(names):
            units = [cell.strip("()[]") for cell in cells]
            names = [f"{n} [{u}]" if n and u else n for n, u in zip(names, units, strict=True)]
        start += 1
    return Layout(names, start, len(names), at)


def _is_rule(cells: list[str]) -> bool:
    return all(_RULE.fullmatch(cell.strip()) for cell in cells)


def _are_units(cells: list[str], below: list[Row]) -> bool:
    """Whether a row has words where the rows below it have numbers."""
    if not all(map(_UNIT_CELL.fullmatch, cells)) or cells.count("1") > 1:
        return False
    words = [at for at, cell in enumerate(cells) if not is_missing(cell) and not is_datum(cell)]
    words = words[1:] if words[:1] == [0] and "1" in cells else words  # an id, and its reading
    has_data = (is_datum(cell) for row in below for at in words for cell in row.cells[at : at + 1])
    return not any(map(is_stamp, cells)) and any(has_data)


def _looks_like_data(row: Row, width: int) -> bool:
    """Errs towards data: a bad row is then reported, where a title is silently skipped."""
    filled = [cell for cell in row.cells if cell.strip()]
    if filled and len(row.cells) == width and all(map(is_missing, filled)):
        return True
    numbers = sum(map(is_datum, filled))
    if not numbers or (len(row.cells) == 1 < width and filled[0].strip().isdigit()):
        return False
    if filled[0].rstrip().endswith((":", "=")):
        return False
    if not any(map(is_number, filled)) and len(row.cells) != width:
        return False  # a title with a date
    words = len(filled) - numbers - sum(map(is_missing, filled))
    if len(filled) == width:
        has_number = any(map(is_number, filled))
        return has_number and (numbers >= words or is_datum(filled[0]) or is_number(filled[-1]))
    is_dated = len(row.cells) >= width and numbers > 1 and any(map(is_stamp, filled))
    return is_dated or numbers > words or (numbers == words and is_datum(filled[0]))


def _plain_layout(rows: list[Row], widths: range, stamped: int | None) -> Layout:
    """No known name: the data begin at the first row of numbers."""
    width = widths[-1]
    is_numeric = any(row.cells and is_datum(row.cells[0]) for row in rows)

    def is_data(row: Row) -> bool:
        words = [cell for cell in row.cells[:2] if cell[:1].isalpha() and not is_missing(cell)]
        is_title = is_numeric and len(words) == 2 and not any(map(is_stamp, words))
        return not is_title and _looks_like_data(row, width)

    start = next((at for at, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        start = next(at for at, row in enumerate(rows) if any(map(is_number, row.cells)))
    above = next((at for at in reversed(range(start)) if not _is_rule(rows[at].cells)), None)
    names = [] if above is None else [tidy(name) for name in rows[above].cells]
    named = sum(bool(name) or at == stamped for at, name in enumerate(names))
    is_title = above is not None and _looks_like_data(rows[above], width)
    if len(names) in widths and named >= max(widths[0] - 1, 2) and not is_title:
        return Layout(names, start, len(names), above or 0)
    return Layout(None, start, width)
