"""From a column of cells to numbers: decimal marks, grouped digits and missing readings."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fxpod.errors import printable
from fxpod.study.log import SECONDS
from fxpod.tables.cells import GROUP_SPACES, MISSING, NUMBER, UNIT
from fxpod.tables.grid import Column, Grid
from fxpod.tables.table import TableError

MISSING_ADVICE = "; correct it, or if it marks a missing reading, name it with --missing"
_OTHER_MARK = {".": ",", ",": "."}
_FORTRAN = re.compile(r"([-+]?[\d.]+)[dD]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
_PLAIN = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")
_UNDER = re.compile(r"^[<≤]=? ?(?=[-+−.,\d])")
_INFINITE = r"[-+]?inf(?:inity)?"
_LARGEST_COORDINATE = 1e100  # its square must not overflow
_LEADING_GROUP = r"[-+]?[1-9]\d{0,2}"


def _find(pattern: str, text: str) -> re.Match[str] | None:
    return re.search(f"^(?:{pattern})$", text, re.MULTILINE)


def _pattern(code: str) -> str:
    """The cells that a code for a missing reading stands for. An overflow has either sign."""
    return _INFINITE if re.fullmatch(_INFINITE, code, re.IGNORECASE) else re.escape(code)


def _shows_decimal(mark: str, text: str) -> re.Match[str] | None:
    """A cell in which `mark` cannot be separating thousands."""
    if mark not in text:
        return None
    thousands = rf"{_LEADING_GROUP}[{mark}]\d{{3}}$"
    return _find(rf"(?!{thousands})[-+−]?[\d{GROUP_SPACES}]*+[{mark}]\d+(?:[eEdD][-+]?\d+)?", text)


def _shows_grouping(mark: str, text: str) -> bool:
    """Whether `mark` can only be separating thousands in some cell."""
    group, other = rf"[{mark}]\d{{3}}", _OTHER_MARK[mark]
    return bool(_find(rf"{_LEADING_GROUP}(?:(?:{group})+[{other}]\d+|(?:{group}){{2,}})", text))


def _count_digits(cells: Sequence[str]) -> np.ndarray:
    counts = (len(cell.partition("e")[0].replace(".", "").lstrip("+-0")) for cell in cells)
    return np.fromiter(counts, np.int32, len(cells))


def _least_digits(numbers: np.ndarray, first_cells: Sequence[str]) -> np.ndarray:
    """The significant digits that each number has at least, if all are typed like the first."""
    if any("e" in cell for cell in first_cells):
        counts = _count_digits(first_cells)
        return np.full(len(numbers), min(counts[counts > 0], default=1), np.int32)
    decimals = min(len(cell.partition(".")[2]) for cell in first_cells)
    leading = np.floor(np.log10(np.fmax(np.abs(numbers), 1e-280)) + 1e-14)
    return np.maximum(leading.astype(np.int32) + 1 + decimals, 1)


class NumberReader:
    """Converts the columns of one table. They share the evidence for a decimal mark."""

    def __init__(self, grid: Grid, decimal: str | None, missing: Sequence[str] = ()) -> None:
        self._grid = grid
        self._decimal = decimal
        self._missing = missing

    def read(self, column: Column) -> np.ndarray:
        """The column's numbers, with NaN for missing ones."""
        if column.fault:
            raise TableError(column.fault[1], column.fault[0])
        codes = [float(code) for code in self._missing if _PLAIN.fullmatch(code)]
        if isinstance(text := column.cells, str):
            text = self._bare(column, self._without_codes(text))
            numbers = self._convert(column, self._plain_cells(column, text))
        else:
            numbers = text.astype(float)
            if _INFINITE in map(_pattern, self._missing):
                numbers[np.isinf(numbers)] = np.nan
            numbers = self._finite(column, numbers)
        return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers

    def read_limited(self, column: Column) -> tuple[np.ndarray, np.ndarray | None]:
        """The numbers, with 0.01 for "<0.01"; and those limits alone, if there are any."""
        text = column.cells
        if not isinstance(text, str) or not ("<" in text or "≤" in text):
            return self.read(column), None
        cells = self._without_codes(text).split("\n")
        bare = [_UNDER.sub("", cell) for cell in cells]
        numbers = self.read(replace(column, cells="\n".join(bare)))
        limits = np.where(np.array(bare) != np.array(cells), numbers, np.nan)
        return numbers, None if np.isnan(limits).all() else limits

    def _without_codes(self, text: str) -> str:
        codes = "|".join(map(_pattern, self._missing))
        return re.sub(f"(?im)^(?:{codes})$", "", text) if codes else text

    def read_complete(self, column: Column) -> tuple[np.ndarray, np.ndarray | None]:
        """Numbers of which none may be missing, and the significant digits typed for each."""
        if isinstance(column.cells, str):
            # A letter after a coordinate may be a point of the compass.
            is_time = column.suffix in SECONDS
            text = self._bare(column, column.cells) if is_time else column.cells
            cells = self._plain_cells(column, text)
            numbers = self._convert(column, cells)
            digits: np.ndarray | None = _count_digits(cells)
        else:
            numbers = self.read(column)
            digits = _least_digits(numbers, column.typed) if column.typed else None
        if np.isnan(numbers).any():
            row = int(np.isnan(numbers).argmax())
            raise self._fault(column, row, "is missing, and only a reading may be")
        if (huge := np.abs(numbers) > _LARGEST_COORDINATE).any():
            raise self._fault(column, int(huge.argmax()), "is too large for a position or a time")
        return numbers, digits

    def _bare(self, column: Column, text: str) -> str:
        """The cells without the unit that follows the first number, and so must follow each."""
        if not column.suffix:
            return text
        ending = re.escape(column.suffix)
        if other := _find(rf"(?!.*\d ?{ending}$){NUMBER}(?: ?{UNIT})?", text):
            row = text.count("\n", 0, other.start())
            raise self._fault(column, row, f"is not in {column.suffix}, as the first number is")
        return re.sub(rf"(?m)(?<=\d) ?{ending}$", "", text)

    def _fault(self, column: Column, row: int, cause: str) -> TableError:
        cell = column.texts()[row]
        shown = f"'{printable(cell)}'" if cell != "" else "the cell"
        return TableError(f"{shown} in {column} {cause}", int(self._grid.lines[row]))

    def _finite(self, column: Column, numbers: np.ndarray) -> np.ndarray:
        if np.isinf(numbers).any():
            cause = f"is not a finite number{MISSING_ADVICE}"
            raise self._fault(column, int(np.isinf(numbers).argmax()), cause)
        return numbers

    def _convert(self, column: Column, cells: list[str]) -> np.ndarray:
        try:
            return self._finite(column, np.fromiter(map(float, cells), float, len(cells)))
        except ValueError:
            numbers = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell in MISSING:
                continue
            if fortran := _FORTRAN.fullmatch(cell):
                cell = cells[row] = "e".join(filter(None, fortran.groups()))
            try:
                numbers[row] = float(cell)
            except ValueError:
                cause = f"is not a number{MISSING_ADVICE}"
                raise self._fault(column, row, cause) from None
        return self._finite(column, numbers)

    def _plain_cells(self, column: Column, text: str) -> list[str]:
        """The cells as Python writes numbers. Those that are none stay unreadable."""
        text = text.replace("−", "-").replace("_", "?_")  # float() would accept 1_0
        decimal = self._decimal or self._find_decimal(column, text)
        marks = "".join(mark for mark in _OTHER_MARK[decimal] + GROUP_SPACES if mark in text)
        if marks:
            grouped = rf"^{_LEADING_GROUP}(?:[{marks}]\d{{3}})+(?=[{decimal}]\d*$|$)"
            ungroup = str.maketrans("", "", marks)
            text = re.sub(grouped, lambda cell: cell[0].translate(ungroup), text, flags=re.M)
        if stray := re.search(rf"[{_OTHER_MARK[decimal]}](?=\d)", text) if marks else None:
            cause = f"is not a number with the decimal mark '{decimal}' (see --decimal)"
            raise self._fault(column, text.count("\n", 0, stray.start()), cause)
        return text.replace(",", ".").lower().split("\n")

    @cached_property
    def _has_decimal_commas(self) -> bool:
        texts = [column.cells for column in self._grid.columns if isinstance(column.cells, str)]
        return any(
            _shows_decimal(",", text) or ("," in text and _shows_grouping(".", text))
            for text in texts
        )

    def _find_decimal(self, column: Column, text: str) -> str:
        if "," not in text and not self._has_decimal_commas:
            return "."
        for mark in ",.":
            if _shows_grouping(mark, text):
                return _OTHER_MARK[mark]
        doubtful = {mark: _find(rf"{_LEADING_GROUP}[{mark}]\d{{3}}", text) for mark in ",."}
        if _shows_decimal(",", text):
            decimal, doubt = ",", doubtful["."]
        elif _shows_decimal(".", text):
            decimal, doubt = ".", doubtful[","]
        elif self._has_decimal_commas:
            decimal, doubt = ",", doubtful["."]
        else:
            decimal, doubt = ".", doubtful[","]
        if doubt:
            raise self._fault(
                column,
                text.count("\n", 0, doubt.start()),
                "has either a decimal mark or a thousands separator; "
                "give --decimal . or --decimal , to name the decimal mark",
            )
        return decimal
