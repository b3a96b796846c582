"""Tables of sensors and readings: text, workbooks and binary files through one reader."""

from fxpod.study.columns import TableOptions
from fxpod.tables.reader import read_table
from fxpod.tables.table import Table

__all__ = ["Table", "TableOptions", "read_table"]
