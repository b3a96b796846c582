"""Array types, and checks of the numbers that users pass."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable

Array = NDArray[np.float64]
Indices = NDArray[Any]
Mask = NDArray[np.bool_]


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_array(values: Any, name: str) -> Array:
    """`values` as real numbers, without a copy where possible. Masked entries become NaN."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    try:
        plain = _unmasked(values)
        if np.iscomplexobj(plain) or values is None:
            raise TypeError
        return np.asarray(plain, dtype=float)
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{name} must be real numbers, not {printable(repr(values))}") from None


def _unmasked(values: Any) -> Any:
    """NumPy drops the masks of the arrays in a sequence, so they are filled in first."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if isinstance(values, np.ndarray):
        return _unmasked(values.tolist()) if values.dtype == object and values.size else values
    is_sequence = isinstance(values, Sequence) and not isinstance(values, str | bytes | memoryview)
    if is_sequence and not {*map(type, values)} <= {float, int}:
        return [_unmasked(each) for each in values]
    return values


def finite_array(values: Any, name: str) -> Array:
    array = as_array(values, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {printable(array.tolist())}")
    return array


def positive(value: Any, name: str) -> float:
    if not is_number(value) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, not {printable(repr(value))}")
    return float(value)


def count(value: Any, name: str, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number above 0, not {printable(repr(value))}")
    if int(value) > most:
        raise InputError(f"{name} is {int(value):,}; the limit is {most:,}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is true or false, not {printable(repr(value))}")
    return bool(value)


def squared_norms(rows: Array) -> Array:
    """Of each row, by BLAS and with no temporary."""
    return (rows[:, None] @ rows[:, :, None]).reshape(-1)


def sparse_rows(values: Array, columns: Indices, width: int) -> Any:
    """The CSR matrix whose rows have the entries `values[..., :]` in `columns[..., :]`."""
    import scipy.sparse

    starts = np.arange(0, values.size + 1, values.shape[-1])
    entries = (values.ravel(), columns.ravel(), starts)
    return scipy.sparse.csr_array(entries, (len(starts) - 1, width))


def rows_per_piece(rows: int, columns: int) -> int:
    """How many rows of a large matrix to hold at once: a sixteenth, and at most 32 MB."""
    return max(1, min(-(-rows // 16), 2**22 // columns))


def format_point(point: Any, digits: int = 10) -> str:
    """Map coordinates keep their metres, however few the digits."""

    def shown(x: float) -> str:
        needed = len(f"{abs(x):.0f}") + 1 if 1e3 <= abs(x) < 1e9 else 0
        return f"{x:.{max(digits, needed)}g}"

    return "(" + ", ".join(map(shown, point)) + ")"
