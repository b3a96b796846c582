"""Every snapshot of a batch of sources from a few solves, however many time steps there are."""

from functools import partial

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.lanczos import Goal, first_block, krylov_space
from fxpod.forward.system import System
from fxpod.offline.progress import report
from fxpod.offline.snapshots.clock import Clock
from fxpod.offline.snapshots.incremental import IncrementalPod
from fxpod.parallel.blocks import agreed, inner
from fxpod.parallel.memory import require_memory

STATE_ACCURACY = 1e-8
_USUAL_SOLVES = 8
_PROBED_STEPS = 8


def lanczos_snapshots(
    system: System, loads: Array, clock: Clock, accuracy: float
) -> IncrementalPod:
    """The snapshots of a block of loads, with the final states tracked. Collective.

    Args:
        accuracy: The relative error allowed in the snapshots taken together. Each final state
            is found to `STATE_ACCURACY`.
    """
    comm, solves = system.comm, len(loads) * (1 if clock.steady else _USUAL_SOLVES)
    what = f"the POD of {len(loads)} sources on {system.space.size:,} unknowns"
    require_memory(
        comm, 8 * (solves + 2 * len(loads)) * system.space.size, what, "use a coarser mesh"
    )
    system.expect(solves)

    def solving(number: int) -> None:
        report(comm, f"snapshots of {len(loads)} sources: solve {number}")

    if clock.steady:
        solving(1)
        block, starts = first_block(system, loads, clock.shift, 0.1 * STATE_ACCURACY)
        return _in_l2(system, [block], starts, starts)
    goal = Goal(partial(clock.profiles, most=_PROBED_STEPS), accuracy, STATE_ACCURACY)
    blocks, ritz = krylov_space(system, loads, clock.shift, goal, solving)
    profiles = ritz.factors(clock.profiles)
    # A few mixtures of the profiles have the same covariance as all of them.
    _, sizes, mixtures = agreed(comm, np.linalg.svd, profiles, False)
    mixtures = (sizes[:, None] * mixtures)[sizes > 1e-15 * sizes[0]]
    factor = (mixtures[:, None] * ritz.starts).reshape(-1, profiles.shape[1]) @ ritz.vectors.T
    return _in_l2(system, blocks, factor, (ritz.starts * profiles[-1]) @ ritz.vectors.T)


def _in_l2(system: System, blocks: list[Array], factor: Array, finals: Array) -> IncrementalPod:
    """The same snapshots on a basis that is orthonormal in L² rather than in C."""
    if system.uniform_capacity is not None:
        root = np.eye(factor.shape[1]) / np.sqrt(system.uniform_capacity)
        for block in blocks if system.uniform_capacity != 1 else []:
            block *= np.sqrt(system.uniform_capacity)
    else:
        basis = np.vstack(blocks)
        blocks.clear()
        root = agreed(
            system.comm, np.linalg.cholesky, inner(system.comm, basis, system.mass(basis))
        )
        blocks = [np.linalg.inv(root) @ basis]
    return IncrementalPod(system.comm, system.mass, blocks, factor @ root, finals @ root)
