"""The largest tables that are read. They keep the reader within 2 GB of memory."""

from fxpod.tables.table import TableError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 30_000_000
MAX_LINE_LENGTH = 1_000_000
MAX_PREAMBLE_LINES = 1000

MAX_WORKBOOK_BYTES = 128 * 2**20  # unpacked
MAX_WORKBOOK_PARTS = 2000
MAX_WORKBOOK_INFLATION = 100


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, noun in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise TableError(f"the table has more than the limit of {limit:,} {noun}")
