"""The one decision on a table's layout: where its rows begin, and which lines name its columns.

The rows are found first, by the kinds of their cells. A line above them can give names or units
only if it has a cell for each column. If two lines read differently, the user chooses.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from fxpod.errors import listing, printable
from fxpod.study.columns import TableOptions
from fxpod.tables.cells import EMPTY, NUMERIC, STAMPED, WORD, is_datum, is_missing, is_number
from fxpod.tables.formats.delimited import SPACES, Row
from fxpod.tables.headings import Heading, Vocabulary, is_rule, listed_names, with_units
from fxpod.tables.limits import MAX_PREAMBLE_LINES, check_shape
from fxpod.tables.names import is_about_time, meaning, time_unit_of
from fxpod.tables.table import TableError

_SAMPLE_ROWS = 40
_NEAR = 3  # units and a rule may stand between the names and the rows
_END_OF_PREAMBLE = re.compile(r"\W*end[ _](?:of[ _])?header\W*|\[data\]", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """How the first rows of a file are to be read.

    Attributes:
        names: One for each column, with its unit. It may be empty.
        kinds: Of the cells in each column, as far as the rows usually go.
        start: The index of the first row of data.
        heading: The rows of names, units and rules. Joined files repeat them.
        above: The rows before those.
        notes: For the user: the lines that gave the names and units, and those passed over.
        misfit: A line of names above the rows that does not fit them.
    """

    names: list[str]
    kinds: list[str]
    start: int
    separator: str
    has_header: bool = False
    heading: Sequence[Row] = ()
    above: Sequence[Row] = ()
    notes: list[str] = field(default_factory=list)
    misfit: Heading | None = None

    @property
    def width(self) -> int:
        return len(self.names)


def find_layout(
    rows: list[Row], separator: str, options: TableOptions, wanted: set[str], is_log: bool
) -> Layout:
    """The layout of a table that begins with `rows`. `wanted` are names that the user gave."""
    search = _Search(rows, separator, options, Vocabulary(wanted), is_log)
    if options.names is None:
        return search.layout()
    try:
        layout = search.layout()
    except TableError:
        layout = search.unnamed([])
        search.refuse_numbered_names(layout.start)
    if len(options.names) > (most := max(len(row.cells) for row in rows[layout.start :])):
        cause = f"--names has {len(options.names)} names, but the rows have {most} cells"
        raise TableError(cause, rows[layout.start].line)
    names = [*options.names, *[""] * (len(layout.kinds) - len(options.names))]
    replaced = listing(sorted(row.line for row in layout.heading))
    note = "names as given" + f", in place of line {replaced}" * bool(replaced)
    return replace(layout, names=names, has_header=True, notes=[note], misfit=None)


class _Search:
    """Indices are those of `rows`. `body` is the first row that is surely data."""

    def __init__(
        self,
        rows: list[Row],
        separator: str,
        options: TableOptions,
        words: Vocabulary,
        is_log: bool,
    ) -> None:
        self.rows, self.separator, self.options = rows, separator, options
        self.words, self.is_log = words, is_log
        self.last_names = 0
        first = options.first_line or (options.header + 1 if type(options.header) is int else 0)
        self.top = 0 if first else _marked_preamble(rows)
        floor = sum(row.line < first for row in rows) or self.top
        # The end of the first rows is past any preamble, unless the user has said where that ends.
        order = range(floor, len(rows)) if first else reversed(range(floor, len(rows)))
        sample = list(islice((at for at in order if NUMERIC in rows[at].kinds()), _SAMPLE_ROWS))
        if not sample:
            raise TableError(_no_numbers(rows, first))
        self.kinds, self.widths = _shape([rows[at] for at in sample])
        self.body = floor if options.first_line else min([*self._data(floor), *sample[:1]])
        self.body = next(at for at in range(self.body, len(rows)) if rows[at].cells)

    def layout(self) -> Layout:
        if self.options.header == "none":
            return self.unnamed([])
        if self.options.header is not None:
            return self._below(self._chosen(int(self.options.header)), [])
        rows, above = self.rows, range(self.top, self.body)
        listed = listed_names(rows[: self.body], self.kinds, self.words, self.is_log)
        lines = [line for at in above if (line := self._heading(at))]
        fitting = [line for line in lines if self._fits(line)]
        self.last_names = max((line.at for line in fitting if line.is_likely), default=0)
        # Other rows, such as a table of wells, end the lines that may head ours.
        others = set(range(self.last_names)) - {line.at for line in lines}
        end = max((at for at in others if self._may_be_data(rows[at], True)), default=-1)
        fitting = [line for line in fitting if line.at > end]
        header = self._best(fitting) or self._misfitting(lines)
        if listed and not (header and header.known and header.at > listed.at):
            unnamed = self.unnamed([], listed.at + 1)
            notes = [f"names from the list that ends on line {listed.line}"]
            return replace(unnamed, names=listed.names, has_header=True, notes=notes)
        if header is None:
            layout = self.unnamed(lines)
            self.refuse_numbered_names(layout.start)
            return layout
        self._refuse_earlier_table(header)
        return self._below(header, fitting)

    def _data(self, floor: int) -> Iterator[int]:
        """The first row whose cells are of the columns' kinds."""
        alike = (at for at in range(floor, len(self.rows)) if self._is_alike(self.rows[at]))
        if (first := next(alike, None)) is None:
            return
        if self.kinds[0] == WORD and STAMPED not in self.kinds and self.options.header is None:
            # Rows that begin with a name look like settings, such as "Sensors,3" above a header.
            header = max(range(floor, len(self.rows)), key=self._count_roles)
            if header > first and self._count_roles(header):
                first = next((at for at in alike if at > header), first)
        yield first

    def _count_roles(self, at: int) -> int:
        cells = self.rows[at].cells
        is_words = len(cells) in self.widths and NUMERIC not in self.rows[at].kinds()
        return sum(meaning(cell) is not None for cell in cells) if is_words else 0

    def _is_alike(self, row: Row) -> bool:
        kinds = row.kinds()
        if len(kinds) not in self.widths or NUMERIC not in kinds or is_rule(row.cells):
            return False
        if STAMPED in self.kinds:
            return self._has_its_stamp(row)
        if self.kinds[0] != NUMERIC and kinds[0] == WORD:
            role = meaning(row.cells[0].strip())
            if self.kinds[0] == EMPTY or (role and role[0] == "id"):
                return False
        pairs = zip(self.kinds, kinds, strict=False)
        return all(own in (NUMERIC, EMPTY) for usual, own in pairs if usual == NUMERIC)

    def _has_its_stamp(self, row: Row) -> bool:
        at = self.kinds.index(STAMPED) if STAMPED in self.kinds else len(row.cells)
        return row.kinds()[at : at + 1] == [STAMPED]

    def _may_be_data(self, row: Row, needs_number: bool = False) -> bool:
        """Errs towards data: a bad row is then reported, where a title is skipped."""
        kinds, width = row.kinds(), len(self.kinds)
        filled = [kind for kind in kinds if kind != EMPTY]
        if not filled:
            return not needs_number and len(kinds) == width and any(map(str.strip, row.cells))
        if row.cells[0].rstrip().endswith((":", "=")):
            return False
        if NUMERIC not in kinds:  # as in a row whose readings are all NaN
            is_full = row.filled() == width and EMPTY in kinds
            return not needs_number and is_full and self._has_its_stamp(row)
        if len(kinds) == 1 < width:
            return not row.cells[0].strip().isdigit()  # else the number of rows
        if is_rule(row.cells) or (kinds[:2] == [WORD, WORD] and self.kinds[0] != WORD):
            return False
        surplus = len(filled) - 2 * filled.count(WORD)
        if len(filled) == width:
            return surplus >= 0 or filled[0] != WORD or filled[-1] == NUMERIC
        return surplus > 0 or (surplus == 0 and filled[0] != WORD)

    def _heading(self, at: int) -> Heading | None:
        """A line as names: split so that they fit the columns, if it can be."""
        row = self.rows[at]
        if self._is_alike(row) or self._has_its_stamp(row) or is_rule(row.cells or [row.text]):
            return None
        # Any sentence splits at its spaces, so that counts only for a line next to the rows.
        is_next = self.body - at <= _NEAR and not any(
            self.words.heading(k, self.rows[k], self.rows[k].split(self.separator)).is_names
            for k in range(at + 1, self.body)
        )
        lines = list(filter(self._may_name, self._splits(at, is_next)))
        lines = [
            x for x in lines if self._is_own(x) or len(x.known) > 1 or (is_next and x.is_telling)
        ]
        return self._likeliest(lines)

    def _is_own(self, line: Heading) -> bool:
        """Whether a line is separated as the rows are."""
        return len(line.names) == len(self.rows[line.at].split(self.separator))

    def _splits(self, at: int, at_spaces: bool) -> list[Heading]:
        splits = self.rows[at].as_names(self.separator, at_spaces, self.widths)
        if self.separator == SPACES:
            splits += [self.words.joined(names, self.rows[self.body].cells) for names in splits]
        return [self.words.heading(at, self.rows[at], names) for names in splits]

    def _likeliest(self, lines: list[Heading]) -> Heading | None:
        return max(lines, key=lambda line: (self._fits(line), len(line.known)), default=None)

    def _may_name(self, line: Heading) -> bool:
        """Sensors may have numbers for names, but settings and broken rows have numbers too."""
        names, data = line.names, list(filter(is_datum, line.names))
        words = sum(not is_missing(name) for name in names)
        if words < min(2, len(self.kinds)) or {"=", ":"} & {*names}:
            return False
        if names[0].endswith(":") and not names[-1].endswith(":") and self.separator == SPACES:
            return False  # a label, such as "Columns:"
        lacks_stamp = STAMPED in self.kinds and all(map(is_number, data))
        if not data or (line.is_numbered and (line.known or lacks_stamp or not is_datum(names[0]))):
            return True
        if is_datum(names[0]) or names[0].endswith((":", "=")):
            return line.is_numbered and line.doubts_time
        is_timed = is_about_time(names[0]) and all(map(is_number, data)) and len(names) > 2
        is_timed = is_timed and len(set(data)) == len(data)
        is_plain = not is_datum(names[-1]) and not self._may_be_data(Row(line.line, names))
        return len(line.known) > 1 or is_timed or is_plain

    def _fits(self, line: Heading) -> bool:
        """The first row may carry constants that the others lack."""
        below = [row for row in self.rows[line.at + 1 : self.body + 1] if row.cells][-_NEAR:]
        first = next((len(row.cells) for row in below if self._may_be_data(row, True)), 0)
        counts = {*self.widths, first} if line.known else self.widths
        return bool(counts & set(range(line.needed, len(line.names) + 1)))

    def _best(self, fitting: list[Heading]) -> Heading | None:
        """The line with the most known names; without any, the plain line above the rows."""
        if not (telling := [line for line in fitting if line.known or line.is_numbered]):
            wordy = [at for at in range(self.top, self._start(self.top)) if self._has_words(at)]
            plain = [line for line in fitting if not line.is_comment and line.at in wordy[-2:]]
            plain = [line for line in plain if line.filled >= min(self.widths) - 1]
            if not plain or plain[-1].at != wordy[-1]:
                return None
            return plain[0] if plain[-1].are_units else plain[-1]
        best = max(telling, key=Heading.rank)
        if best.may_be_units and not any(map(self.words.is_wanted, best.names)):
            # A line of units may say "Time" too.
            above = (line for line in fitting if line.at == best.at - 1 and line.is_names)
            above = (line for line in above if line.is_comment == best.is_comment)
            best = next((line for line in above if not line.may_be_units), best)
        for other in fitting:
            if other is not best and self._are_rivals(best, other):
                first, second = sorted([best, other], key=lambda line: line.at)
                raise TableError(
                    f"the columns could be named {listing(first.names, 8)} (give --header "
                    f"{first.line}) or {listing(second.names, 8)} (give --header {second.line})",
                    first.line,
                )
        return best

    def _has_words(self, at: int) -> bool:
        return bool(self.rows[at].cells) and not is_rule(self.rows[at].cells)

    def _are_rivals(self, best: Heading, other: Heading) -> bool:
        if other.are_units or (other.is_comment and not best.is_comment):
            return False
        if any(best.known.get(name, at) != at for name, at in other.known.items()):
            is_near = other.at > best.at or (other.at == best.at - 1 and not other.is_comment)
            return is_near and len(other.known) >= len(best.known)
        # One known word may well be part of a sentence.
        is_weak = best.is_comment or (self.separator == SPACES and len(best.known) == 1)
        is_weak = (is_weak and any(best.known.values())) or not best.known
        is_plain = other.at > best.at and not other.is_comment
        is_plain = is_plain and not other.known.keys() & best.known.keys()
        return is_weak and is_plain and not other.may_be_units

    def _misfitting(self, lines: list[Heading]) -> Heading | None:
        """A clear header next to the rows, though it has more or fewer names than they have."""
        clear = [line for line in lines if not line.is_comment and len(line.known) > 1]
        clear = [line for line in clear if self._start(self.top) - line.at <= _NEAR]
        return max(filter(self._is_own, clear), key=Heading.rank, default=None)

    def _chosen(self, number: int) -> Heading:
        found = [at for at, row in enumerate(self.rows) if row.line == number]
        line = self._likeliest(self._splits(found[0], True)) if found else None
        if line is None or not line.filled:
            raise TableError("--header names this line, but it is empty", number)
        return line

    def _start(self, top: int) -> int:
        """The first row of data where no header marks it."""
        if self.options.first_line:
            return self.body
        above = range(max(top, self.last_names), self.body)
        return next((at for at in above if self._may_be_data(self.rows[at])), self.body)

    def unnamed(self, lines: list[Heading], top: int = 0) -> Layout:
        start, names = self._start(top or self.top), [""] * len(self.kinds)
        notes, misfit = ["no line names the columns"], None
        for line in (line for line in lines if 0 < start - line.at <= _NEAR):
            if self._fits(line) and (unit := time_unit_of(line.names[0], line.are_units)):
                names[0] = f"[{unit}]"
                notes.append(f"the first column's unit from line {line.line}")
            elif line.known or line.doubts_time or self._fits(line):
                misfit = misfit if misfit and len(misfit.known) > len(line.known) else line
                notes.append(f"line {line.line} is not used as names")
        return Layout(names, self.kinds, start, self.separator, notes=notes, misfit=misfit)

    def _below(self, header: Heading, fitting: list[Heading]) -> Layout:
        """The layout under a header, with the units that stand above or below it."""
        rows, used = self.rows, [header.at]
        names = header.names if self._fits(header) else self._aligned(header)
        names = names[: max(header.filled, min(len(names), min(self.widths)))]
        names += [""] * (min(self.widths) - len(names))
        notes, start = [f"names from line {header.line}"], header.at + 1
        while start < self.body and self._is_subheading(rows[start]):
            start += 1
        for at in [*range(header.at + 1, start), *[header.at - 1] * (header.at > self.top)]:
            joined = with_units(names, rows[at], self.separator, self.kinds, at < header.at)
            if joined:
                notes.append(f"units from line {rows[at].line}")
            used += [at] * (at > header.at or bool(joined))
            names = joined or names
        passed = [line.line for line in fitting if line.at not in used and line.known]
        notes += [f"line {number} is not used as names" for number in passed]
        start = self.body if self.options.first_line else start
        heading, above = [rows[at] for at in used], rows[: min(used)]
        return Layout(names, self.kinds, start, self.separator, True, heading, above, notes)

    def _is_subheading(self, row: Row) -> bool:
        """Whether a row between the names and the data is no datum: 1 may be a unit."""
        cells = [cell.strip() for cell in row.cells]
        if row.commented or is_rule(cells):
            return True
        words = [at for at, kind in enumerate(row.kinds()) if kind == WORD]
        is_clean = not any(re.match(r"(?!1$|1/)[-+.]?\d", cell) for cell in cells)
        words = words[1:] if words[:1] == [0] and "1" in cells else words  # an id, and its reading
        has_words = any(self.kinds[at:][:1] != [WORD] for at in words) or not any(cells)
        return is_clean and has_words and cells.count("1") < 2 and STAMPED not in row.kinds()

    def _aligned(self, header: Heading) -> list[str]:
        """The names of a header with too many or too few, if it is sure which columns they head."""
        names, width = header.names[: header.filled], len(self.kinds)
        cells = [row.cells for row in self.rows[self.body :] if row.cells]
        if len(names) > width and header.may_overhang(self.kinds, self.separator):
            return names
        counts_rows = [row[0] for row in cells] == [str(k + 1) for k in range(len(cells))]
        if len(names) == width - 1 and self.rows[header.at].text[:1] == '"' and counts_rows:
            return ["", *names]  # as R writes them
        has_points = self.separator != "," or any("." in cell for cell in cells[0])
        if len(names) < width and has_points and header.may_span:
            return names + names[-1:] * (width - len(names))
        hint = "A decimal comma needs quotes. Else name" if not has_points else "Name"
        raise TableError(
            f"{width} cells where {len(names)} are expected from the names on line {header.line} "
            f"({listing(names, 8)}). {hint} each column with --names A,B,…",
            self.rows[self.body].line,
        )

    def _refuse_earlier_table(self, header: Heading) -> None:
        """Rows above the header are a preamble, unless they could be readings too."""
        if self.options.first_line:
            return
        rows = self.rows[: header.at]
        for at, row in enumerate(rows[self.top :], self.top):
            cells = row.split(self.separator)
            below = [each for each in rows[at + 1 : at + 1 + _NEAR] if NUMERIC in each.kinds()]
            if not below or len(below[0].cells) != len(cells) or len(cells) < 2:
                continue
            line = self.words.heading(at, row, cells)
            is_header = line.is_numbered or (
                line.is_names and any(map(self.words.is_wanted, cells))
            )
            is_header |= line.is_names and len(line.known) >= max(len(header.known), 2)
            if self.is_log or STAMPED in self.kinds:
                is_header &= line.speaks_of_time or STAMPED in below[0].kinds()
            if is_header or (self._begins_alike(row) and self._begins_alike(below[0])):
                raise two_tables(rows[-1].line, header.line)

    def _begins_alike(self, row: Row) -> bool:
        kinds = row.kinds()
        if NUMERIC not in kinds or (STAMPED in self.kinds and STAMPED not in kinds):
            return False
        is_id = (
            kinds[0] == WORD and self.words.is_wanted(row.cells[0]) and len(kinds) in self.widths
        )
        return kinds[0] == self.kinds[0] and (is_id or kinds[0] in (NUMERIC, STAMPED))

    def refuse_numbered_names(self, start: int) -> None:
        """A first row of 0, 1, 2 may be names, if the readings below it are far from those."""
        first, *rows = [row.cells for row in self.rows[start : start + _SAMPLE_ROWS] if row.cells]
        counts = [[str(k + origin) for k in range(len(first))] for origin in (0, 1)]
        if not self.is_log or self.options.first_line or first not in counts or len(first) < 3:
            return
        with suppress(ValueError):
            below = np.array([[float(cell.replace(",", ".")) for cell in row[1:]] for row in rows])
            jumps = np.abs(below[:1] - np.array(first[1:], float))
            if len(below) > 1 and (jumps > np.ptp(below, axis=0)).all():
                line = self.rows[start].line
                raise TableError(
                    f"{printable(listing(first, 8))} could name the columns (give --header {line}) "
                    "or be the first row (give --header none)",
                    line,
                )


