"""What the readers share: optional libraries, text, and a file's own numbering."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fxpod.errors import InputError, printable
from fxpod.meshes.raw import Numbers

MAX_DEPTH = 50
# Where a file counts within each of its parts, multiples of this keep the parts apart.
STRIDE = 2**32


def library(name: str) -> Any:
    """Import a package, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"reading it needs {name} ({error}): pip install {name}") from None


def as_text(data: bytes) -> str:
    """Text with plain line ends and a final one, whatever editor saved it."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a") + "\n"


def deck_lines(path: Path, include: re.Pattern[str], depth: int = 0) -> Iterator[tuple[str, str]]:
    """Each line's place and text. A line that matches `include` gives way to the file it names."""
    if depth > MAX_DEPTH:
        raise InputError(f"{printable(path.name)} includes itself")
    suffix = f" of {printable(path.name)}" if depth else ""
    for number, line in enumerate(as_text(path.read_bytes()).split("\n"), 1):
        place = f"line {number}{suffix}"
        if not (found := include.match(line)):
            yield place, line
            continue
        target = path.parent / found["name"].strip(" \t\"'").replace("\\", "/")
        if not target.is_file():
            raise InputError(f"{place}: there is no file {printable(target, 400)}")
        yield from deck_lines(target, include, depth + 1)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Give its place in the file to any fault in what the block parses."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except (ValueError, LookupError, OverflowError) as error:
        raise InputError(f"{place}: a value is missing or bad ({printable(error)})") from None


def numbering(labels: ArrayLike, kind: str) -> Callable[[ArrayLike], Numbers]:
    """A call that finds the rows of nodes or cells by the numbers that a file gives them."""
    order = np.argsort(labels, kind="stable")
    ordered = np.append(-STRIDE, np.asarray(labels, dtype=np.int64)[order])

    def rows_of(given: ArrayLike) -> Numbers:
        wanted = np.asarray(given, dtype=np.int64)
        places = np.searchsorted(ordered, wanted, side="right") - 1
        if len(missing := wanted[(ordered[places] != wanted) | (places < 1)]):
            raise InputError(
                f"it refers to the {kind} {missing[0] % STRIDE}, which it does not define"
            )
        return order[places - 1]

    return rows_of
