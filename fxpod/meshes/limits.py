"""The largest mesh that fxpod will make."""

from fxpod.errors import InputError

MAX_CELLS = 100_000_000


def check_cell_count(count: float, remedy: str) -> None:
    """Refuse a mesh of more than `MAX_CELLS` cells, and say what to change."""
    if count > MAX_CELLS:
        raise InputError(
            f"the mesh would have about {min(count, 1e300):.2g} cells, "
            f"above the limit of {MAX_CELLS:,}; {remedy}"
        )
