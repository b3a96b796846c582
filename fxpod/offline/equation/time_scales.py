"""The times at which a varying model is built and checked: all in which anything happens."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InversionWarning
from fxpod.fem.flow.inflow import flow_times_volume
from fxpod.forward.system import System
from fxpod.forward.trial import TooSharpError
from fxpod.parallel.blocks import total

# Each time scale is sampled in so many even steps, and is so many times the one before.
STEPS, _RATIO = 16, 4
# So many scales make a window, which shares one factorisation.
_SCALES = 3
_WIDTH = _RATIO**_SCALES
_MOST_WINDOWS = 5
_TERMS_PER_STEP, _MOST_REFINEMENT = 3, 16


class Progress(NamedTuple):
    """What a window says of those beyond it: whether they would show nothing new."""

    settled: bool
    quiet: bool


def typical_time(system: System) -> float:
    """The time of diffusion along the domain, from Rayleigh quotients. Collective.

    A flow that passes through the domain sooner gives its own time.
    """
    space = system.space
    x = space.points[: space.gdim, : space.owned]
    x = x - total(system.comm, x @ system.node_volumes)[:, None] / system.volume
    masses, stiffnesses = total(
        system.comm,
        [np.einsum("ij,ij->i", x, each(x)) for each in (system.storage, system.diffusion)],
    )
    long = masses > 1e-12 * masses.max()
    masses, stiffnesses = masses[long], np.abs(stiffnesses[long])
    diffusion_time = float((masses / np.maximum(stiffnesses, 1e-100 * masses)).max())
    if not system.equation.transport:
        return diffusion_time
    carried = flow_times_volume(space, system.equation.transport.velocities(system.values))
    stored = float(total(system.comm, system.storage(np.ones((1, space.owned))).sum()))
    length = float(np.linalg.norm(np.subtract(*space.bounds)))
    return min(diffusion_time, length * stored / max(carried, 1e-300))


def window(end: float) -> Array:
    """The times of the window that ends here, one row per scale."""
    scales = end / float(_RATIO) ** np.arange(_SCALES)[::-1]
    return np.outer(scales, np.arange(1, STEPS + 1) / STEPS)


def refined(times: Array, terms: int) -> Array:
    """A flow's window with enough steps for its fronts, which the number of terms betrays."""
    steps = STEPS * int(np.clip(round(terms / _TERMS_PER_STEP / STEPS), 1, _MOST_REFINEMENT))
    return np.outer(times[:, -1], np.arange(1, steps + 1) / steps)


def explore(system: System, visit: Callable[[Array], Progress]) -> None:
    """Visit windows from the typical time on, both ways, until nothing changes. Collective."""
    # A window's last scale is then 16 typical times, and its first scale is one.
    end = typical_time(system) * _WIDTH / _RATIO
    storage, diffusion, stiffness = (
        np.abs(each.diagonal()) for each in (system.storage, system.diffusion, system.stiffness)
    )
    quickest = 1 / max(
        system.comm.allgather(np.max(np.maximum(diffusion, stiffness) / storage, initial=0))
    )
    first = progress = visit(window(end))
    for number in range(1, _MOST_WINDOWS):
        if progress.settled:
            break
        try:
            progress = visit(window(end * _WIDTH**number))
        except TooSharpError:
            reached = end * _WIDTH ** (number - 1)
            message = f"the flow has not settled by t = {reached:.3g}, and could not be followed "
            warnings.warn(message + "further; trust no longer log", InversionWarning, stacklevel=2)
            break
    progress = first
    for number in range(1, _MOST_WINDOWS):
        # A flow carries an early error to the sensors, however quiet they are at the time.
        if (progress.quiet and not system.has_flow) or end / _WIDTH**number < quickest:
            break
        progress = visit(window(end / _WIDTH**number))
