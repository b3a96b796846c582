"""Reading arrays with the HDF5 library that DOLFINx has loaded, since h5py is often absent.

DOLFINx's own reader will not do: it cannot read meshio's cell data, and some of its builds
cannot inflate the arrays that meshio compresses.
"""

import ctypes
import itertools
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int64, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fxpod.errors import InputError, printable

Handle = c_int64  # hid_t
DEFAULT = Handle(0)
DEFLATE = 1
MAX_RANK = 32


def read_array(file: Path, name: str, size: int) -> NDArray[np.float64]:
    """The values of an array, flattened.

    Args:
        file: The HDF5 file.
        name: The array's path in it.
        size: The number of values that it must have.
    """
    if not file.is_file():
        raise InputError(f"its data file {printable(file, 400)} is missing")
    try:
        with _silence(), ExitStack() as stack:
            source = _open(stack, "H5Fopen", "H5Fclose", os.fsencode(file), 0, DEFAULT)
            data = _open(stack, "H5Dopen2", "H5Dclose", source, name.encode(), DEFAULT)
            return _values(stack, data, size).ravel()
    except (OSError, zlib.error) as error:
        raise InputError(
            f"cannot read {printable(name)} in {printable(file.name)}, "
            f"which may be damaged or belong to another mesh ({error})"
        ) from None


@cache
def _library() -> ctypes.CDLL:
    # A symbol is looked up in the libraries that this one links to as well.
    return ctypes.CDLL(dolfinx.cpp.__file__)


def _call(name: str, *arguments: Any, returns: Any = ctypes.c_int) -> int:
    function = _library()[name]
    function.restype = returns
    result = function(*arguments)
    if result < 0:
        raise OSError(f"{name} failed")
    return result


def _open(stack: ExitStack, opener: str, closer: str, *arguments: Any) -> Handle:
    handle = Handle(_call(opener, *arguments, returns=Handle))
    stack.callback(_call, closer, handle)
    return handle


@contextmanager
def _silence() -> Iterator[None]:
    """HDF5 prints pages about each error unless told not to."""
    printer, context = c_void_p(), c_void_p()
    _call("H5open")
    _call("H5Eget_auto2", DEFAULT, byref(printer), byref(context))
    _call("H5Eset_auto2", DEFAULT, None, None)
    try:
        yield
    finally:
        _call("H5Eset_auto2", DEFAULT, printer, context)


def _values(stack: ExitStack, data: Handle, size: int) -> NDArray[np.float64]:
    extents = (c_uint64 * MAX_RANK)()
    space = _open(stack, "H5Dget_space", "H5Sclose", data)
    shape = extents[: _call("H5Sget_simple_extent_dims", space, extents, None)]
    if np.prod(shape, dtype=object) != size:
        raise OSError(f"its shape is {shape}, but the XDMF file expects {size} values")
    values = np.empty(shape)
    double = Handle.in_dll(_library(), "H5T_NATIVE_DOUBLE_g")
    layout = _open(stack, "H5Dget_create_plist", "H5Pclose", data)
    filters = [
        _call("H5Pget_filter2", layout, k, None, None, None, c_size_t(0), None, None)
        for k in range(_call("H5Pget_nfilters", layout))
    ]
    if filters != [DEFLATE] or _call("H5Zfilter_avail", DEFLATE):
        _call("H5Dread", data, double, DEFAULT, DEFAULT, DEFAULT, c_void_p(values.ctypes.data))
        return values

    stored = _open(stack, "H5Dget_type", "H5Tclose", data)
    width = _call("H5Tget_size", stored, returns=c_size_t)
    chunk = extents[: _call("H5Pget_chunk", layout, MAX_RANK, extents)]
    count = int(np.prod(chunk))
    for start in itertools.product(*map(range, [0] * len(shape), shape, chunk)):
        raw = _inflated_chunk(data, start, count * width)
        buffer = ctypes.create_string_buffer(raw, count * max(width, 8))
        _call("H5Tconvert", stored, double, c_size_t(count), buffer, None, DEFAULT)
        block = np.frombuffer(buffer.raw, count=count).reshape(chunk)
        target = values[tuple(slice(a, a + n) for a, n in zip(start, chunk, strict=True))]
        target[...] = block[tuple(map(slice, target.shape))]
    return values


def _inflated_chunk(data: Handle, start: tuple[int, ...], length: int) -> bytes:
    offset, stored, skipped = (c_uint64 * len(start))(*start), c_uint64(), c_uint32()
    _call("H5Dget_chunk_storage_size", data, offset, byref(stored))
    buffer = ctypes.create_string_buffer(stored.value)
    reader = "H5Dread_chunk" if hasattr(_library(), "H5Dread_chunk") else "H5Dread_chunk1"
    _call(reader, data, DEFAULT, offset, byref(skipped), buffer)
    raw = buffer.raw if skipped.value else zlib.decompressobj().decompress(buffer.raw, length + 1)
    if len(raw) != length:
        raise OSError("a chunk has the wrong length")
    return raw
