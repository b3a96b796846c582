"""Finds the model's place and time that each row of a table fits."""

from dataclasses import dataclass

import numpy as np

from fxpod.tables.matching.tolerance import BY_FORMAT, EXACT, NO_FIT, Tolerance

_NEIGHBOURS = 4


@dataclass(frozen=True)
class Fit:
    """For each row: the best point, and another that fits too. -1 stands for none.

    A row is `ambiguous` if the two fit equally well. `reach` is the row's own rounding.
    """

    best: np.ndarray
    rival: np.ndarray
    ambiguous: np.ndarray
    reach: np.ndarray


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the index among them of each row. Faster than numpy.unique."""
    order = np.lexsort(points.T)
    ordered = points[order]
    starts = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    index = np.empty(len(points), np.int64)
    index[order] = np.cumsum(starts) - 1
    return ordered[starts], index


def fit_places(tolerance: Tolerance) -> Fit:
    """Fit the rows to points anywhere."""
    from scipy.spatial import KDTree

    corner, scale = tolerance.points.min(axis=0), tolerance.widest()
    tree = KDTree((tolerance.points - corner) / scale, balanced_tree=False)
    with np.errstate(over="ignore"):
        scaled = np.clip((tolerance.rows - corner) / scale, -1e100, 1e100)
    _, near = tree.query(scaled, _NEIGHBOURS, p=np.inf, distance_upper_bound=1.01)
    return _choose(tolerance, np.where(near < tree.n, near, -1))


def fit_times(tolerance: Tolerance, row_sensors: np.ndarray, readings: np.ndarray) -> Fit:
    """Fit each row to the times at which its own sensor is read.

    The tolerance's points are the model's distinct times, ascending. `readings` holds
    sensor * (number of times) + time for each of the model's readings, ascending.
    """
    count = len(tolerance.points)
    later = np.searchsorted(tolerance.points[:, 0], tolerance.rows[:, 0])
    around = np.searchsorted(readings, row_sensors * count + later)[:, None] + [0, -1, 1, -2]
    sensors, times = np.divmod(readings[around.clip(0, len(readings) - 1)], count)
    valid = (around >= 0) & (around < len(readings)) & (sensors == row_sensors[:, None])
    return _choose(tolerance, np.where(valid, times, -1))


def _choose(tolerance: Tolerance, candidates: np.ndarray) -> Fit:
    grades = np.full(candidates.shape, NO_FIT, np.int8)
    for at, column in enumerate(candidates.T):
        if (column >= 0).any():
            grades[:, at] = np.where(column >= 0, tolerance.grade(column), NO_FIT)
    order = np.argsort(grades, axis=1, kind="stable")[:, :2]
    first, second = np.take_along_axis(grades, order, axis=1).T
    best, rival = np.take_along_axis(candidates, order, axis=1).T
    ambiguous = (first == second) & (first != EXACT) & (first != NO_FIT)
    has_rival = ambiguous | (second <= BY_FORMAT)
    best, rival = np.where(first < NO_FIT, best, -1), np.where(has_rival, rival, -1)
    return Fit(best, rival, ambiguous, tolerance.row_format + tolerance.round_off)
