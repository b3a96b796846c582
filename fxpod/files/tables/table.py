"""What the reader is told, and what it gives back."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fxpod.errors import printable


@dataclass(frozen=True)
class TableOptions:
    """Choices that a file leaves open. Each is a command-line flag and a key of [sensors].

    Attributes:
        x, y, z, t, value, sigma, id: A column's name, its number from 1, or "none".
        extent: The outer pixel edges (xmin, xmax, ymin, ymax) of a plain matrix.
        origin: "upper" if the matrix's first row is at ymax, "lower" if it is at ymin.
        encoding: The text's encoding.
        decimal: The decimal mark, "." or ",".
        sheet: A worksheet's name, or its number from 1.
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


@dataclass(frozen=True)
class Table:
    """The n rows of a table, in the file's order.

    Attributes:
        positions: Shape (n, dim), or None where ids alone name the sensors.
        values: NaN marks a missing reading. None where only the sensors were asked for.
        lines: Each row's line in the file, from 1.
        position_digits, time_digits: The significant digits typed for each number, or None
            where the file holds no text.
        line_word: What the file's format calls a line.
    """

    path: Path
    positions: np.ndarray | None
    values: np.ndarray | None
    times: np.ndarray | None
    sigma: np.ndarray | None
    ids: list[str] | None
    lines: np.ndarray
    position_digits: np.ndarray | None = None
    time_digits: np.ndarray | None = None
    line_word: str = "line"

    def where(self, row: int) -> str:
        """The place of a row for a message, such as "readings.csv, line 12"."""
        return place(self.path, f"{self.line_word} {self.lines[row]}")


class TableError(Exception):
    """A fault in a table. The reader adds the file's name and raises an InputError."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def place(path: Path, detail: str | None = None) -> str:
    """A file's path for a message, with a place inside it."""
    return printable(path, 400) + (f", {detail}" if detail else "")
