"""The times at which a varying model is built and checked: all in which anything happens."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.system import System
from fxpod.parallel.blocks import total

# Each time scale is sampled in so many even steps, and is so many times the one before.
STEPS, _RATIO = 16, 4
# So many scales make a window, which shares one factorisation.
_SCALES = 3
_WIDTH = _RATIO**_SCALES
_MOST_WINDOWS = 5


class Progress(NamedTuple):
    """What a window says of those beyond it: whether they would show nothing new."""

    settled: bool
    quiet: bool


def typical_time(system: System) -> float:
    """The time for u to even out along the domain, from Rayleigh quotients. Collective."""
    space = system.space
    x = space.points[: space.gdim, : space.owned]
    x = x - total(system.comm, x @ system.node_volumes)[:, None] / system.volume
    held, spread = total(
        system.comm,
        [np.einsum("ij,ij->i", x, each(x)) for each in (system.capacity, system.stiffness)],
    )
    long = held > 1e-12 * held.max()
    return float((held[long] / np.abs(spread[long])).max())


def window(end: float) -> Array:
    """The times of the window that ends here, one row per scale."""
    scales = end / float(_RATIO) ** np.arange(_SCALES)[::-1]
    return np.outer(scales, np.arange(1, STEPS + 1) / STEPS)


def explore(system: System, visit: Callable[[Array], Progress]) -> None:
    """Visit windows from the typical time on, both ways, until nothing changes. Collective."""
    # A window's last scale is then 16 typical times, and its first scale is one.
    end = typical_time(system) * _WIDTH / _RATIO
    diagonals = (each.petsc.getDiagonal().array for each in (system.capacity, system.stiffness))
    quickest = min(system.comm.allgather(np.min(np.divide(*diagonals), initial=np.inf)))
    first = progress = visit(window(end))
    for number in range(1, _MOST_WINDOWS):
        if progress.settled:
            break
        progress = visit(window(end * _WIDTH**number))
    progress = first
    for number in range(1, _MOST_WINDOWS):
        if progress.quiet or end / _WIDTH**number < quickest:
            break
        progress = visit(window(end / _WIDTH**number))
