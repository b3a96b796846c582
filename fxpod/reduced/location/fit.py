"""Least squares for point sources: a scan of the nodes, then Gauss–Newton between them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices, squared_norms
from fxpod.reduced.model.region import Region
from fxpod.reduced.static.operator import WeightedOperator

# Where the response is below this share of its largest, rounding would decide its direction.
_BLIND = 1e-5
_STARTS = 3
_MOST_STEPS = 40
_NODES_AT_ONCE = 2**14


class Site(NamedTuple):
    """A place in a cell, and the response to a unit source there.

    Attributes:
        shares: Its barycentric coordinates.
        tangents: Orthonormal rows that span the cell.
        slopes: The response's derivative along each of them.
    """

    corners: Indices
    shares: Array
    position: Array
    response: Array
    tangents: Array
    slopes: Array


class Task:
    """Weighted readings and the responses, along the model's singular vectors, strongest first.

    Attributes:
        vectors, values: Those singular vectors, (q, used readings), and their singular values.
        outside: The part of the readings that no source can give.
        floor: Added to each response's square, so that blind places explain nothing.
    """

    def __init__(
        self,
        operator: WeightedOperator,
        region: Region,
        weights: Array,
        readings: Array,
        sign: int | None,
    ) -> None:
        self.operator, self.region, self.weights, self.sign = operator, region, weights, sign
        left, values, right = np.linalg.svd(operator.coupling[:, : weights.shape[1]], False)
        seen = values >= 1e-9 * values[0]
        self.matrix, self.vectors = (
            (values[:, None] * right)[seen],
            left.T[seen] @ operator.patterns,
        )
        self.values, self.data = values[seen], self.vectors @ readings
        self.outside = readings - self.data @ self.vectors
        parts = np.array_split(weights, 1 + len(weights) // _NODES_AT_ONCE)
        self.squares = np.concatenate([squared_norms(part @ self.matrix.T) for part in parts])
        self.floor = _BLIND**2 * self.squares.max() + 1e-300

    def responses(self, nodes: Indices) -> Array:
        return self.weights[nodes] @ self.matrix.T

    def sites(self, points: Array) -> list[Site]:
        """The places of the region that are nearest to these points."""
        corners, shares = self.region.nearest(points)
        places, responses = self.region.points[corners], self.responses(corners)
        edges = places[:, 1:] - places[:, :1]
        turns = np.linalg.inv(np.linalg.cholesky(edges @ edges.transpose(0, 2, 1)))
        here = ((shares[:, None] @ values)[:, 0] for values in (places, responses))
        slopes = turns @ (responses[:, 1:] - responses[:, :1])
        return list(map(Site, corners, shares, *here, turns @ edges, slopes))

    def gains(self, products: Array, squares: Array) -> Array:
        """What responses explain, from their products with the data and their squares."""
        if self.sign:
            products = np.maximum(self.sign * products, 0)
        return products**2 / (np.maximum(squares, 0) + self.floor)

    def scan(self, others: Array) -> Array:
        """What a source at each node explains beyond the orthonormal rows `others`."""
        rest = self.data - others @ self.data @ others
        products = self.weights @ (np.vstack([rest, others]) @ self.matrix).T
        return self.gains(products[:, 0], self.squares - squared_norms(products[:, 1:]))


class Fit:
    """Sources at given sites, with the strengths that fit best."""

    def __init__(self, task: Task, sites: Sequence[Site]) -> None:
        self.task, self.sites = task, list(sites)
        self.responses = np.reshape([site.response for site in sites], (-1, len(task.data)))
        self.strengths = np.zeros(0)
        if sites:
            matrix = np.vstack([self.responses.T, task.floor**0.5 * np.eye(len(sites))])
            self.strengths = _solved(matrix, np.append(task.data, [0] * len(sites)), task.sign)
        self.residual = task.data - self.strengths @ self.responses
        self.energy = float(self.residual @ self.residual)

    @property
    def positions(self) -> Array:
        dim = self.task.region.points.shape[1]
        return np.reshape([site.position for site in self.sites], (-1, dim))

    @property
    def misfits(self) -> Array:
        """The residual of each used reading."""
        return self.residual @ self.task.vectors + self.task.outside

    @property
    def weights(self) -> Array:
        """Those of the adjoint modes."""
        table = self.task.weights
        rows = [site.shares @ table[site.corners] for site in self.sites]
        return self.strengths @ np.reshape(rows, (-1, table.shape[1]))

    @property
    def signal(self) -> Array:
        """What these sources add to each of the model's readings, unweighted."""
        reduction, weights = self.task.operator.data.reduction, self.weights
        return reduction.coupling[:, : len(weights)] @ weights @ reduction.patterns

    @cached_property
    def jacobian(self) -> Array:
        """By each source's strength, then along its tangents: (sources, 1 + tangents, q)."""
        rows = [
            np.vstack([site.response, strength * site.slopes])
            for site, strength in zip(self.sites, self.strengths, strict=True)
        ]
        return np.reshape(rows, (-1, self.task.region.dim + 1, len(self.residual)))

    def span(self, without: int | None = None) -> Array:
        """Orthonormal rows for the changes that small moves and other strengths can make."""
        kept = [index != without for index in range(len(self.sites))]
        return orthonormal(self.jacobian[kept].reshape(-1, len(self.residual)))

    def without(self, index: int) -> "Fit":
        return Fit(self.task, self.sites[:index] + self.sites[index + 1 :])


