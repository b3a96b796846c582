"""NumPy's .npy files: a matrix of numbers, or records with named fields."""

import io
import math
from tokenize import TokenError

import numpy as np

from fxpod.errors import printable
from fxpod.tables.formats.series import Series
from fxpod.tables.limits import check_shape
from fxpod.tables.table import TableError


def read_array(raw: bytes) -> Series:
    """The array's columns. Nothing is allocated on the word of the header alone."""
    stream = io.BytesIO(raw)
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, by_column, dtype = np.lib.format.read_array_header_2_0(stream)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError, OverflowError):
        raise TableError("the header of this .npy file is damaged") from None
    fields = [dtype[name] for name in dtype.names or ()]
    if not (not dtype.hasobject if fields else dtype.kind in "fiu"):
        raise TableError(f"the array holds {printable(dtype)}, not real numbers")
    if len(shape) not in ((1,) if fields else (1, 2)) or min(shape) < 1 or not dtype.itemsize:
        raise TableError(f"the array has the shape {printable(shape)}, not rows and columns")
    check_shape(shape[0], len(fields) or math.prod(shape[1:]))
    if math.prod(shape) * dtype.itemsize > len(raw) - stream.tell():
        raise TableError(f"the file is too short for its array of the shape {shape}")
    data = np.frombuffer(raw, dtype, math.prod(shape), stream.tell())
    if dtype.names:
        return [(name, data[name]) for name in dtype.names]
    matrix = data.reshape((shape[0], -1), order="F" if by_column else "C")
    return [("", cells) for cells in matrix.T]
