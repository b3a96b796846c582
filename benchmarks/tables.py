"""Times the reading and matching of a clean table against numpy.loadtxt on the same file."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fxpod.tables import read_table
from fxpod.tables.matching.rows import match_rows

ROWS = (100_000, 1_000_000)
FORMATS = ("%.9f", "%.6e", "%.17g")


def _seconds(work: Callable[[], object]) -> float:
    """The least CPU time of three runs."""
    spent = []
    for _ in range(3):
        start = time.process_time()
        work()
        spent.append(time.process_time() - start)
    return min(spent)


def _timed(rows: int, style: str) -> tuple[float, float, float]:
    """The seconds of loadtxt, of reading and of matching, for shuffled and rounded rows."""
    random = np.random.default_rng(0)
    sensors, values = random.random((rows, 2)), random.normal(size=rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        data = random.permutation(np.column_stack([sensors, values]))
        np.savetxt(path, data, style, delimiter=",", header="x,y,value", comments="")
        table = read_table(path, 2)
        assert np.allclose(match_rows(table, sensors, None, None, 1.0).values, values, atol=1e-5)
        return (
            _seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1)),
            _seconds(lambda: read_table(path, 2)),
            _seconds(lambda: match_rows(table, sensors, None, None, 1.0)),
        )


def measure() -> dict[int, float]:
    """The seconds that reading takes, by the number of rows."""
    return {rows: _timed(rows, FORMATS[0])[1] for rows in ROWS}


def main() -> None:
    for style in FORMATS:
        plain, reading, matching = _timed(ROWS[-1], style)
        print(
            f"{ROWS[-1]:,} rows as {style}: loadtxt {plain:.2f} s, read {reading:.2f} s, "
            f"match {matching:.2f} s, ratio {(reading + matching) / plain:.1f}"
        )


if __name__ == "__main__":
    main()
