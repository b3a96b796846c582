"""Moving, finding and sorting rows of arrays that no rank holds whole. All of it is collective."""

from typing import Any

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Indices

# Each rank offers this many rows from which to choose the cuts of a sort.
_SAMPLES = 256


def exchange(comm: MPI.Comm, ranks: Indices, *arrays: Any) -> list[Any]:
    """Send each row to its rank. Rows arrive in the order of their senders, and in their own."""
    order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
    sent = np.bincount(ranks, minlength=comm.size)
    due = np.array(comm.alltoall(sent.tolist()))
    arrived = []
    for rows in arrays:
        arrived.append(np.empty((due.sum(), *rows.shape[1:]), rows.dtype))
        width = int(np.prod(rows.shape[1:]))
        comm.Alltoallv(
            [np.ascontiguousarray(rows[order]), sent * width], [arrived[-1], due * width]
        )
    return arrived


def fetch(comm: MPI.Comm, rows: Any, wanted: Indices) -> Any:
    """Some rows of the array that the ranks' `rows` make up in turn."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    is_mine = (wanted >= starts[comm.rank]) & (wanted < starts[comm.rank + 1])
    others, places = np.unique(wanted[~is_mine], return_inverse=True)
    holders = np.searchsorted(starts, others, side="right") - 1
    asked, askers = exchange(comm, holders, others, np.full(len(others), comm.rank, np.int32))
    found = np.empty((*wanted.shape, *rows.shape[1:]), rows.dtype)
    found[is_mine] = rows[wanted[is_mine] - starts[comm.rank]]
    found[~is_mine] = exchange(comm, askers, rows[asked - starts[comm.rank]])[0][places]
    return found


def sorted_places(comm: MPI.Comm, rows: Any) -> Indices:
    """Where each row would be if all were sorted, by their last column first: a sample sort."""
    order = np.lexsort(rows.T)
    places = np.empty(len(rows), dtype=np.int64)
    if comm.size == 1:
        places[order] = np.arange(len(rows))
        return places
    sample = np.concatenate(comm.allgather(rows[order[:: 1 + len(rows) // _SAMPLES]]))
    cuts = sample[np.lexsort(sample.T)][np.arange(1, comm.size) * len(sample) // comm.size]
    merged = np.lexsort(np.concatenate([cuts, rows[order]]).T)
    ranks = np.cumsum(merged < len(cuts))[merged >= len(cuts)]
    bucket, senders = exchange(comm, ranks, rows[order], np.full(len(rows), comm.rank, np.int32))
    found = np.argsort(np.lexsort(bucket.T)) + sum(comm.allgather(len(bucket))[: comm.rank])
    places[order] = exchange(comm, senders, found)[0]
    return places


def gather(comm: MPI.Comm, rows: Any) -> Any:
    """All ranks' rows on rank 0; none on the others."""
    rows = np.ascontiguousarray(rows)
    if comm.size == 1:
        return rows
    sizes = comm.allgather(rows.size)
    if comm.rank:
        comm.Gatherv(rows, None)
        return rows[:0]
    whole = np.empty(sum(sizes), rows.dtype)
    comm.Gatherv(rows, [whole, sizes])
    return whole.reshape(-1, *rows.shape[1:])
