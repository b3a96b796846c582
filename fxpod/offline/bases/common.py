"""What each basis is given and hands back, and the steps that they share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.fem.places import Places
from fxpod.fem.space import Space
from fxpod.forward.observation import Observation, Schedule
from fxpod.forward.sources import Source
from fxpod.forward.system import System
from fxpod.offline.progress import report
from fxpod.offline.settings import Settings
from fxpod.offline.training import BATCH, load_batches
from fxpod.parallel.blocks import Matrix, inner, total
from fxpod.reduced.model.build_errors import ModelErrors
from fxpod.reduced.model.data import Reduction
from fxpod.reduced.model.galerkin import Galerkin
from fxpod.reduced.model.reciprocity import PointResponses


@dataclass
class Job:
    """What a basis is built from."""

    system: System
    schedule: Schedule
    dt: float | None
    sources: dict[str, Source]
    settings: Settings
    probes: Places | None = None

    def reader(self, space: Space) -> Callable[[Array], Array]:
        """From a block of any space to the values at the sensors' places, and then the probes'."""
        is_own = space is self.system.space
        parts = [self.schedule.sensors if is_own else self.schedule.places.sensors(space)]
        parts += [self.probes.sensors(space)] if self.probes else []
        return lambda block: np.hstack([part.read(block) for part in parts])

    @cached_property
    def read(self) -> Callable[[Array], Array]:
        return self.reader(self.system.space)

    @cached_property
    def observation(self) -> Observation:
        return Observation(self.system, self.schedule, self.dt)

    def loads(self) -> Iterator[Array]:
        return load_batches(self.system, self.sources)


class Basis(NamedTuple):
    """The distributed modes, one per row, and the dense matrices that go with them."""

    modes: Array
    reduction: Reduction
    offset: Array
    errors: ModelErrors | None = None
    training: Array | None = None
    galerkin: Galerkin | None = None
    points: tuple[PointResponses, Array] | None = None


def gram(system: System, modes: Array, product: Matrix) -> Array:
    """modes · product · modesᵀ, for a symmetric product. Collective."""
    lower = np.zeros((len(modes),) * 2)
    for start in range(0, len(modes), BATCH):
        end = start + BATCH
        lower[start:end, :end] = inner(system.comm, product(modes[start:end]), modes[:end])
    return np.tril(lower) + np.tril(lower, -1).T


def integrals(system: System, modes: Array, mass: Matrix | None = None) -> Array:
    volumes = system.node_volumes if mass is None else mass(np.ones((1, system.space.owned)))[0]
    return total(system.comm, modes @ volumes)


def in_batches(system: System, task: str, action: Callable[[Array], Array], rows: Array) -> Array:
    """`action` on a few rows at a time, which bounds its temporaries and shows progress."""
    result = None
    for start in range(0, len(rows), BATCH):
        report(system.comm, f"{task}: {start} of {len(rows)}")
        part = action(rows[start : start + BATCH])
        if result is None:
            result = np.empty((len(rows), part.shape[1]))
        result[start : start + BATCH] = part
    assert result is not None
    return result
