"""A law of u as a table."""

from pathlib import Path

import numpy as np

from fxpod.study.log import LogOptions
from fxpod.tables.numbers import NumberReader
from fxpod.tables.reader import opened
from fxpod.tables.table import TableError


def read_law(path: Path) -> np.ndarray:
    """Its rows of u and the value."""
    with opened(path, LogOptions()) as grid:
        columns = [column for column in grid.columns if column.numeric]
        if len(columns) != 2:
            raise TableError(
                f"a law has two columns of numbers, u and the value, but this has {len(columns)}"
            )
        reader = NumberReader(grid, None)
        return np.column_stack([reader.read_complete(column)[0] for column in columns])
