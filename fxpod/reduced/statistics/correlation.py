"""Wider error bars where the residuals are correlated, from a fitted model of the noise.

The noise is white plus a part whose correlation falls exponentially with distance and with time.
Its size and ranges are averaged over a grid, by restricted maximum likelihood (REML).
"""

from itertools import product

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.statistics.chance import chi_square_limit

# Readings are averaged into at most this many cells, which keeps every matrix small.
_MOST_CELLS = 192
_MOST_PLACES_OF_SERIES = 48
# Ranges, as shares of the sensors' extent and of the log. The extremes stand for none and all.
_DISTANCES, _DURATIONS = (0.05, 0.15, 0.5), (1e-6, 0.2, 1e3)
# The variance of the correlated part over that of the white one.
_RATIOS = np.array([0.3, 1, 3, 10, 100, 1000])
# How much likelier correlated noise must be to be believed. White noise passes in 3% of draws.
_ODDS = 3.0
_FEWEST_FREE = 4


class _Cells:
    """Groups of nearby readings, and the eigenpairs of each trial correlation between them."""

    def __init__(self, operator: WeightedOperator) -> None:
        layout, rows = operator.data.layout, slice(None) if operator.used is None else operator.used
        sensors, place_of = layout.sensors[rows], operator.place_of
        places = sensors[np.unique(place_of, return_index=True)[1]]
        moments = np.zeros(len(sensors))
        if layout.times is not None:
            # By rank, as many logs are spaced evenly in log t.
            moments = np.unique(layout.times[rows], return_inverse=True)[1].astype(float)
            moments /= moments.max() + 1
        is_series = moments.any()
        group = _groups(places, _MOST_PLACES_OF_SERIES if is_series else _MOST_CELLS)[place_of]
        bins = _MOST_CELLS // (group.max() + 1)
        self._cell_of = np.unique(group * bins + (moments * bins).astype(int), False, True)[1]
        self._roots = np.sqrt(np.bincount(self._cell_of))

        *where, when = self.coarse(np.vstack([sensors.T, moments])) / self._roots
        apart = np.sqrt(sum((x[:, None] - x) ** 2 for x in where))
        apart /= np.linalg.norm(np.ptp(places, axis=0)) or 1.0
        lags, sizes = np.abs(when[:, None] - when), self._roots / self._roots.mean()
        ranges = product((1e-6, *_DISTANCES), _DURATIONS) if is_series else product(_DISTANCES, [1])
        kernels = [np.exp(-apart / far - lags / long) for far, long in ranges]
        values, self.vectors = np.linalg.eigh(np.array(kernels) * sizes * sizes[:, None])
        self.variances = 1 + _RATIOS[:, None] * np.maximum(values, 0)[:, None]

    def coarse(self, rows: Array) -> Array:
        """The sums over the cells, scaled so that white noise stays white."""
        return np.array([np.bincount(self._cell_of, row) for row in rows]) / self._roots


def _groups(points: Array, most: int) -> Indices:
    """Labels that halve the points along their longest extent, again and again."""
    if len(points) <= most or most == 1:
        return np.arange(len(points)) % most
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    labels = np.empty(len(points), dtype=int)
    for half, rows in enumerate(np.array_split(order, 2)):
        labels[rows] = half * (most // 2) + _groups(points[rows], most // 2)
    return labels


def excess(
    operator: WeightedOperator, residuals: Array, patterns: Array, explained: Array, noise: float
) -> Array:
    """What white noise of this size leaves out, as independent errors along `patterns`.

    Args:
        residuals: Weighted, like the rows of `patterns` and of `explained`.
        explained: The directions in which the residuals say nothing about the noise.
    """
    cells, nothing = operator.derived(_Cells), np.empty((0, len(patterns)))
    coarse = cells.coarse(np.vstack([residuals, explained]))
    _, values, taken = np.linalg.svd(coarse[1:], full_matrices=False)
    taken = taken[values > 1e-6 * values.max(initial=0)]
    left = coarse[0] - taken.T @ (taken @ coarse[0])
    freedom, energy = len(left) - len(taken), left @ left
    if freedom < 2 or not energy > 1e-20 * (coarse[0] @ coarse[0]):
        return nothing

    # The last pivot of this Cholesky factor is the generalised least-squares misfit.
    turned = (np.vstack([taken, left / energy**0.5]) @ cells.vectors)[:, None]
    products = turned / cells.variances[:, :, None] @ turned.swapaxes(2, 3)
    pivots = np.diagonal(np.linalg.cholesky(products), axis1=2, axis2=3) ** 2
    volumes = np.log(cells.variances).sum(axis=2) + np.log(pivots[..., :-1]).sum(axis=2)
    logs = -0.5 * (volumes + freedom * np.log(pivots[..., -1]))
    odds = np.exp(logs - logs.max())
    is_correlated = freedom >= _FEWEST_FREE and logs.max() + np.log(odds.mean()) > np.log(_ODDS)
    if not is_correlated and energy <= noise**2 * chi_square_limit(freedom):
        return nothing

    scale, along = energy / max(freedom - 2, freedom / 9), cells.coarse(patterns)
    covariance = (scale - noise**2) * along @ along.T
    if is_correlated:
        spectra = np.einsum("kr,krm->km", odds / odds.sum() * pivots[..., -1], cells.variances)
        turned = along @ cells.vectors
        fitted = (turned * spectra[:, None] @ turned.swapaxes(1, 2)).sum(axis=0)
        covariance = scale * fitted - noise**2 * along @ along.T
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))).T[values > 0]
