"""How much less correlated residuals say than independent ones would."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, sparse_rows

# How often to halve the sensors and the times. Eight long batches see a slow drift or a sensor's
# own error; more and shorter ones see a weaker correlation.
_HALVINGS = ((3, 0), (0, 3), (3, 3), (5, 0), (0, 5))
# The chance that white noise passes for correlated, in one partition.
_FALSE_ALARM = 0.002


class Where(NamedTuple):
    """The sensors and the times, and the index into each of every reading that is present."""

    places: Array
    place_of: Indices
    moments: Array
    moment_of: Indices


def student(freedom: float) -> float:
    """The variance of Student's t, capped where it would be infinite."""
    return freedom / max(freedom - 2, freedom / 9)


def partitions(where: Where) -> list[Indices]:
    """Ways to put the readings into batches that are compact in space and in time."""
    places, place_of, moments, moment_of = where
    in_space, in_time = _halved(places, 5), _halved(moments[:, None], 5)
    found = {}
    for space, time in _HALVINGS:
        groups, spans = (
            np.unique(labels >> (5 - halvings), return_inverse=True)[1]
            for labels, halvings in ((in_space, space), (in_time, time))
        )
        found[groups.max(), spans.max()] = groups[place_of] * (spans.max() + 1) + spans[moment_of]
    return [labels for key, labels in found.items() if any(key)]


def variance_factor(
    residuals: Array, directions: Array, absorbed: Array, batchings: list[Indices]
) -> float:
    """The variance of the residuals' sums along `directions`, over that for white noise.

    Args:
        residuals: In units of σ.
        directions: Orthonormal columns, along which the parameters move the readings.
        absorbed: Further ones, which the unknown sources took out of the residuals.
    """
    from scipy.special import chdtrc

    residuals = residuals - directions @ (residuals @ directions)
    fitted = np.hstack([directions, absorbed])
    factors, is_significant = [1.0], False
    for labels in batchings:
        batches = labels.max() + 1
        overlaps = np.empty((batches, directions.shape[1], fitted.shape[1] + 1))
        for index, direction in enumerate(directions.T):
            sums = sparse_rows(direction[:, None], labels[:, None], batches).T
            overlaps[:, index] = np.column_stack([sums @ fitted, sums @ residuals])
        scores, overlaps = overlaps[..., -1], overlaps[..., :-1]
        # The covariance of each batch's scores for white noise, less what the fit removed.
        expected = overlaps[..., : directions.shape[1]] - overlaps @ overlaps.transpose(0, 2, 1)
        whole = np.einsum("gii->", expected)
        if whole > 0.05:
            freedom = whole**2 / (expected**2).sum() * (1 - 1 / batches)
            ratio = (scores**2).sum() / whole
            is_significant |= chdtrc(freedom, freedom * ratio) < _FALSE_ALARM
            factors.append(ratio * student(freedom) if ratio > 1 else 1.0)
    return max(factors) if is_significant else 1.0


def _halved(points: Array, halvings: int) -> Indices:
    """Labels from cutting the points in two across their widest extent, again and again."""
    labels = np.zeros(len(points), dtype=int)
    for _ in range(halvings):
        before, labels = labels, 2 * labels
        for label in np.unique(before):
            members = np.flatnonzero(before == label)
            along = points[members, np.ptp(points[members], axis=0).argmax()]
            labels[members[np.argsort(along, kind="stable")[len(members) // 2 :]]] += 1
    return labels
