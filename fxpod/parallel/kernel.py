"""Compiling `kernel.c` on first use into the user's cache, and calling it."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np

# The kernel is compiled for each of these numbers of interleaved vectors.
WIDTHS = (4, 16)
_SOURCE = Path(__file__).with_name("kernel.c")
_FLAGS = ["-O3", "-fopenmp-simd", "-shared", "-fPIC"]
_CACHE_LINE = 64


def is_available(comm: MPI.Comm = MPI.COMM_SELF) -> bool:
    """Whether every rank has the kernel. Collective."""
    return comm.allreduce(all(map(_library, WIDTHS)), MPI.LAND)


def description() -> str:
    if is_available():
        return "fxpod's blocked kernel; PETSc's with petsc_options or a flow"
    return "PETSc's, as no C compiler (CC, or cc) could build fxpod's quicker kernel"


def call(width: int, name: str, *arguments: int | np.ndarray | None) -> None:
    """Arrays must be contiguous, and of the types that the C function declares."""
    converted = (
        ctypes.c_int64(each)
        if isinstance(each, int)
        else ctypes.c_void_p(None if each is None else each.ctypes.data)
        for each in arguments
    )
    getattr(_library(width), name)(*converted)


def groups(count: int) -> Iterator[tuple[slice, int]]:
    """The rows of a block that are interleaved together, and the width that holds them."""
    for start in range(0, count, WIDTHS[-1]):
        size = min(count - start, WIDTHS[-1])
        yield slice(start, start + size), min(width for width in WIDTHS if width >= size)


def vectors(rows: int, width: int, dtype: type) -> np.ndarray:
    """Interleaved vectors of zeros, whose rows do not straddle cache lines."""
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, width)


@cache
def _library(width: int) -> ctypes.CDLL | None:
    """None if it cannot be built. Each process acts alone, as ranks may differ in processor."""
    processor = _processor()
    compiler = shlex.split(os.environ.get("CC", "")) or [shutil.which("cc") or "gcc"]
    command = [*compiler, *_FLAGS, f"-DWIDTH={width}", *["-march=native"] * bool(processor)]
    facts = (_SOURCE.read_bytes(), command, platform.machine(), processor)
    name = f"kernel-{hashlib.sha256(repr(facts).encode()).hexdigest()[:20]}.so"
    with suppress(OSError, RuntimeError, subprocess.SubprocessError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fxpod"
        with suppress(OSError):
            return ctypes.CDLL(str(folder / name))
        folder.mkdir(parents=True, exist_ok=True)
        return _compiled(command, folder / name)
    # The cache may be read-only, or on a file system that runs no code.
    with suppress(OSError, subprocess.SubprocessError), tempfile.TemporaryDirectory() as spare:
        return _compiled(command, Path(spare) / name)
    return None


def _compiled(command: list[str], path: Path) -> ctypes.CDLL:
    """The file appears whole or not at all, so processes that race do no harm."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        subprocess.run([*command, _SOURCE, "-o", draft], check=True, capture_output=True)
        library = ctypes.CDLL(str(draft))
        draft.replace(path)
    return library


def _processor() -> str:
    """The instruction sets of this processor. Where they are unknown, the code is portable."""
    with suppress(OSError):
        found = re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M)
        return found[0] if found else ""
    return ""
