"""The pieces of which an equation is a sum."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.parallel.blocks import Matrix
from fxpod.study.symbols import Symbols, product_at


class Term(NamedTuple):
    """A `Matrix` or a vector, whose coefficient is the product of `symbols`."""

    name: str
    symbols: Symbols
    value: Any


def gathered(terms: Iterable[Term]) -> list[Term]:
    """One term for each coefficient."""
    found: dict[frozenset, Term] = {}
    for term in terms:
        key = frozenset((symbol, term.symbols.count(symbol)) for symbol in term.symbols)
        if key in found:
            name, _, value = found[key]
            value = value.plus(1.0, term.value) if isinstance(value, Matrix) else value + term.value
            term = Term(f"{name} + {term.name}", term.symbols, value)
        found[key] = term
    return list(found.values())


def matrix_at(terms: list[Term], values: Mapping[str, float]) -> Matrix:
    """The sum of matrices for these values of the symbols. Collective."""
    first, *others = terms
    whole = first.value.scaled(product_at(first.symbols, values)) if first.symbols else first.value
    for term in others:
        whole = whole.plus(product_at(term.symbols, values), term.value)
    return whole


def vector_at(terms: list[Term], values: Mapping[str, float], size: int) -> Array:
    return sum((product_at(term.symbols, values) * term.value for term in terms), np.zeros(size))
