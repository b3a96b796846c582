"""What one line above a table's rows says about its columns: their names, or their units."""

import re
from collections import Counter
from dataclasses import dataclass

from fxpod.errors import listing, printable
from fxpod.study.log import SECONDS
from fxpod.tables.cells import NUMERIC, STAMPED, is_datum, is_missing, is_number, is_unit
from fxpod.tables.formats.delimited import SPACES, Row
from fxpod.tables.names import (
    calendar_parts,
    is_about_time,
    is_bookkeeping,
    loosely,
    meaning,
    mentions_time,
    spellings,
    stem,
    tidy,
    time_unit_of,
)
from fxpod.tables.table import TableError

_RULE = re.compile(r"[-=_:+ ]*|\d+[sdn]")  # or the widths that an RDB file gives its columns
_REMARKS = re.compile(r"(?:comment|note|remark|event)s?", re.IGNORECASE)
_SETTING = re.compile(r"\s*([^\W\d][^=:\d]{0,40}?) ?(\d*)\s*[=:]\s*(\S.*?)\s*")
_NAME_KEY = re.compile(r"(?:\w+ )?(?:name|label|ident\w*)|channel|column", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """A line as names. `at` is its index among the rows; `known` maps names to their columns.

    `is_numbered` tells whether it has all the numbers that the user gave for names.
    """

    at: int
    line: int
    names: list[str]
    known: dict[str, int]
    is_comment: bool
    is_numbered: bool

    @property
    def filled(self) -> int:
        return Row(self.line, self.names).filled()

    @property
    def needed(self) -> int:
        """How many cells a row must have: it need not fill a last column of remarks."""
        return self.filled - bool(self.filled and _REMARKS.fullmatch(self.names[self.filled - 1]))

    @property
    def is_telling(self) -> bool:
        is_timed = self.speaks_of_time and not any(map(is_datum, self.names))
        return all(self.names) and (bool(self.known) or self.is_numbered or is_timed)

    @property
    def are_units(self) -> bool:
        return _share_of_units(self.names) == 1

    @property
    def may_be_units(self) -> bool:
        return _share_of_units(self.names) >= 0.5

    @property
    def is_names(self) -> bool:
        """Whether it has several words, which are no units."""
        words = [name for name in self.names if not is_missing(name)]
        is_other = any(map(is_datum, words)) or self.are_units or is_rule(words)
        return len(words) > 1 and not is_other

    @property
    def is_likely(self) -> bool:
        """Whether it would pass for a header, so that no row above it is one of its table's."""
        return len(self.known) > 1 or self.is_numbered or (self.is_names and not self.is_comment)

    @property
    def speaks_of_time(self) -> bool:
        return any(mentions_time(name) or is_about_time(name) for name in self.names)

    @property
    def doubts_time(self) -> bool:
        """Whether it speaks of the time, but not at its beginning."""
        is_first = is_about_time(self.names[0]) and not is_bookkeeping(" ".join(self.names[:2]))
        return self.speaks_of_time and not is_first

    def rank(self) -> tuple[bool, int, bool, bool, int]:
        is_clear = len(self.known) > 1 and not self.is_comment
        return is_clear, len(self.known), self.is_numbered, not self.are_units, self.at

    def may_overhang(self, kinds: list[str], separator: str) -> bool:
        """Whether the names beyond the rows' last cell are of columns that stay empty.

        Else a name holds the separator, and has shifted those after it.
        """
        names = self.names[: self.filled]
        timed = [kinds[at] for at, name in enumerate(names[: len(kinds)]) if is_about_time(name)]
        is_shifted = max(self.known.values(), default=0) >= len(kinds)
        is_shifted |= STAMPED in timed and NUMERIC in timed
        return separator != SPACES and not is_shifted

    @property
    def may_span(self) -> bool:
        """Whether the names are those of a clock, and then one for all the readings."""
        *clock, last = self.names[: self.filled]
        parts = calendar_parts(clock)
        is_clock = all(is_about_time(name) or at in parts for at, name in enumerate(clock))
        return bool(clock) and is_clock and not is_about_time(last)


class Vocabulary:
    """The names that mean something: those of the roles and of times, and the user's."""

    def __init__(self, wanted: set[str]) -> None:
        self.wanted = set(map(loosely, wanted))
        self._numbers = set(filter(is_number, wanted))

    def is_wanted(self, name: str) -> bool:
        return not self.wanted.isdisjoint(map(loosely, filter(None, spellings(name.strip()))))

    def heading(self, at: int, row: Row, cells: list[str]) -> Heading:
        names = list(map(tidy, cells))
        parts = calendar_parts(names)
        keys = [
            (loosely(stem(name)), column)
            for column, name in enumerate(names)
            if name and not is_number(name)
            if meaning(name) or is_about_time(name) or column in parts or self.is_wanted(name)
        ]
        if names and len(names[0]) > 2 and time_unit_of(names[0]) and _share_of_units(names) < 1:
            keys.append((loosely(stem(names[0])), 0))
        is_numbered = bool(self._numbers) and self._numbers < set(names)
        return Heading(at, row.line, names, dict(reversed(keys)), row.commented, is_numbered)

    def joined(self, words: list[str], cells: list[str]) -> list[str]:
        """Names that spaces have parted: known ones, and those of a date and time in one cell."""
        names: list[str] = []
        for word in words:
            pair = f"{names[-1]} {word}" if names else ""
            is_stamp = pair and ":" in "".join(cells[len(names) - 1 : len(names)]).partition(" ")[2]
            is_stamp = is_stamp and is_about_time(names[-1]) and is_about_time(word)
            if pair and (is_stamp or loosely(pair) in self.wanted or loosely(pair) == "timestep"):
                names[-1] = pair
            else:
                names.append(word)
        return names


def is_rule(cells: list[str]) -> bool:
    return bool(cells) and all(_RULE.fullmatch(cell.strip()) for cell in cells)


def _share_of_units(cells: list[str]) -> float:
    filled = [cell.strip() for cell in cells if not is_missing(cell)]
    units = [c for c in filled if is_unit(c) or c.lower() in SECONDS or c[0] in "([" or c == "1"]
    return len(units) / max(len(filled), 1)


def with_units(
    names: list[str], row: Row, separator: str, kinds: list[str], is_above: bool
) -> list[str] | None:
    """The names with the units of a line next to theirs, or None if it gives none.

    A title or a comment must look like units. Below the names, any words are taken for them.
    """
    cells = row.as_names(separator, not is_above, {len(names)})
    fitting = [each for each in cells if Row(0, each).filled() <= len(names) <= len(each)]
    line = [tidy(cell) for cell in (fitting or cells)[0]]
    units = [cell.strip("()[]") for cell in line]
    if is_rule(line) or any(is_datum(unit) and unit != "1" for unit in units) or line == names:
        return None
    clock = next((at for at, name in enumerate(names) if is_about_time(name)), 0)
    times = [at for at, unit in enumerate(units) if unit.lower() in SECONDS]
    share = _share_of_units(line)
    is_clear = (share > 0.5 if is_above else share >= 0.5) and sum(map(bool, units)) >= min(
        2, len(names)
    )
    if not is_clear and (is_above or row.commented or not fitting):
        is_open = is_above and fitting and separator != SPACES and not row.commented
        is_open = is_open and clock in times and units[clock] != "a"
        if is_open and kinds[clock:][:1] == [NUMERIC] and not time_unit_of(names[clock]):
            timed = [*names[:clock], f"{names[clock]} [{units[clock]}]", *names[clock + 1 :]]
            raise TableError(
                f"this line could be a title (give --names '{printable(','.join(names), 999)}') or "
                f"the units (give --names '{printable(','.join(timed), 999)}')",
                row.line,
            )
        return None
    if not fitting:
        # Only the unit of time changes a number, and it has but one place.
        if len(times) != 1:
            return None
        units = [""] * clock + [units[times[0]]]
    units += [""] * len(names)
    pairs = zip(names, units, strict=False)
    return [f"{name} [{unit}]" if name and unit and unit != name else name for name, unit in pairs]


def listed_names(
    rows: list[Row], kinds: list[str], words: Vocabulary, is_log: bool
) -> Heading | None:
    """Names that stand one on each line: below their number, or as settings such as Name = A."""
    width = len(kinds)
    for at, row in enumerate(rows[:2]):
        lines = [line.text.strip() for line in rows[at + 1 :]]
        is_counted = row.text.replace(",", " ").split()[:1] == [str(width)] and width > 1
        if is_counted and len(lines) == width and all(line[:1].isalpha() for line in lines):
            names = [tidy(re.split(r"\t|\s{2}|,", line)[0]) for line in lines]
            names = [name.split()[0] if meaning(name.split()[0]) else name for name in names]
            return words.heading(len(rows) - 1, rows[-1], names)
    settings = [(at, _SETTING.fullmatch(row.text)) for at, row in enumerate(rows) if is_log]
    settings = [(at, found) for at, found in settings if found and _NAME_KEY.fullmatch(found[1])]
    for key in Counter(found[1] for _, found in settings if found):
        own = [(at, found) for at, found in settings if found and found[1] == key]
        # A list may be given twice, or numbered out of order.
        listed = dict.fromkeys((int(found[2] or 0), tidy(found[3])) for _, found in own)
        names = [name for _, name in sorted(listed, key=lambda entry: entry[0])]
        if len(names) == width - max(kinds.count(STAMPED), 1) and STAMPED not in kinds[2:]:
            names = [""] * (width - len(names)) + names
        line = words.heading(own[-1][0], rows[own[-1][0]], names)
        if len(names) == width and (any(map(words.is_wanted, names)) or not words.wanted):
            return line
    return None


def require_usual_order(misfit: Heading | None, usual: list[str], width: int) -> None:
    """Columns without a header are taken in order, unless a line above them shows another."""
    if misfit is None:
        return
    # A sentence may speak of the time anywhere.
    is_list = 0 in misfit.known.values() or is_bookkeeping(misfit.names[0])
    keys = [
        "t" * is_list
        if is_about_time(name)
        else found[0]
        if (found := meaning(name))
        else stem(name)
        for name in misfit.names
    ]
    usual = list(map(loosely, usual))
    order = [usual.index(key) for key in dict.fromkeys(map(loosely, keys)) if key in usual]
    if order != sorted(order):
        raise TableError(
            f"this line has {len(misfit.names)} names ({listing(misfit.names)}) for {width} "
            "columns. Name each column with --names A,B,…",
            misfit.line,
        )
