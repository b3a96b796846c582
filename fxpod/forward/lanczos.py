"""Any response to a block of loads from a few solves, by the block Lanczos process.

The operator Z = (C + γA)⁻¹C is symmetric in the product of C, and each response is a smooth
function of Z applied to (C + γA)⁻¹ load. The Krylov space of a few solves holds them all. It takes
a third of the solves of an `Evolution`, but keeps every block, and is not linear in the loads.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.forward.newton import Profiles
from fxpod.forward.system import System
from fxpod.parallel.blocks import agreed, inner, orthonormalise, subtract, total
from fxpod.reduced.model.propagator import rates_of

_MOST_STEPS = 200


class Ritz(NamedTuple):
    """Z's eigenpairs in the Krylov space, and each load's start along the eigenvectors."""

    values: Array
    vectors: Array
    starts: Array
    shift: float

    def factors(self, profiles: Profiles) -> Array:
        """What turns the starts into responses, as (profiles, eigenpairs)."""
        return profiles(rates_of(self.values, self.shift)) / self.values

    def coordinates(self, profiles: Profiles) -> Array:
        """The responses in the Krylov space's basis, as (profiles, loads, basis)."""
        return (self.factors(profiles)[:, None] * self.starts) @ self.vectors.T


class Goal:
    """Watches some responses from solve to solve.

    Args:
        together, last: The relative error allowed in all of them together, and in each load's last.
        groups: If given, the profiles are so many equal groups, and each load's error in every
            profile is held to `last`, relative to the last of its group.

    Attributes:
        excess: Their error over what is allowed.
    """

    def __init__(self, profiles: Profiles, together: float, last: float, groups: int = 0) -> None:
        self._profiles, self._together, self._last = profiles, together, last
        self._groups = groups
        self._previous: Array | None = None
        self._change = self.excess = 1 / min(together, last)

    def is_met(self, ritz: Ritz) -> bool:
        current = ritz.coordinates(self._profiles)
        previous, self._previous = self._previous, current
        if previous is None:
            return False
        moved = current.copy()
        moved[..., : previous.shape[-1]] -= previous
        changes, sizes = (
            np.linalg.norm(each, axis=2).reshape(self._groups or 1, -1, each.shape[1])
            for each in (moved, current)
        )
        finals = (changes if self._groups else changes[:, -1:]) / (sizes[:, -1:] + 1e-300)
        overall = np.linalg.norm(moved) / np.linalg.norm(current)
        change = float(max(finals.max() / self._last, overall / self._together))
        # The change is the error of the step before. Convergence is geometric, so scale it on.
        self.excess = change * min(1.0, max(2 * change / self._change, 0.03))
        self._change = max(change, 1e-300)
        return self.excess <= 1


def first_block(system: System, loads: Array, shift: float, accuracy: float) -> tuple[Array, Array]:
    """A C-orthonormal basis of the loads' solutions, and their coordinates in it. Collective."""
    comm, first = system.comm, system.solve(shift, loads.copy(), accuracy)
    weighted = system.capacity(first)
    sizes = np.sqrt(total(comm, np.einsum("ij,ij->i", first, weighted)))
    first /= np.where(sizes > 0, sizes, 1)[:, None]
    block = orthonormalise(comm, first, system.capacity, 1e-11)
    return block, inner(comm, weighted, block)


def krylov_space(
    system: System,
    loads: Array,
    shift: float,
    goal: Goal,
    solving: Callable[[int], None] = lambda number: None,
) -> tuple[list[Array], Ritz]:
    """C-orthonormal blocks, and Z within them. `solving` gets each solve's number. Collective."""
    comm, product = system.comm, system.capacity
    solving(1)
    block, starts = first_block(system, loads, shift, 0.1 / goal.excess)
    if not len(block):
        return [block], Ritz(np.empty(0), np.empty((0, 0)), starts, shift)
    blocks, weighted = [block], product(block)
    projected, link = np.zeros((len(block),) * 2), None
    while True:
        solving(len(blocks) + 1)
        size = len(weighted)
        # As the error falls, later solves matter less and an iterative solver may stop sooner.
        image = system.solve(shift, weighted.copy(), 0.03 / max(goal.excess, 1))
        diagonal = projected[-size:, -size:] = inner(comm, image, weighted)
        ritz = agreed(comm, _ritz, projected, starts, shift)
        if comm.bcast(goal.is_met(ritz)):
            return blocks, ritz
        if len(blocks) == _MOST_STEPS:
            raise SolverError(f"the Lanczos process did not converge in {_MOST_STEPS} solves")
        subtract(image, diagonal, blocks[-1])
        if link is not None:
            subtract(image, link.T, blocks[-2])
        block = orthonormalise(comm, image, product, 1e-11 * ritz.values[-1], blocks)
        if not len(block):
            return blocks, ritz
        blocks.append(block)
        weighted = product(block)
        link = inner(comm, image, weighted)
        projected = np.pad(projected, (0, len(block)))
        projected[-len(block) :, -len(block) - size : -len(block)] = link.T


def responses(
    system: System, loads: Array, shift: float, profiles: Profiles, accuracy: float
) -> Array:
    """(profiles, loads, nodes), with each load's last one to this relative accuracy. Collective."""
    goal = Goal(lambda rates: profiles(rates)[-1:], accuracy, accuracy)
    blocks, ritz = krylov_space(system, loads, shift, goal)
    return ritz.coordinates(profiles) @ np.vstack(blocks)


def _ritz(projected: Array, starts: Array, shift: float) -> Ritz:
    values, vectors = np.linalg.eigh(projected)
    values = np.clip(values, 1e-14 * values[-1], 1)
    return Ritz(values, vectors, starts @ vectors[: starts.shape[1]], shift)
