"""Which readings are next to which, in space and in time."""

import numpy as np

from fxpod.arrays import Array, Indices

# With this many readings, two neighbours each already show any structure that matters.
_MANY = 2000


class Neighbours:
    """A few neighbours of each reading.

    Attributes:
        groups: Index arrays (neighbours, readings): one for space and one for time, where each
            applies. They are judged apart, as a misfit may be smooth in one and not the other.
        pairs: For each group, the number of independent pairs that it is worth.
    """

    def __init__(self, sensors: Array, times: Array | None) -> None:
        most = 2 if len(sensors) > _MANY else 4
        if times is None:
            groups = [_nearest(sensors, most)]
        else:
            places, place_of = np.unique(sensors, axis=0, return_inverse=True)
            groups = _of_series(places, place_of.ravel(), times, most)
        self.groups = [group for group in groups if len(group)]
        self.pairs = [_independent_pairs(group) for group in self.groups]


def _nearest(points: Array, most: int) -> Indices:
    from scipy.spatial import cKDTree

    count = min(most, len(points) - 1)
    found = cKDTree(points).query(points, k=np.arange(count + 1) + 1)[1]
    # Among repeats of one place, a point need not be first in its own list.
    own = np.arange(len(points))[:, None]
    return np.where(found[:, 1:] == own, found[:, :1], found[:, 1:]).T.copy()


def _of_series(places: Array, place_of: Indices, times: Array, most: int) -> list[Indices]:
    moment_of = np.unique(times, return_inverse=True)[1]
    span = moment_of.max() + 1
    order = np.lexsort((moment_of, place_of))
    keys = (place_of * span + moment_of)[order]
    last_of_place = np.searchsorted(keys, (np.arange(len(places)) + 1) * span) - 1

    across = _nearest(places, most)[:, place_of]
    same_time = np.minimum(np.searchsorted(keys, across * span + moment_of), last_of_place[across])

    # A series' last reading looks back; a lone reading borrows a neighbour in space.
    ordered_places = place_of[order]
    position = np.arange(len(order))
    is_last = position == last_of_place[ordered_places]
    partner = np.where(is_last, position - 1, position + 1)
    is_lone = ordered_places[partner] != ordered_places
    if is_lone.all() or len(order) < 2:
        return [order[same_time]]
    along = np.empty_like(order)
    along[order] = order[partner]
    if is_lone.any():
        along[order[is_lone]] = order[same_time[0, order[is_lone]]]
    return [order[same_time], along[None]]


def _independent_pairs(group: Indices) -> float:
    """1 / the variance of the mean product of neighbours, for white noise of variance 1."""
    own = np.arange(group.shape[1])
    pairs = np.minimum(group, own) * len(own) + np.maximum(group, own)
    repeats = np.unique(pairs, return_counts=True)[1]
    return float(group.size**2 / (repeats**2).sum())
