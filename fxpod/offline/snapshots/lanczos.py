"""Every snapshot of a batch of sources from a few solves, by the block Lanczos process.

The operator Z = (C + γA)⁻¹C is symmetric in the product of C, and each snapshot is a smooth
function of Z applied to (C + γA)⁻¹ load. The Krylov space of a few solves holds them all, however
many time steps there are.
"""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.forward.system import System
from fxpod.offline.progress import report
from fxpod.offline.snapshots.sampling import Clock, Snapshots
from fxpod.parallel.blocks import agreed, inner, orthonormalise, subtract, total
from fxpod.parallel.memory import require_memory
from fxpod.reduced.response import rates_of

STATE_ACCURACY = 1e-8
_FEWEST_STEPS, _MOST_STEPS = 8, 200
_PROBED_STEPS = 8


class _Ritz(NamedTuple):
    """Z's eigenpairs in the Krylov space, and each source's start along the eigenvectors."""

    values: Array
    vectors: Array
    starts: Array

    def profiles(self, clock: Clock, **sampling: int) -> Array:
        return clock.profiles(rates_of(self.values, clock.shift), **sampling) / self.values


def lanczos_snapshots(system: System, loads: Array, clock: Clock, accuracy: float) -> Snapshots:
    """The snapshots of a block of loads. Collective.

    Args:
        accuracy: The relative error allowed in the snapshots taken together. Each final state
            is found to `STATE_ACCURACY`.
    """
    comm, product = system.comm, system.capacity
    solves = len(loads) * (1 if clock.steady else _FEWEST_STEPS)
    what = f"the POD of {len(loads)} sources on {system.space.size:,} unknowns"
    require_memory(
        comm, 8 * (solves + 2 * len(loads)) * system.space.size, what, "use a coarser mesh"
    )
    system.expect(solves)
    report(comm, f"snapshots of {len(loads)} sources: solve 1")
    first = system.solve(clock.shift, loads.copy(), 0.1 * min(accuracy, STATE_ACCURACY))
    sizes = np.sqrt(total(comm, np.einsum("ij,ij->i", first, product(first))))
    blocks = [orthonormalise(comm, first / sizes[:, None], product, 1e-11)]
    weighted = product(blocks[0])
    starts = inner(comm, first, weighted)
    del first
    if clock.steady:
        return _in_l2(system, blocks, starts.T @ starts, starts)

    projected, link = np.zeros((len(weighted),) * 2), None
    estimate = _ErrorEstimate(clock, accuracy)
    while True:
        report(comm, f"snapshots of {len(loads)} sources: solve {len(blocks) + 1}")
        size = len(weighted)
        # As the error falls, later solves matter less and an iterative solver may stop sooner.
        image = system.solve(clock.shift, weighted.copy(), 0.03 / max(estimate.excess, 1))
        diagonal = projected[-size:, -size:] = inner(comm, image, weighted)
        ritz = agreed(comm, _ritz, projected, starts)
        if comm.bcast(estimate.is_met(ritz)):
            break
        if len(blocks) == _MOST_STEPS:
            raise SolverError(f"the snapshots did not converge in {_MOST_STEPS} solves")
        subtract(image, diagonal, blocks[-1])
        if link is not None:
            subtract(image, link.T, blocks[-2])
        block = orthonormalise(comm, image, product, 1e-11 * ritz.values[-1], blocks)
        if not len(block):
            break
        blocks.append(block)
        weighted = product(block)
        link = inner(comm, image, weighted)
        projected = np.pad(projected, (0, len(block)))
        projected[-len(block) :, -len(block) - size : -len(block)] = link.T

    profiles = ritz.profiles(clock)
    covariance = (
        ritz.vectors @ ((profiles.T @ profiles) * (ritz.starts.T @ ritz.starts)) @ ritz.vectors.T
    )
    return _in_l2(system, blocks, covariance, (ritz.starts * profiles[-1]) @ ritz.vectors.T)


def _ritz(projected: Array, starts: Array) -> _Ritz:
    values, vectors = np.linalg.eigh(projected)
    return _Ritz(
        np.clip(values, 1e-14 * values[-1], 1), vectors, starts @ vectors[: starts.shape[1]]
    )


class _ErrorEstimate:
    """Watches some snapshots from solve to solve. `excess` is their error over what is allowed."""

    def __init__(self, clock: Clock, accuracy: float) -> None:
        self._clock, self._accuracy = clock, accuracy
        self._previous: Array | None = None
        self._change = self.excess = 1 / min(accuracy, STATE_ACCURACY)

    def is_met(self, ritz: _Ritz) -> bool:
        profiles = ritz.profiles(self._clock, most=_PROBED_STEPS)
        current = (profiles[:, None] * ritz.starts) @ ritz.vectors.T
        previous, self._previous = self._previous, current
        if previous is None:
            return False
        moved = current.copy()
        moved[..., : previous.shape[-1]] -= previous
        finals = np.linalg.norm(moved[-1], axis=1) / np.linalg.norm(current[-1], axis=1)
        overall = np.linalg.norm(moved) / np.linalg.norm(current)
        change = float(max(finals.max() / STATE_ACCURACY, overall / self._accuracy))
        # The change is the error of the step before. Convergence is geometric, so scale it on.
        self.excess = change * min(1.0, max(2 * change / self._change, 0.03))
        self._change = max(change, 1e-300)
        return self.excess <= 1


def _in_l2(system: System, blocks: list[Array], covariance: Array, finals: Array) -> Snapshots:
    """The same snapshots on a basis that is orthonormal in L² rather than in C."""
    if system.uniform_capacity is not None:
        root = np.eye(len(covariance)) / np.sqrt(system.uniform_capacity)
        for block in blocks if system.uniform_capacity != 1 else []:
            block *= np.sqrt(system.uniform_capacity)
    else:
        basis = np.vstack(blocks)
        blocks.clear()
        root = agreed(
            system.comm, np.linalg.cholesky, inner(system.comm, basis, system.mass(basis))
        )
        blocks = [np.linalg.inv(root) @ basis]
    finals = finals @ root
    return Snapshots(blocks, root.T @ covariance @ root, finals, (finals**2).sum(axis=1))
