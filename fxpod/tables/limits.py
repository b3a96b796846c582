"""The largest tables that are read. They keep the reader within 2 GB of memory."""

from fxpod.tables.table import TableError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 30_000_000
MAX_LINE_LENGTH = 1_000_000
MAX_PREAMBLE_LINES = 1000
HEAD_LINES = MAX_PREAMBLE_LINES + 100  # with some rows of data below the header
MAX_UNPACKED_BYTES = 128 * 2**20
MAX_INFLATION = 100


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, noun in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise TableError(f"the table has more than the limit of {limit:,} {noun}")


def check_unpacked(packed: int, unpacked: int) -> None:
    """Refuse a workbook that grows too much when it is unpacked."""
    if unpacked > min(MAX_UNPACKED_BYTES, 2**22 + MAX_INFLATION * packed):
        limit = f"{MAX_UNPACKED_BYTES // 2**20} MiB or {MAX_INFLATION} times its size"
        raise TableError(f"the workbook unpacks to more than {limit}; save the sheet as .csv")
