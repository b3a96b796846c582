"""The study file, read into plain values. See docs/study.md."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import is_number
from fxpod.errors import InputError, printable, unknown
from fxpod.study.columns import TableOptions
from fxpod.study.expressions import Expression

MOST_BYTES = 10_000_000

_SECTIONS = ("mesh", "equation", "boundary", "sensors", "sources", "model")
_FIELDS = ("a", "c", "capacity", "ambient", "initial")
_COLUMN_KEYS = tuple(field.name for field in fields(TableOptions))
_KEYS = {
    "mesh": ("file", "size", "box", "cells"),
    "equation": ("T", "dt", *_FIELDS, "degree", "petsc_options"),
    "sensors": ("file", "grid", "times", *_COLUMN_KEYS),
    "model": ("basis", "tol", "modes", "penalty", "length", "difference_quotients"),
}
_CONDITIONS = ("value", "flux", "transfer")


@dataclass(frozen=True)
class Study:
    """A study's sections. Paths are joined to the study's folder, and expressions are parsed.

    `sources` stays as written, since some shapes need the mesh's extent.
    """

    path: Path
    mesh: dict[str, Any]
    equation: dict[str, Any]
    boundary: list[dict[str, Any]] | None
    sensors: dict[str, Any]
    columns: TableOptions
    sources: dict[str, Any]
    model: dict[str, Any]

    @property
    def inputs(self) -> list[Path]:
        """Every file that the study reads."""
        named = [section["file"] for section in (self.mesh, self.sensors) if "file" in section]
        named += [path.with_suffix(".h5") for path in named if path.suffix == ".xdmf"]
        images = [entry.get("image") for entry in self.sources.values() if isinstance(entry, dict)]
        return [self.path, *named, *(self.path.parent / str(name) for name in images if name)]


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


def read_study(path: Path) -> Study:
    with within(path):
        document = require_keys(_parse(path), _SECTIONS)
        sections = {}
        for name, known in _KEYS.items():
            with within(f"[{name}]"):
                sections[name] = require_keys(document.get(name, {}), known)
                _CHECKS.get(name, lambda *_: None)(sections[name], path.parent)
        sensors = sections["sensors"]
        columns = TableOptions(**{key: sensors.pop(key) for key in _COLUMN_KEYS if key in sensors})
        sources = document.get("sources", {})
        if not isinstance(sources, dict):
            raise InputError("[sources] must be one table, with a line name = … per source")
        boundary = _boundary(document["boundary"]) if "boundary" in document else None
    return Study(path, boundary=boundary, columns=columns, sources=sources, **sections)


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the study: {error.strerror}") from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"a study has at most {MOST_BYTES:,} bytes")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text; save the study as UTF-8") from None
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {printable(error, 200)}") from None


def _file(section: dict[str, Any], folder: Path) -> None:
    name = section["file"]
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"file must be a path in quotes, not {printable(repr(name))}")
    section["file"] = folder / Path(name).expanduser()


def _mesh(section: dict[str, Any], folder: Path) -> None:
    kind = require_one_of(section, ("file", "box"))
    if kind == "file":
        _file(section, folder)
    if (kind == "box") != ("cells" in section) or (kind == "box" and "size" in section):
        raise InputError("file goes with an optional size, and box goes with cells")


def _equation(section: dict[str, Any], _: Path) -> None:
    for key in section.keys() & _FIELDS:
        with within(key):
            section[key] = field(section[key])
    for key in ("T", "dt"):
        if isinstance(section.get(key), str):
            with within(key):
                section[key] = constant(section[key])


def _sensors(section: dict[str, Any], folder: Path) -> None:
    if require_one_of(section, ("file", "grid")) == "file":
        _file(section, folder)
    for key in section.keys() & _COLUMN_KEYS:
        value = section[key]
        if "grid" in section:
            raise InputError(f"{key} describes a file, so it does not go with grid")
        if key == "extent":
            if not isinstance(value, list) or len(value) != 4 or not all(map(is_number, value)):
                raise InputError("extent is [xmin, xmax, ymin, ymax]")
            section[key] = tuple(map(float, value))
        elif type(value) in (str, int):
            section[key] = str(value)
        else:
            raise InputError(f"{key} must be a name or a number, not {printable(repr(value))}")


_CHECKS = {"mesh": _mesh, "equation": _equation, "sensors": _sensors}


def _boundary(entries: Any) -> list[dict[str, Any]]:
    conditions = []
    for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
        with within(f"[[boundary]] {number}"):
            condition = require_keys(entry, ("where", *_CONDITIONS, "ambient"))
            kind = require_one_of(condition, _CONDITIONS)
            if type(condition.get("where")) not in (str, int):
                raise InputError('give where: "all", a name, a tag or an expression')
            if "ambient" in condition and kind != "transfer":
                raise InputError("ambient goes with transfer")
            for key in condition.keys() - {"where"}:
                with within(key):
                    condition[key] = field(condition[key])
        conditions.append(condition)
    return conditions


def field(value: Any) -> Any:
    """A number, an expression, a matrix, or a table from region to number."""
    if isinstance(value, str):
        return Expression(value)
    if is_number(value) or isinstance(value, list | dict):
        return value
    raise InputError(f"expected a number, an expression or a table, not {printable(repr(value))}")


def constant(text: str) -> float:
    """The value of an expression with no x, y or z, such as "1/32"."""
    if text.strip().lower() == "inf":
        return float("inf")
    first, second = Expression(text)(np.array([[0.3, 0.7], [0.4, 0.9], [0.1, 0.6]]))
    if first != second:
        raise InputError(f"'{printable(text)}' must be a constant")
    return float(first)