def two_tables(end: int, header: int) -> TableError:
    """The first table ends on the line `end`."""
    return TableError(
        f"the file seems to hold two tables. Give --last-line {end} for the first, or "
        f"--header {header} for the second",
        header,
    )


def _no_numbers(rows: list[Row], first: int) -> str:
    if len(rows) > MAX_PREAMBLE_LINES and not first:
        where = f"in the first {MAX_PREAMBLE_LINES} lines"
        return f"there is no row of numbers {where}; if the rows begin later, give --first-line"
    where = f" from line {first} on" * bool(first)
    has_digits = any(re.search(r"\d[^\w\s.]\d", row.text) for row in rows if row.line >= first)
    advice = "; if an unusual mark parts them, give --separator" * has_digits
    return f"there is no row of numbers{where}{advice}"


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


def _shape(sample: list[Row]) -> tuple[list[str], set[int]]:
    """The usual kinds of a row's cells, and the numbers of cells that a row may have."""

    def weight(kinds: list[str]) -> int:
        """Settings and footers have numbers too, but begin with a word and seldom have stamps."""
        is_stamped = len(kinds) > 2 and STAMPED in kinds[:3]
        return 1 + 3 * (is_stamped or (kinds.count(NUMERIC) > 1 and kinds[0] != WORD))

    votes: Counter[int] = Counter()
    for row in sample:
        votes[len(row.cells)] += weight(row.kinds())
    width = max(votes, key=votes.__getitem__)
    check_shape(1, width)
    tallies: list[Counter[str]] = [Counter() for _ in range(width)]
    for kinds in (row.kinds() for row in sample if len(row.cells) == width):
        for tally, kind in zip(tallies, kinds, strict=True):
            tally[kind] += 0 if kind == EMPTY else weight(kinds)
    usual = [max(tally, key=tally.__getitem__) for tally in tallies]
    filled = max(row.filled() for row in sample if len(row.cells) == width)
    return usual, set(range(filled, width + 1))
