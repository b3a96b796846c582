"""Keeping the ranks together when only some of them fail."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from fxpod.errors import InputError, SolverError, printable

Value = TypeVar("Value")


@contextmanager
def together(comm: MPI.Comm, doing: str) -> Iterator[None]:
    """Turn an exception on any rank into the same `InputError` on all. Collective.

    The block itself must not communicate, as a rank that fails leaves it early.

    Args:
        comm: The ranks that enter the block.
        doing: Starts the message of an exception that is not an `InputError` already.
    """
    cause, message, is_solver = None, None, False
    try:
        yield
    except InputError as error:
        cause, message, is_solver = error.__cause__, str(error), isinstance(error, SolverError)
    except Exception as error:
        cause, message = error, f"{doing}: {type(error).__name__}: {printable(error, 400)}"
    for reported, from_solver in comm.allgather((message, is_solver)):
        if reported is not None:
            raise (SolverError if from_solver else InputError)(reported) from cause


def on_root(comm: MPI.Comm, doing: str, work: Callable[[], Value]) -> Value:
    """Run `work` on rank 0 and give its result, or its error, to all. Collective."""
    with together(comm, doing):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]
