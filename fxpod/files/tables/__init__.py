"""Tables of sensors and readings: text, .xlsx and .npy through one reader."""

from fxpod.files.tables.reader import read_table
from fxpod.files.tables.table import Table, TableOptions

__all__ = ["Table", "TableOptions", "read_table"]
