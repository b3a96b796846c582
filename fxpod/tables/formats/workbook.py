"""Spreadsheets (.xlsx, .xls, .xlsb and .ods), as rows of cells."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from fxpod.errors import listing, printable, unknown
from fxpod.tables import limits
from fxpod.tables.cells import comment_text, is_number
from fxpod.tables.formats.delimited import Row
from fxpod.tables.table import TableError

_ZIP_MAGIC = b"PK\x03\x04"
WORKBOOK_MAGIC = (_ZIP_MAGIC, b"\xd0\xcf\x11\xe0")


def sheet_rows(raw: bytes, choice: str | None, decimal: str | None) -> Iterator[Row]:
    """The rows of the chosen sheet, or of the only visible one with numbers."""
    import python_calamine as calamine

    try:
        if raw.startswith(_ZIP_MAGIC):
            parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
            limits.check_unpacked(len(raw), sum(part.file_size for part in parts))
        book = calamine.load_workbook(io.BytesIO(raw))
        shown = calamine.SheetVisibleEnum.Visible
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == shown]
        name = _only_filled(book, visible) if choice is None else _chosen(book, str(choice))
        return _rows(book.get_sheet_by_name(name), decimal)
    except (calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        cause = f"this is no readable .xlsx, .xls or .ods workbook ({printable(error)})"
        raise TableError(cause) from None


def _chosen(book: Any, choice: str) -> str:
    by_key = {str(at): name for at, name in enumerate(book.sheet_names, 1)}
    by_key |= {name.lower(): name for name in book.sheet_names}
    if choice.lower() not in by_key:
        raise TableError(f"--sheet: {unknown('sheet', choice, book.sheet_names)}")
    return by_key[choice.lower()]


def _only_filled(book: Any, names: list[str]) -> str:
    def has_numbers(name: str) -> bool:
        rows = islice(_rows(book.get_sheet_by_name(name), None), limits.MAX_PREAMBLE_LINES)
        return any(is_number(cell) for row in rows for cell in row.cells)

    filled = names if len(names) == 1 else list(filter(has_numbers, names))
    if len(filled) != 1:
        found = f"several sheets hold numbers: {listing(filled)}" if filled else "no numbers"
        raise TableError(f"{found}. Choose a sheet with --sheet NAME")
    return filled[0]


def _rows(sheet: Any, decimal: str | None) -> Iterator[Row]:
    limits.check_shape(sheet.height, sheet.width)
    for line, values in enumerate(sheet.iter_rows() if sheet.height else (), 1):
        cells = [_text(value, decimal) for value in values]
        if (comment := comment_text("\t".join(cells).rstrip())) is not None:
            yield Row(line, [], comment, commented=True)
        elif any(cells):
            yield Row(line, cells)


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(value).split())
