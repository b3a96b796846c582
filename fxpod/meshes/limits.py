"""The largest mesh that fxpod will make."""

from mpi4py import MPI

from fxpod.errors import InputError
from fxpod.parallel.memory import require_memory

MAX_CELLS = 100_000_000
# A little under the measured peak of making a box, so that no mesh that fits is refused.
_BYTES_PER_CELL = 300


def check_cell_count(count: float, remedy: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Refuse a mesh of more than `MAX_CELLS` cells, or beyond the memory. Collective."""
    if count > MAX_CELLS:
        raise InputError(
            f"the mesh would have about {min(count, 1e300):.2g} cells, "
            f"above the limit of {MAX_CELLS:,}; {remedy}"
        )
    require_memory(comm, _BYTES_PER_CELL * count, f"a mesh of {count:,.0f} cells", remedy)
