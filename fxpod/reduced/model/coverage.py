"""How well the sensors cover the domain, and the error term of the paper's theorem."""

import math

import numpy as np

from fxpod.reduced.model.data import Layout, ModelData
from fxpod.simplices import split

_ACCURACY = 1e-3
_MOST_PIECES = 20_000


def spacing(layout: Layout) -> tuple[float, float]:
    """d_max, the farthest that a point is from any sensor, and d_min between two sensors."""
    from scipy.spatial import cKDTree

    places = np.unique(layout.sensors, axis=0)
    tree = cKDTree(places)
    closest = float(tree.query(places, k=2)[0][:, 1].min())
    points, cells = layout.nodal.points, layout.nodal.cells
    farthest, pieces = float(tree.query(points)[0].max()), points[cells]
    # Branch and bound: split the pieces that could still hold a farther point.
    while len(pieces):
        centres = pieces.mean(axis=1)
        distances = tree.query(centres)[0]
        farthest = max(farthest, float(distances.max()))
        limits = distances + np.linalg.norm(pieces - centres[:, None], axis=2).max(axis=1)
        hopeful = np.flatnonzero(limits > (1 + _ACCURACY) * farthest)
        hopeful = hopeful[np.argsort(-limits[hopeful])[:_MOST_PIECES]]
        pieces = split(pieces[hopeful]).reshape(-1, *pieces.shape[1:])
    return farthest, closest


def pod_error(data: ModelData) -> float | None:
    """e_pod = (h² + Δt |ln Δt| + √(ρ T / Δt))², for a POD model with a time step."""
    if not data.reduction.kind.from_snapshots or data.dt is None:
        return None
    truncation = math.sqrt(data.layout.final_time / data.dt * data.reduction.tail)
    return (data.h**2 + data.dt * abs(math.log(data.dt)) + truncation) ** 2
