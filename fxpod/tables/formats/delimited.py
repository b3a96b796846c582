"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from fxpod.tables.cells import (
    COMMENT_STARTS,
    DATE,
    NUMERIC,
    STAMPED,
    comment_text,
    is_number,
    kind_of,
)
from fxpod.tables.formats.decoding import Line
from fxpod.tables.table import TableError

SPACES = " "
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 40
_SAMPLE_CHARACTERS = 2000
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_SPACED_STAMP = re.compile(rf"(?:(?:{DATE}) +)?\d+:\S+(?: [ap]m\b)?|\S+", re.IGNORECASE)
_REMARK = re.compile(r"\s#(?:\s.*)?$")
_SPACE_AFTER_QUOTE = re.compile(r'" ++(?=[,;|\t]|$)')
# A name keeps its unit and COMSOL's parameter: "u (mol/m^3) @ t=0.5".
_SPACED_NAME = re.compile(
    r'"[^"]*"|[^\s(\[]++(?:\s*+(?:\([^()]*\)|\[[^\[\]]*\])\S*+)*(?:\s@\s\S+(?:(?<=,)\s\S+)*)?|\S+'
)


class Row(NamedTuple):
    """The cells of one line. A comment's `text` is what follows its mark."""

    line: int
    cells: list[str]
    text: str = ""
    commented: bool = False

    def kinds(self) -> list[str]:
        return list(map(_kind, self.cells))

    def filled(self) -> int:
        """The number of cells, less the empty ones at the end."""
        return max((at + 1 for at, cell in enumerate(self.cells) if cell.strip()), default=0)

    def split(self, separator: str) -> list[str]:
        """The cells, also of a comment."""
        return _split_line(self.text, separator) if self.commented else self.cells

    def as_names(self, separator: str, at_spaces: bool, counts: Collection[int]) -> list[list[str]]:
        """The ways to read the line as names, the likeliest first.

        A header need not be separated like its rows. `counts` are the numbers of names that fit.
        """
        own, text = self.split(separator), self.text.strip(" ")
        is_torn = separator == SPACES and any(re.search(r"^[(\[@]|[,;]$", x) for x in text.split())
        if not text or (len(own) in counts and not is_torn):
            return [own]
        if re.fullmatch(r"\([^()]*\)|\(\".*\"\)", text):
            text = text[1:-1]
        splits = [_split_line(text, mark) for mark in _SEPARATORS if mark in text]
        if at_spaces or separator == SPACES:
            splits.append([name.strip('"') for name in re.split(r"\s{2,}|\t", text.strip())])
            splits.append([name.strip('",') for name in _SPACED_NAME.findall(text)])
        return splits[::-1] if is_torn else [own, *splits]


_kind = lru_cache(2**14)(kind_of)


def split_rows(lines: Iterable[Line], separator: str) -> Iterator[Row]:
    """One row for each line, or for several where a quoted cell spans them."""
    lines = iter(lines)
    for number, text in lines:
        if text.lstrip()[0] in COMMENT_STARTS and (comment := comment_text(text)) is not None:
            yield Row(number, [], comment, True)
        elif '"' not in text:
            if "#" in text:
                text = _REMARK.sub("", text)
            cells = _split_spaced(text) if separator == SPACES else text.split(separator)
            yield Row(number, cells, text)
        elif separator == SPACES:
            yield Row(number, _split_line(text, SPACES), text)
        else:
            yield Row(number, _split_quoted(number, text, lines, separator), text)


def _split_spaced(text: str) -> list[str]:
    """A date and its clock time stay one cell. A comma may end a cell."""
    cells = _SPACED_STAMP.findall(text) if ":" in text else text.split()
    return [cell.removesuffix(",") for cell in cells] if "," in text else cells


def lone_row(line: Line, separator: str) -> Row:
    """A line above the table, where a quotation mark need not be closed."""
    try:
        return next(split_rows([line], separator))
    except TableError:
        return Row(line[0], [line[1]], line[1])


def _split_quoted(number: int, text: str, following: Iterator[Line], separator: str) -> list[str]:
    parts = chain([text], (" " + more for _, more in following))
    trimmed = (_SPACE_AFTER_QUOTE.sub('"', part) for part in parts)
    try:
        return next(csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        # A title or a header may have other separators than the rows below it.
        if text.count('"') % 2 == 0:
            return _split_line(text, separator)
        cause = 'a quotation mark (") is not closed where its cell ends'
        raise TableError(f"{cause}; above the table, --first-line skips it", number) from None


def _split_line(text: str, separator: str) -> list[str]:
    if separator == SPACES:
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(text)]
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [text]


def _is_datum(cell: str) -> bool:
    return _kind(cell.removesuffix(",")) in (NUMERIC, STAMPED)


def find_separator(lines: list[Line], is_marked: bool = False) -> str:
    """The separator that makes the most numbers of the last of these lines.

    If the user has marked the table's beginning, the first count: another table may follow.
    """
    texts = [text[:_SAMPLE_CHARACTERS] for _, text in lines if comment_text(text) is None]
    texts = [_REMARK.sub("", text) for text in texts if any(map(str.isdigit, text))]
    texts = texts[:_SAMPLE_LINES] if is_marked else texts[-_SAMPLE_LINES:]
    splits = {mark: [_split_line(text, mark) for text in texts] for mark in _SEPARATORS + SPACES}
    numbers = {
        mark: sum(_is_datum(cell) for row in rows if len(row) > 1 for cell in row)
        for mark, rows in splits.items()
    }
    best = max(_SEPARATORS, key=numbers.__getitem__)
    if not numbers[best]:
        return SPACES
    if best == "," and 2 * sum(bool(re.search(r",\d+;[-+]?\d", x)) for x in texts) >= len(texts):
        return ";"
    is_rare = 2 * sum(len(row) > 1 for row in splits[best]) < len(texts)
    if is_rare and sum(map(_is_datum, splits[best][-1])) < 2:
        return SPACES
    words = [cell.split() for row in splits[best] for cell in row if not _is_datum(cell)]
    # Cells such as "0.5 0.25" mean that the mark is padding or a decimal comma.
    run_together = sum(len(cell) > 1 and all(map(_is_datum, cell)) for cell in words)
    if run_together and best in "\t," and numbers[SPACES] >= numbers[best]:
        return SPACES
    if best == "\t" and _padded_with_tabs(splits[best]):
        return SPACES
    return best


def _padded_with_tabs(rows: list[list[str]]) -> bool:
    """Whether runs of tabs only align the columns, rather than enclose empty cells."""
    rows = [row for row in rows if any(map(is_number, row))]
    filled = {tuple(i for i, cell in enumerate(row) if cell.strip()) for row in rows}
    counts = {len(columns) for columns in filled}
    return len(counts) == 1 and len(filled) > 1 and len({len(row) for row in rows}) > 1
