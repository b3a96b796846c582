"""When a coordinate or a time in a table is the same as one of the model's."""

from dataclasses import dataclass

import numpy as np

from fxpod.tables.matching.rounding import rounding

# A rounding coarser than these shares of the model's extent is not believed: the number is
# then taken as exact. Otherwise "1" would match all of [0.5, 1.5].
SHARED_FORMAT_SHARE = 0.1
_SINGLE_NUMBER_SHARE = 0.02
_SPACING_SHARE = 0.25
_SPACING_SAMPLES = 15

EXACT, BY_FORMAT, BY_OWN_DIGITS, NO_FIT = range(4)


@dataclass(frozen=True)
class Tolerance:
    """Allowed differences along each axis, for the table's rows and the model's points."""

    rows: np.ndarray
    points: np.ndarray
    round_off: np.ndarray
    row_format: np.ndarray
    row_digits: np.ndarray
    point_format: np.ndarray
    nearby: float

    def grade(self, candidates: np.ndarray) -> np.ndarray:
        """How well each row fits its candidate point, from EXACT to NO_FIT."""
        gap = np.abs(self.rows - self.points[candidates]) - self.round_off
        loosest = np.maximum(self.row_digits, self.point_format[candidates])
        fits = [(gap <= allowed).all(axis=1) for allowed in (0, self.row_format, loosest)]
        return np.select(fits, [EXACT, BY_FORMAT, BY_OWN_DIGITS], NO_FIT)

    def widest(self) -> np.ndarray:
        """The largest difference that any fit has, along each axis."""
        typed = np.maximum(self.row_digits.max(axis=0), self.point_format.max(axis=0))
        return typed + self.round_off


def tolerance(rows: np.ndarray, digits: np.ndarray | None, points: np.ndarray) -> Tolerance:
    """The tolerance between a table's rows and the model's distinct points, both (n, dim)."""
    largest = np.abs(points).max(axis=0)
    extent = float(np.ptp(points, axis=0).max() or largest.max() or 1.0)
    nearby = min(_SINGLE_NUMBER_SHARE * extent, _SPACING_SHARE * _usual_spacing(points))

    shared, own = rounding(rows, digits)
    row_format = np.where(shared <= SHARED_FORMAT_SHARE * extent, shared, 0)
    row_digits = np.where(own <= nearby, own, row_format)
    point_format = rounding(points, None)[0]
    point_format[point_format > nearby] = 0
    round_off = 1e-11 * extent + 4e-15 * largest + np.finfo(float).tiny
    return Tolerance(rows, points, round_off, row_format, row_digits, point_format, nearby)


def _usual_spacing(points: np.ndarray) -> float:
    """The median distance from a point to the next, over a sample."""
    if len(points) < 2:
        return np.inf
    axes = np.ascontiguousarray(points.T)
    spacings = []
    for at in np.unique(np.linspace(0, len(points) - 1, _SPACING_SAMPLES).astype(int)):
        squares = ((axes - axes[:, [at]]) ** 2).sum(axis=0)
        squares[at] = np.inf
        spacings.append(np.sqrt(squares.min()))
    return float(np.median(spacings))
