"""Keeping the ranks together when only some of them fail."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from fxpod.errors import InputError, printable

Value = TypeVar("Value")


@contextmanager
def together(comm: MPI.Comm, doing: str) -> Iterator[None]:
    """Turn an exception on any rank into the same `InputError` on all. Collective.

    The block itself must not communicate, as a rank that fails leaves it early.

    Args:
        comm: The ranks that enter the block.
        doing: Starts the message of an exception that is not an `InputError` already.
    """
    cause, message = None, None
    try:
        yield
    except InputError as error:
        cause, message = error.__cause__, str(error)
    except Exception as error:
        cause, message = error, f"{doing}: {type(error).__name__}: {printable(error, 400)}"
    for reported in comm.allgather(message):
        if reported is not None:
            raise InputError(reported) from cause


def on_root(comm: MPI.Comm, doing: str, work: Callable[[], Value]) -> Value:
    """Run `work` on rank 0 and give its result, or its error, to all. Collective."""
    with together(comm, doing):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]