def orthonormal(rows: Array) -> Array:
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    return right[values > 1e-8]


def _solved(matrix: Array, data: Array, sign: int | None) -> Array:
    free = np.linalg.lstsq(matrix, data, rcond=None)[0]
    if not sign or (sign * free >= 0).all():
        return free
    from scipy.optimize import nnls

    units, size = np.linalg.norm(matrix, axis=0), np.linalg.norm(data)
    return sign * nnls(matrix / units, sign * data / size)[0] * size / units


def refined(fit: Fit) -> Fit:
    """Levenberg and Marquardt's descent on all positions, with the strengths eliminated."""
    task, damping = fit.task, 1e-4
    for _ in range(_MOST_STEPS if task.region.dim else 0):
        slopes = fit.jacobian[:, 1:].reshape(-1, len(task.data))
        sizes = np.repeat((fit.jacobian[:, 1:] ** 2).sum(axis=(1, 2)), task.region.dim) + 1e-300
        held = orthonormal(fit.responses)
        slopes = slopes - slopes @ held.T @ held
        pull = slopes @ fit.residual
        moves = np.linalg.solve(slopes @ slopes.T + np.diag(damping * sizes), pull)
        if moves @ pull <= 1e-4 * fit.energy:
            break
        steps = zip(fit.sites, moves.reshape(len(fit.sites), -1), strict=True)
        trial = Fit(
            task, task.sites(np.array([s.position + move @ s.tangents for s, move in steps]))
        )
        gain = fit.energy - trial.energy
        fit, damping = (trial, max(damping / 10, 1e-12)) if gain > 0 else (fit, damping * 30)
        if 0 < gain < 1e-3 * fit.energy and damping < 1e-3:
            break
    return fit


def extended(fit: Fit) -> Fit:
    """The best fit with one more source, in which each of the others may also jump elsewhere."""
    best = _added(fit, _STARTS)
    for index in range(len(fit.sites)):
        rest = best.without(0)
        trial = _added(rest, 1 + (index == 0), best.sites[0])
        best = trial if trial.energy < best.energy else Fit(fit.task, [*rest.sites, best.sites[0]])
    return best


def rearranged(fit: Fit) -> list[Fit]:
    """Fits from other starts: each source is given up, and its nearest neighbour split in two.

    Close sources can often share their readings in several ways, between which no descent leads.
    """
    task, positions, trials = fit.task, fit.positions, []
    for index in range(len(positions) if len(positions) > 1 else 0):
        gaps = np.linalg.norm(positions - positions[index], axis=1)
        gaps[index] = np.inf
        near = int(gaps.argmin())
        kept = [site for other, site in enumerate(fit.sites) if other not in (index, near)]
        for move in fit.sites[near].tangents * gaps[near] / 3:
            pair = task.sites(positions[near] + [move, -move])
            trials.append(refined(Fit(task, kept + pair)))
    return trials


def _added(fit: Fit, starts: int, known: Site | None = None) -> Fit:
    """Try a further source at the scan's highest peaks, but not again at a `known` site."""
    task, region = fit.task, fit.task.region
    peaks = region.peaks(task.scan(fit.span()))[:starts].tolist()
    if fit.sites and known is None:
        # A move of the others can mimic a source close to them, and so hide it from that scan.
        peaks.append(region.peaks(task.scan(orthonormal(fit.responses)))[0])
    tried = () if known is None else region.cells[region.around(known.corners)]
    trials = [
        refined(Fit(task, [*fit.sites, *task.sites(region.points[[node]])]))
        for node in dict.fromkeys(peaks)
        if node not in tried
    ]
    return min(trials, key=lambda trial: trial.energy, default=fit)
