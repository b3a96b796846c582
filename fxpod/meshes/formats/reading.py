"""What the readers share: text, warnings, and a file's own numbering."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fxpod.errors import InputError, listing, printable
from fxpod.meshes.raw import Numbers

MAX_DEPTH = 50
# Where a file counts within each of its parts, multiples of this keep the parts apart.
STRIDE = 2**32

ONE_PIECE = "it is only one piece of a mesh"


def axisymmetric(what: str) -> str:
    """The warning for a mesh that stands for a body of revolution."""
    return (
        f"it is axisymmetric ({what}), but a mesh is only the plane section. For the body of "
        "revolution, set axisymmetric in the problem; x is then the radius"
    )


def not_joined(names: Iterable[str]) -> list[str]:
    """The warning, if any, for the constraints and connectors of a file."""
    names = sorted(set(names))
    verb = "are" if names[1:] else "is"
    return [f"{listing(names)} {verb} not read: parts join only where they share nodes"] * bool(
        names
    )


def redefined(labels: ArrayLike, points: NDArray) -> list[str]:
    """The warning, if any, for a number that a file gives to nodes at several places."""
    moved = np.asarray(labels)[(points[numbering(labels, "node")(labels)] != points).any(axis=1)]
    return [
        f"it defines the node {n % STRIDE} at several places; the last counts" for n in moved[:1]
    ]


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


def deck_lines(path: Path, include: re.Pattern[str], *outer: Path) -> Iterator[tuple[str, str]]:
    """Each line's place and text. Lines that match `include` give way to the file they name.

    Solvers differ in whether that name counts from the main file or from the one that holds it.
    """
    if len(outer) > MAX_DEPTH:
        raise InputError(f"{printable(path.name)} includes itself")
    suffix = f" of {printable(path.name)}" if outer else ""
    text, start, resume = as_text(path.read_bytes()), 0, 0
    for number, line in enumerate(text.split("\n"), 1):
        place = f"line {number}{suffix}"
        if found := start >= resume and include.match(text, start):
            name = "".join(part.strip(" \t\"'") for part in found["name"].split("\n"))
            with at(place):
                target = _included(name.replace("\\", "/"), [path, *outer[:1]])
            yield from deck_lines(target, include, *outer, path)
            resume = found.end()
        elif start >= resume:
            yield place, line
        start += len(line) + 1


def _included(name: str, beside: list[Path]) -> Path:
    tried = [file.parent / name for file in beside]
    found = [file for file in tried if file.is_file()]
    if not found:
        raise InputError(f"there is no file {printable(tried[0], 400)}")
    if not found[0].samefile(found[-1]):
        raise InputError(
            f"it may mean {printable(found[0], 400)} or {printable(found[-1], 400)}; "
            "give the whole path"
        )
    return found[0]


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
