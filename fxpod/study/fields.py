"""What a study writes for a field: a number, an expression, a table, a list or a file."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import as_array, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.study.columns import LAYOUT_KEYS
from fxpod.study.expressions import Expression
from fxpod.study.keys import path_of, require_keys, within
from fxpod.study.symbols import Law, Sum, Symbol, parts_of

_FILE_KEYS = (
    "file",
    "factor",
    "value",
    "extent",
    "origin",
    "scale",
    "method",
    "outside",
    "missing",
    "x",
    "y",
    "z",
    "encoding",
    "decimal",
    "sheet",
    *LAYOUT_KEYS,
)
# An expression in u becomes a law with so many points across the span.
_LAW_POINTS = 513


@dataclass
class FieldReader:
    """Turns a study's values into fields.

    Attributes:
        read_field: Opens a field's file.
        mesh: The [mesh] section, whose `scale` also holds for a field in the mesh's own file.
        read_law: Opens a law's file, and gives its rows of u and the value.
        span: That of [model].
        files: Those that have been read.
    """

    folder: Path
    symbols: Mapping[str, Symbol]
    read_field: Callable[..., Any]
    mesh: Mapping[str, Any]
    read_law: Callable[[Path], Any] | None = None
    span: Any = None
    files: list[Path] = field(default_factory=list)
    used: set[str] = field(default_factory=set)

    def __call__(self, value: Any) -> Any:
        if isinstance(value, str):
            return self.expression(value)
        if isinstance(value, dict) and isinstance(value.get("file"), str):
            return self._file(require_keys(value, _FILE_KEYS))
        if isinstance(value, dict) and _is_law(value.get("law")):
            return self._law(**require_keys(value, ("law", "factor")))
        if isinstance(value, dict):
            with within("a table's entries must be real numbers or expressions"):
                return {key: self.entry(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [self.entry(entry) for entry in value]
        if is_number(value):
            return value
        raise InputError(
            f"expected a number, an expression or a table, not {printable(repr(value))}"
        )

    def entry(self, value: Any) -> Any:
        """As a field, but an expression with no x, y or z becomes its number."""
        found = self(value)
        return _folded(found) if isinstance(found, Expression) else found

    def expression(self, text: str, numbers: Mapping[str, float] | None = None) -> Any:
        """An `Expression`, or a `Sum` of those if the text has parameters, signals or u."""
        numbers = numbers or {}
        symbols = {name: each for name, each in self.symbols.items() if name not in numbers}
        of_u = {"u"} - {*symbols, *numbers}
        whole = Expression(text, dict.fromkeys([*symbols, *of_u], 1.0) | dict(numbers))

        def holds_symbols(node: ast.expr) -> bool:
            return bool(_names(node) & {*symbols, *of_u})

        def linear(node: ast.expr) -> Any:
            if not holds_symbols(node):
                return Sum(parts_of(_folded(Expression(ast.unparse(node), numbers))))
            if not _names(node) & {*symbols, "x", "y", "z"}:
                return self._tabulated(node, numbers)
            match node:
                case ast.Name(name):
                    self.used.add(name)
                    return symbols[name]
                case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                    return linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
                case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                    return linear(left) + linear(right) * (-1 if isinstance(sign, ast.Sub) else 1)
                case ast.BinOp(left, ast.Mult(), right):
                    return linear(left) * linear(right)
                case ast.BinOp(left, ast.Div(), right) if not holds_symbols(right):
                    return linear(left) * linear(ast.BinOp(ast.Constant(1), ast.Div(), right))
                case ast.IfExp(test, yes, no) | ast.Call(ast.Name("where"), [test, yes, no]) if (
                    not holds_symbols(test)
                ):
                    false = ast.UnaryOp(ast.Not(), test)
                    return linear(ast.UnaryOp(ast.Not(), false)) * linear(yes) + linear(
                        false
                    ) * linear(no)
            if _names(node) & of_u:
                raise InputError(
                    f"in '{printable(text)}', write the function of u as a factor of its own"
                )
            raise InputError(
                f"'{printable(text)}' must be linear in {listing(sorted(symbols))}, "
                f"and '{printable(ast.unparse(node))}' is not; give that a name of its own"
            )

        try:
            return linear(whole.tree) if holds_symbols(whole.tree) else whole
        except RecursionError:
            raise InputError(f"'{printable(text)}' is nested too deeply to hold symbols") from None

    def _law(self, law: Any, factor: Any = None) -> Any:
        if isinstance(law, str) and self.read_law:
            self.files.append(path_of(law, self.folder))
            law = self.read_law(self.files[-1])
        rows = as_array(law, "law")
        if rows.ndim != 2 or rows.shape[1] != 2:
            raise InputError("a law has rows of u and the value, such as [[20, 54], [800, 27.3]]")
        return Law(*rows.T) if factor is None else Law(*rows.T) * self.entry(factor)

    def _tabulated(self, node: ast.expr, numbers: Mapping[str, float]) -> Law:
        if self.span is None:
            raise InputError("an expression in u needs the range of u: give span in [model]")
        u, text = np.linspace(*checked_span(self.span), _LAW_POINTS), ast.unparse(node)
        with within(f"'{printable(text)}'"):
            return Law(u, Expression(re.sub(r"\bu\b", "x", text), numbers)(u[None]))

    def _file(self, keys: dict[str, Any]) -> Any:
        path, factor = path_of(keys.pop("file"), self.folder), keys.pop("factor", None)
        self.files.append(path)
        if path == self.mesh.get("file"):
            keys.setdefault("scale", self.mesh.get("scale"))
        found = self.read_field(path, **keys)
        return found if factor is None else Sum(parts_of(self.entry(factor))) * found


def constant(text: str) -> float:
    """The value of an expression with no x, y or z, such as "1/32"."""
    if text.strip().lower() == "inf":
        return float("inf")
    value = _folded(Expression(text))
    if isinstance(value, Expression):
        raise InputError(f"'{printable(text)}' must be a constant")
    return value


def checked_span(span: Any) -> tuple[float, float]:
    ends = as_array(span, "span")
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(
            f"span is the lowest and the highest u, such as (20, 900), not {printable(repr(span))}"
        )
    return float(ends[0]), float(ends[1])


def _is_law(entry: Any) -> bool:
    """A region may itself be named "law", and have a number or an expression."""
    return isinstance(entry, list) or bool(re.search(r"\.[A-Za-z]{3,}$", str(entry)))


def _names(node: ast.expr) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def _folded(expression: Expression) -> Expression | float:
    if _names(expression.tree) & {"x", "y", "z"}:
        return expression
    return float(expression(np.zeros((3, 1)))[0])
