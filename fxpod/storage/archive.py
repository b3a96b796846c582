"""Reading the arrays of an .npz file without trusting it."""

import io
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from fxpod.errors import InputError, printable

# Model files are not compressed. This leaves room for one that a user has zipped again.
_MOST_INFLATION = 30
_BYTES_AT_ONCE = 2**24
# Windows cannot read at a position, nor replace or delete an open file.
_STAYS_OPEN = hasattr(os, "pread")
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


class _Positioned(io.FileIO):
    """A file that keeps its position to itself. Forked processes would share that of the system."""

    _position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        starts = (0, self._position, os.fstat(self.fileno()).st_size)
        self._position = starts[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int | None = -1, /) -> bytes:
        left = max(os.fstat(self.fileno()).st_size - self._position, 0)
        found = os.pread(
            self.fileno(), left if size is None or size < 0 else min(size, left), self._position
        )
        self._position += len(found)
        return found

    def __del__(self) -> None:
        self.close()


class Archive:
    """An open model file, for any threads and forked processes.

    It stays readable if the file is later replaced or deleted. On Windows it is read at once.
    """

    def __init__(self, path: Path) -> None:
        self.name = printable(path, 300)
        try:
            self._size = path.stat().st_size
            with path.open("rb") as stream:
                start = stream.read(4)
                source = _Positioned(path) if _STAYS_OPEN else io.BytesIO(start + stream.read())
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        if start != b"PK\x03\x04":
            raise InputError(f"{self.name} is not an fxpod model file")
        with self.guarded():
            self._zip = zipfile.ZipFile(source)

    def __contains__(self, key: str) -> bool:
        return f"{key}.npy" in self._zip.namelist()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Report whatever goes wrong in the block as damage to the file."""
        try:
            yield
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(
                f"{self.name} is truncated or corrupted ({printable(error, 120)}); "
                "copy or build it again"
            ) from None

    def shape(self, key: str, kinds: str) -> tuple[int, ...]:
        with self._opened(key, kinds) as (_, shape, _, _):
            return shape

    def array(self, key: str, kinds: str) -> Any:
        """A whole array, whose dtype must be of one of NumPy's `kinds`."""
        with self._opened(key, kinds) as (stream, shape, dtype, by_column):
            flat = _read(stream, math.prod(shape), dtype)
            return np.asarray(flat.reshape(shape, order="F" if by_column else "C"), order="C")

    def rows(self, key: str, step: int) -> Iterator[Any]:
        """A matrix of floats, `step` rows at a time."""
        with self._opened(key, "f") as (stream, (count, width), dtype, by_column):
            if by_column:
                yield self.array(key, "f")
                return
            for start in range(0, count, step):
                yield _read(stream, min(step, count - start) * width, dtype).reshape(-1, width)

    @contextmanager
    def _opened(self, key: str, kinds: str) -> Iterator[tuple[IO[bytes], tuple, Any, bool]]:
        with self.guarded():
            if key not in self:
                raise ValueError(f"it has no '{key}'")
            entry = self._zip.getinfo(f"{key}.npy")
            is_stored = entry.compress_type == zipfile.ZIP_STORED
            if not is_stored and entry.compress_type != zipfile.ZIP_DEFLATED:
                raise ValueError(f"'{key}' has an unknown compression")
            if entry.file_size > (1 if is_stored else _MOST_INFLATION) * self._size:
                raise ValueError(f"'{key}' claims {entry.file_size:,} bytes, far beyond the file")
            with self._zip.open(entry) as stream:
                if np.lib.format.read_magic(stream) != (1, 0):
                    raise ValueError(f"'{key}' has an unknown layout")
                shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
                if dtype.kind not in kinds or (dtype.kind == "f" and dtype.itemsize != 8):
                    raise ValueError(f"'{key}' holds {dtype}")
                size = math.prod(shape) * dtype.itemsize
                if size != entry.file_size - stream.tell() or min(shape, default=0) < 0:
                    raise ValueError(f"the shape of '{key}' does not fit its size")
                yield stream, shape, dtype, by_column


def _read(stream: IO[bytes], count: int, dtype: Any) -> Any:
    raw = np.empty(count * dtype.itemsize, dtype=np.uint8)
    for start in range(0, len(raw), _BYTES_AT_ONCE):
        part = raw[start : start + _BYTES_AT_ONCE]
        part[:] = np.frombuffer(stream.read(len(part)), np.uint8, len(part))
    values = raw.view(dtype).astype(dtype.newbyteorder("="), copy=False)
    if dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError("it holds numbers that are not finite")
    return values
