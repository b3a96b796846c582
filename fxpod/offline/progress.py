"""Progress of a build, as log records. The command line shows them on a terminal."""

import logging

from mpi4py import MPI

_log = logging.getLogger("fxpod")


def report(comm: MPI.Comm, message: str) -> None:
    if comm.rank == 0:
        _log.info(message)
