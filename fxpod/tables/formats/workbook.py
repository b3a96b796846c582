"""Excel's .xlsx files, as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from fxpod.errors import listing, printable, unknown
from fxpod.study.columns import TableOptions
from fxpod.tables import limits
from fxpod.tables.cells import comment_text, is_number
from fxpod.tables.formats.delimited import Row
from fxpod.tables.grid import Grid, gather
from fxpod.tables.table import TableError

_BLOCK = 2**20


def read_workbook(raw: bytes, options: TableOptions, wanted: set[str]) -> Grid:
    """The columns of the chosen worksheet, or of the only one with numbers."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(_unpack(raw), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options.sheet)
            return gather(_rows(sheet, options.decimal), wanted)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no class of its own for a damaged file
        raise TableError(f"this is no readable .xlsx workbook ({printable(error)})") from None


def _unpack(raw: bytes) -> io.BytesIO:
    """An uncompressed copy, so that no part can grow beyond the size that it declares."""
    unpacked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, zipfile.ZipFile(unpacked, "w") as copy:
        if "[Content_Types].xml" not in archive.namelist():
            raise TableError(
                "this zip archive is no .xlsx workbook; save it as .xlsx, .npy or .csv"
            )
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        _check_sizes(parts)
        for part in parts:
            with archive.open(part) as source, copy.open(part.filename, "w") as target:
                while block := source.read(_BLOCK):
                    if b"<!ENTITY" in block:
                        raise TableError("the workbook defines XML entities, which are not read")
                    target.write(block)
    return unpacked


def _check_sizes(parts: list[zipfile.ZipInfo]) -> None:
    size = sum(part.file_size for part in parts)
    packed = sum(part.compress_size for part in parts)
    if size > limits.MAX_WORKBOOK_BYTES:
        excess = f"to more than the limit of {limits.MAX_WORKBOOK_BYTES // 2**20} MiB"
    elif size > max(4 * _BLOCK, limits.MAX_WORKBOOK_INFLATION * packed):
        excess = f"to more than the limit of {limits.MAX_WORKBOOK_INFLATION} times its size"
    elif len(parts) > limits.MAX_WORKBOOK_PARTS:
        excess = f"to more than the limit of {limits.MAX_WORKBOOK_PARTS} parts"
    elif any(
        part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts
    ):
        excess = "by a method that .xlsx does not allow"
    else:
        return
    raise TableError(f"the workbook unpacks {excess}; save the sheet as .csv")


def _choose_sheet(sheets: list[Any], choice: str | None) -> Any:
    if choice is not None:
        by_key = {str(at + 1): sheet for at, sheet in enumerate(sheets)}
        by_key |= {sheet.title.lower(): sheet for sheet in sheets}
        if str(choice).lower() not in by_key:
            raise TableError(f"--sheet: {unknown('sheet', choice, [s.title for s in sheets])}")
        return by_key[str(choice).lower()]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = visible if len(visible) == 1 else list(filter(_has_numbers, visible))
    if len(filled) > 1:
        titles = listing(sheet.title for sheet in filled)
        raise TableError(f"several sheets hold numbers: {titles}. Choose one with --sheet NAME")
    if not filled:
        raise TableError("no visible sheet holds numbers; choose one with --sheet NAME")
    return filled[0]


def _has_numbers(sheet: Any) -> bool:
    rows = islice(_rows(sheet, None), limits.MAX_PREAMBLE_LINES)
    return any(is_number(cell) for row in rows for cell in row.cells)


def _rows(sheet: Any, decimal: str | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    width = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_text(value, decimal) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        limits.check_shape(line, len(cells))
        if not cells:
            continue
        if (comment := comment_text(cells[0])) is not None:
            yield Row(line, [], "\t".join([comment, *cells[1:]]), commented=True)
            continue
        # A sheet stores no empty cells at the end of a row.
        width = max(width, len(cells))
        yield Row(line, cells + [""] * (width - len(cells)))


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    return "" if value is None else " ".join(str(value).split())
