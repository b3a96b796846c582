"""Checks of a study's tables and keys."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fxpod.errors import InputError, printable, unknown


@contextmanager
def within(place: object) -> Iterator[None]:
    """Start the message of an InputError with where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{printable(place, 300)}: {error}") from None


def require_keys(table: Any, known: Iterable[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"expected a table of keys, not {printable(repr(table))}")
    for key in table:
        if key not in known:
            raise InputError(unknown("key", key, known))
    return dict(table)


def require_one_of(table: Mapping[str, Any], choices: tuple[str, ...]) -> str:
    given = [key for key in choices if key in table]
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(choices)}")
    return given[0]


def path_of(name: Any, folder: Path) -> Path:
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"file must be a path in quotes, not {printable(repr(name))}")
    return folder / Path(name).expanduser()
