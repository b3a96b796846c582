"""Writing files so that a failure loses nothing."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fxpod.errors import InputError, printable


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` only once it is complete."""
    with _explained(path):
        target = _regular(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = _temporary_in(target.parent)
        try:
            with temporary.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def require_writable(path: Path) -> None:
    """Refuse, without leaving a trace, a file that `atomically` could not write."""
    with _explained(path):
        existing = next(folder for folder in _regular(path).parents if folder.exists())
        probe = _temporary_in(existing)
        probe.touch()
        probe.unlink()


def require_not_input(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    given = [path for path in inputs if path.exists()]
    for output in outputs:
        if output.exists() and any(output.samefile(path) for path in given):
            raise InputError(f"{printable(output, 300)} is an input too; choose another output")


def _regular(path: Path) -> Path:
    target = path.resolve()
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {printable(path, 300)}: it is {kind}")
    return target


def _temporary_in(folder: Path) -> Path:
    return folder / f".fxpod-{uuid.uuid4().hex}.partial"


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {printable(path, 300)}: {error.strerror or error}"
        ) from None
