"""How a user says that a table is to be read."""

import csv
from dataclasses import dataclass
from typing import Any

from fxpod.errors import InputError, printable, unknown

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}
LAYOUT_KEYS = ("header", "first_line", "last_line", "names", "separator")


@dataclass(frozen=True)
class TableOptions:
    """Choices that a file leaves open. Each is a command-line flag and a key of [sensors].

    Attributes:
        x, y, z, t, value, sigma, id: A column's name, its number from 1, or "none". Where a
            number is also a name, "name:2" and "number:2" tell which is meant.
        extent: The outer pixel edges (xmin, xmax, ymin, ymax) of a plain matrix.
        origin: "upper" if the matrix's first row is at ymax, "lower" if it is at ymin.
        encoding: The text's encoding.
        decimal: The decimal mark, "." or ",".
        sheet: A worksheet's name, or its number from 1; or a group in a binary file.
        header: The line of the columns' names, or "none".
        first_line, last_line: Of the rows of data.
        names: The columns' names, in place of the file's own.
        separator: What stands between the cells: one character, or a key of SEPARATORS.
    """

    x: str | None = None
    y: str | None = None
    z: str | None = None
    t: str | None = None
    value: str | None = None
    sigma: str | None = None
    id: str | None = None
    extent: tuple[float, float, float, float] | None = None
    origin: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | str | None = None
    first_line: int | None = None
    last_line: int | None = None
    names: tuple[str, ...] | None = None
    separator: str | None = None

    def __post_init__(self) -> None:
        """Flags come as text, and a study's keys as text, numbers or lists."""
        for key in (key for key in LAYOUT_KEYS if getattr(self, key) is not None):
            check = {"names": _names, "separator": _separator}.get(key, _line)
            object.__setattr__(self, key, check(key, getattr(self, key)))
        after_header = self.header + 1 if isinstance(self.header, int) else None
        lines = [line for line in (after_header, self.first_line, self.last_line) if line]
        if lines != sorted(lines):
            raise InputError("the header, the first line and the last line must be in that order")


def _line(key: str, value: Any) -> int | str:
    text = str(value).strip().lower()
    if key == "header" and text == "none":
        return text
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        offer = "a line's number from 1" + ", or 'none'" * (key == "header")
        raise InputError(f"{key} is {offer}, not {printable(repr(value))}")
    return int(text)


def _names(key: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str) and value.isprintable():
        value = next(csv.reader([value], skipinitialspace=True), [])
    if not (isinstance(value, list | tuple) and value and {*map(type, value)} <= {str, int}):
        raise InputError(f"{key} is a list such as t,A,B, not {printable(repr(value))}")
    return tuple(str(name).strip() for name in value)


def _separator(key: str, value: Any) -> str:
    mark = SEPARATORS.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0':
        raise InputError(f"{unknown(key, value, SEPARATORS)}; or one character")
    return mark
