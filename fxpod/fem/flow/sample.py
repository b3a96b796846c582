"""The velocity at a few places, for the pictures."""

from collections.abc import Mapping

import numpy as np

from fxpod.fem.equation import Equation
from fxpod.reduced.model.flow import Flow

# Places along the longest side of the domain, by its dimension.
_ACROSS = {1: 8, 2: 14, 3: 8}


def flow_sample(equation: Equation, values: Mapping[str, float]) -> Flow | None:
    """That of the cell nearest to the middle of each box of a coarse grid. Collective."""
    if not equation.transport:
        return None
    space, (lower, upper) = equation.space, equation.space.bounds
    cells, extent = space.cells, upper - lower
    counts = np.maximum(np.round(_ACROSS[space.gdim] * extent / extent.max()), 3).astype(int)
    centres = cells.push_forward(cells.all, cells.vertices.mean(axis=0)[None, None])[
        : space.gdim, :, 0
    ].T

    def nearest(rows: np.ndarray) -> np.ndarray:
        scaled = (rows[:, : space.gdim] - lower) / np.where(extent > 0, extent, 1) * counts
        boxes = np.ravel_multi_index(tuple(scaled.astype(int).T), counts, mode="clip")
        gaps = np.linalg.norm(scaled % 1 - 0.5, axis=1).round(9)
        order = np.lexsort([*scaled.T.round(9), gaps, boxes])
        return rows[order[np.unique(boxes[order], return_index=True)[1]]]

    own = nearest(np.hstack([centres, equation.transport.velocities(values).mean(axis=1)]))
    return Flow(*np.hsplit(nearest(np.vstack(space.comm.allgather(own))), 2))
