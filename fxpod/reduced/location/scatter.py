"""How far the readings scatter about a fit: from noise, the model's errors and its mesh."""

import math
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.location.fit import Fit, Task
from fxpod.reduced.statistics.chance import FALSE_ALARM

# A source must lower χ² by this much: pure noise does so in a few of a hundred searches.
CHARGE = 16.0
# The degrees of freedom, along the strongest singular vectors, in which a model's error is sought.
_LEADING = (8, 24)
# Of a reading, at the least; and the error within a cell against the bend over the cells around.
_LEAST_MESH_ERROR = 2e-3
BEND_SHARE = 0.25


class Scatter(NamedTuple):
    """The variance of the readings along a direction that a source can give.

    Attributes:
        freedom: The degrees of freedom of that estimate; infinite if it is the user's noise.
        structured: Whether the residual resembles a source's readings more than noise would.
        too_large: Whether the residual exceeds the user's noise.
    """

    variance: float
    freedom: float
    structured: bool = False
    too_large: bool = False

    def widened(self, dim: int, chance: float) -> float:
        """The variance with which χ²'s quantile becomes that of Fisher's F."""
        if self.freedom < 0.5:
            return math.inf
        return self.variance * _quantile(dim, self.freedom, chance) / _quantile(dim, 1e9, chance)

    def charge(self, dim: int) -> float:
        """The energy that a further source must explain."""
        return CHARGE * self.widened(dim + 1, FALSE_ALARM)


def _quantile(dim: float, freedom: float, chance: float) -> float:
    from scipy.special import fdtri

    return float(fdtri(dim, min(freedom, 1e6), 1 - chance))


def scatter_of(task: Task, residual: Array, span: Array, noise: float | None) -> Scatter:
    """Judge a residual that was fitted along the orthonormal rows `span`.

    Noise spreads evenly over the singular vectors. A model's error, whether alike between
    neighbours or along one sensor's series, gathers in the first few, where the sources are too.
    """
    energies, freedoms = np.cumsum(residual**2), np.cumsum(1 - (span**2).sum(axis=0))
    energy, freedom = energies[-1] + task.outside @ task.outside, len(task.outside) - len(span)
    white = Scatter(energy / max(freedom, 1), freedom)
    if noise is not None:
        too_large = freedom > 0 and white.variance > noise**2 * _quantile(freedom, 1e9, FALSE_ALARM)
        white = white._replace(too_large=True) if too_large else Scatter(noise**2, math.inf)
    found = []
    for wanted in _LEADING:
        last = min(int(np.searchsorted(freedoms, min(wanted, freedom / 2))), len(freedoms) - 1)
        inside, rest = freedoms[last], freedom - freedoms[last]
        if min(inside, rest) >= 1:
            found.append(Scatter(energies[last] / inside, inside, True, white.too_large))
            level = (energy - energies[last]) / rest
            if math.isinf(white.freedom):
                level, rest = white.variance, math.inf
            if found[-1].variance > level * _quantile(inside, rest, FALSE_ALARM):
                return max(found, key=lambda each: each.variance)
    return white


def mesh_errors(fit: Fit) -> Array:
    """The size of the mesh's error in each reading, from how the responses bend nearby."""
    task, region = fit.task, fit.task.region
    squares = (_LEAST_MESH_ERROR * (task.data - fit.residual) @ task.vectors) ** 2
    for site, strength in zip(fit.sites, fit.strengths, strict=True):
        nodes = np.unique(region.cells[region.around(site.corners)])
        moves = (region.points[nodes] - site.position) @ site.tangents.T
        bends = (task.responses(nodes) - site.response - moves @ site.slopes) @ task.vectors
        squares += (BEND_SHARE * strength) ** 2 * (bends**2).mean(axis=0)
    return np.sqrt(squares)
