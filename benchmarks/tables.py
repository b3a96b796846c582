"""Times the reading of a table, and the matching of its shuffled, rounded rows."""

import tempfile
import time
from pathlib import Path

import numpy as np

from fxpod.tables import Table, read_table
from fxpod.tables.matching.rows import match_rows

ROWS = (100_000, 1_000_000)


def _sensors(rows: int) -> np.ndarray:
    return np.random.default_rng(0).random((rows, 2))


def _timed_table(rows: int) -> tuple[Table, float]:
    random = np.random.default_rng(1)
    data = np.column_stack([random.permutation(_sensors(rows)), random.normal(size=rows)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        np.savetxt(path, data, "%.9f", delimiter=",", header="x,y,value", comments="")
        start = time.perf_counter()
        return read_table(path, 2), time.perf_counter() - start


def measure() -> dict[int, float]:
    """The seconds that reading takes, by the number of rows."""
    return {rows: _timed_table(rows)[1] for rows in ROWS}


def main() -> None:
    import scipy.spatial  # noqa: F401  (its import is no part of the matching time)

    for rows in ROWS:
        table, reading = _timed_table(rows)
        sensors = _sensors(rows)
        start = time.perf_counter()
        match_rows(table, sensors, None, None, 1.0)
        print(f"{rows:>9,} rows: read {reading:.2f} s, match {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
