"""Times reading and matching a clean table against numpy.loadtxt, and a row of `fxpod follow`."""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np

import fxpod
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


def _follow(rows: int = 30_000) -> None:
    """A row of `fxpod follow` against one of `update`: 30 sources, 40 sensors, about 100 states."""
    from fxpod.cli.main import main as command

    sources = "".join(f"q{k} = {{ box = [[{k / 30}], [{(k + 1) / 30}]] }}\n" for k in range(30))
    study = "[mesh]\nbox = [[0], [1]]\ncells = [100]\n[equation]\na = 0.001\n[sensors]\ngrid = 40\n"
    readings = np.random.default_rng(0).normal(0, 0.01, (rows, 40))
    with tempfile.TemporaryDirectory() as folder, chdir(folder), Path("out").open("w") as out:
        Path("study.toml").write_text(f"{study}[model]\nvarying = true\n[sources]\n{sources}")

        def piped(count: int) -> None:
            with (
                Path(f"{count}.csv").open() as sys.stdin,
                redirect_stdout(out),
                redirect_stderr(out),
            ):
                assert command(["follow", "model.npz", "--noise", "0.01", "--lam", "5"]) == 0

        def updated(count: int) -> None:
            live = fxpod.load("model.npz").follow(noise=0.01, lam=5)
            for t in range(count):
                live.update(t, readings[t])

        with redirect_stdout(out):
            command(["build", "study.toml", "-o", "model.npz"])
        few = rows // 10  # the gain settles within these
        for count in (few, rows):
            log = np.column_stack([range(count), readings[:count]])
            np.savetxt(f"{count}.csv", log, "%.4f", delimiter=",")
        whole, bare = (
            (_seconds(partial(work, rows)) - _seconds(partial(work, few))) / (rows - few) * 1e6
            for work in (piped, updated)
        )
    print(f"fxpod follow: {whole:.0f} µs a row, of which {bare:.0f} µs are the filter's")


def main() -> None:
    for style in FORMATS:
        plain, reading, matching = _timed(ROWS[-1], style)
        print(
            f"{ROWS[-1]:,} rows as {style}: loadtxt {plain:.2f} s, read {reading:.2f} s, "
            f"match {matching:.2f} s, ratio {(reading + matching) / plain:.1f}"
        )
    _follow()


if __name__ == "__main__":
    main()
