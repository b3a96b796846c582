"""Whether an equation has a steady state."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fxpod.arrays import Indices
from fxpod.fem.space import Space
from fxpod.parallel.blocks import Matrix

# A row's sum beyond this share of its diagonal is a leak, and not rounding.
_LEAK = 1e-13


def is_anchored(space: Space, stiffness: Matrix, fixed: Indices) -> bool:
    """Whether each connected part of the domain has a fixed node, or leaks. Collective."""
    leaks = stiffness(np.ones((1, space.owned)))[0] > _LEAK * stiffness.diagonal()
    leaks[fixed] = True
    size, dofs = space.owned + space.index_map.num_ghosts, space.dofs
    links = (np.repeat(dofs[:, 0], dofs.shape[1] - 1), dofs[:, 1:].ravel())
    for joint in space.domain.joints:
        links = tuple(map(np.append, links, dofs[joint.cells.T, 0]))  # type: ignore[assignment]
    graph = scipy.sparse.coo_array((np.ones(len(links[0]), dtype=bool), links), (size, size))
    part_of = connected_components(graph, directed=False)[1]
    while True:
        marks = np.bincount(part_of, space.function(leaks.astype(float), "leaks").x.array)
        reached = space.summed(marks[part_of]) > 0
        if not space.comm.allreduce(int((reached != leaks).sum())):
            return not space.comm.allreduce(int((~reached).sum()))
        leaks = reached
