"""Printing: once, however many ranks there are."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from fxpod.errors import InversionWarning
from fxpod.reports.console import legible

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_LAUNCHERS = ("mpirun", "mpiexec", "prte", "orterun")
_SECONDS_PER_LINE = 3
_ERASE_LINE = "\r\033[K"

_warned: set[str] = set()


def launched_rank() -> int | None:
    """This process's rank under mpirun, found without starting MPI."""
    values = (os.environ.get(name, "") for name in _RANK_VARIABLES)
    return next((int(value) for value in values if value.isdigit()), None)


def say(text: str) -> None:
    _print(text, sys.stdout)


def complain(text: str, any_rank: bool = False) -> None:
    _print(text, sys.stderr, any_rank)


def warn(warning: object) -> None:
    """Print a warning, unless this command has printed it already."""
    if str(warning) not in _warned:
        _warned.add(str(warning))
        complain(f"fxpod: warning: {warning}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show Python's warnings like our own, without a line of source code."""
    _warned.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", InversionWarning)
        warnings.showwarning = lambda message, *_, **__: warn(message)
        yield


def _print(text: str, stream: TextIO, any_rank: bool = False) -> None:
    mpi = sys.modules.get("mpi4py.MPI")
    if not any_rank and (mpi.COMM_WORLD.rank if mpi else launched_rank()):
        return
    _progress_line.erase()
    print(legible(text, stream), file=stream, flush=True)


class _ProgressLine(logging.Handler):
    """Shows the latest record on one line of standard error."""

    _is_shown, _last_line = False, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if launched_rank() is None:
            print(_ERASE_LINE + record.getMessage(), end="", file=sys.stderr, flush=True)
            self._is_shown = True
        elif record.created - self._last_line > _SECONDS_PER_LINE:
            # Some launchers pass on only whole lines.
            print(f"fxpod: {record.getMessage()}", file=sys.stderr, flush=True)
            self._last_line = record.created

    def erase(self) -> None:
        if self._is_shown:
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
        self._is_shown = False


_progress_line = _ProgressLine()


@contextmanager
def progress() -> Iterator[None]:
    """Show a build's progress, if someone is watching."""
    log = logging.getLogger("fxpod")
    level = log.level
    if sys.stderr.isatty() or _launcher_has_terminal():
        log.addHandler(_progress_line)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _progress_line.erase()
        log.removeHandler(_progress_line)
        log.setLevel(level)


def _launcher_has_terminal() -> bool:
    """mpirun hands its ranks pipes, so look at where its own standard error goes (on Linux)."""
    process = Path("/proc/self")
    with suppress(OSError):
        for _ in range(3 if launched_rank() == 0 else 0):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return str((process / "fd" / "2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False
