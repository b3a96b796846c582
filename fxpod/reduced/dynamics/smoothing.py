"""The likeliest history for a given prior."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.dynamics.augmented import AugmentedSpace, Prior, reduced, steady_states
from fxpod.reduced.dynamics.cyclic import Chain
from fxpod.reduced.dynamics.grid import grid_for
from fxpod.reduced.dynamics.log import Log, sensor_weights
from fxpod.reduced.model.state_space import StateSpace
from fxpod.reduced.model.stepping import interpolated, march, simulate

# Factorisations times (states² + 200): about 300 MB for an answer, and less for a search's trial.
_WORK, _TRIAL_WORK = 6e6, 4e5
# The correction for an inexact grid ends at this share of the noise.
_DEFECT = 0.01
# States are dropped that move the readings by less than this share of the noise.
_TRUNCATION = 0.05
# An unknown start may be this many times the largest signal.
BROAD = 10


@dataclass(frozen=True, eq=False)
class Fit:
    """A history of all inputs, and the readings that it gives.

    Attributes:
        space: With the start that was found, which holds at `log.origin`.
        times: The log's, which are the `rows` of them, and some knots inside its gaps.
    """

    log: Log
    space: StateSpace
    times: Array
    rows: Indices
    inputs: Array
    predicted: Array
    offsets: Array
    prior: Prior = field(repr=False)

    @property
    def residuals(self) -> Array:
        return self.log.readings - self.predicted

    @property
    def strengths(self) -> Array:
        """Of the unknown sources, at the log's times."""
        return self.inputs[np.ix_(self.rows, self.log.unknown)]

    @cached_property
    def states(self) -> Array:
        return march(self.space, self.times - self.log.origin, self.inputs)

    def coordinates(self, rows: Any) -> Array:
        """The weights of V in u, at some of `times`."""
        return self.states[rows] @ self.space.expansion.T + self.inputs[rows] @ self.space.bypass.T

    def freedom(self) -> float:
        """The degrees of freedom that the fit took from the readings."""
        smoother = Smoother.of(self.space, self.log, self.prior, trial=True)
        return smoother.freedom(*smoother.chain.covariances())


class Posterior(NamedTuple):
    """The probes' variances as (times, probes), and the joint state's typical covariance."""

    variances: Array
    typical: Array
    freedom: float


def smooth(space: StateSpace, log: Log, prior: Prior) -> Fit:
    """The history that minimises the misfit plus the prior's penalty, on a trial's grid."""
    smoother = Smoother.of(space, log, prior, trial=True)
    return smoother.fit(smoother.solve(smoother.targets(smoother.signal)))


class Smoother:
    """The linear estimator of one log. `factor` gives it a prior.

    Attributes:
        signal: The readings, less what the known inputs give.
        at_rest: The first row, without the unknown sources.
        roughness: A first guess of the noise.
        exact: Whether the grid and the states describe the log as it is.
        precisions: Of each sensor, relative to the prior's noise.
    """

    def __init__(
        self,
        space: StateSpace,
        log: Log,
        curved: bool,
        shared: bool,
        trial: bool = False,
        noise: float | None = None,
    ) -> None:
        """A `trial` takes a cheaper grid. `noise`, or a guess of it, sets the states to keep."""
        steady = steady_states(space, log.initial) if log.initial else None
        self.space = space if steady is None else replace(space, start=steady @ log.inputs[0])
        self.log, self._clock = log, log.times - log.origin
        known = simulate(self.space, self._clock, log.inputs)
        self.signal, self.at_rest = log.readings - known, known[0].copy()
        self.seen = ~np.isnan(self.signal)
        self.reach = float(np.nanmax(np.abs(self.signal)))
        self.precisions = sensor_weights(log.noise, self.seen.shape[1])[0] ** 2
        self.roughness = _roughness(self.signal, self.reach)
        quiet = (noise or self.roughness) if log.noise is None else log.noise.min()
        tolerance = np.clip(_TRUNCATION * quiet / (self.reach or 1), 1e-7, 1e-3)
        gap = np.quantile(np.diff(log.times), 0.1) if len(log.times) > 1 else 1.0
        fewer = reduced(self.space, log, shared, float(gap), float(tolerance))
        self.augmented = AugmentedSpace(
            self.space, log.unknown, log.horizon, log.bias, curved, shared, fewer
        )

        cost, doublings = self.augmented.size**2 + 200, math.log2(len(log.times) + 1)
        most = max(_WORK / cost, 3 * doublings)
        most = min(most, max(_TRIAL_WORK / cost, 10 * doublings)) if trial else most
        self.grid = grid = grid_for(log, space.dt, int(most))
        self.exact = grid.exact and fewer is None
        self._advance, self.rise = self.augmented.steps(grid.gaps)
        lone = np.delete(grid.knots, grid.homes)
        self.times = np.union1d(self._clock, lone[lone < self._clock[-1]])
        self.rows = np.searchsorted(self.times, self._clock)

    @classmethod
    def of(cls, space: StateSpace, log: Log, prior: Prior, trial: bool = False) -> "Smoother":
        smoother = cls(space, log, prior.curved, prior.shared, trial, prior.noise)
        smoother.factor(prior)
        return smoother

    def factor(self, prior: Prior, tether: Array | None = None) -> None:
        """`tether` is information on g w at every knot, beside that of the readings."""
        augmented, grid, self.prior = self.augmented, self.grid, prior
        self._weights = grid.patterns * self.precisions / prior.noise**2
        self.process_noise = augmented.process_noise(grid.gaps, self.rise, prior)
        self.first = augmented.start(prior, grid.knots[0], self.log.initial, BROAD * self.reach)
        none = np.zeros((1, augmented.size, augmented.size))
        information = np.concatenate(
            [(augmented.output.T * self._weights[:, None]) @ augmented.output, none]
        )
        if tether is not None:
            information[:-1, augmented.w, augmented.w] += tether
        added = (
            self.process_noise @ self.process_noise.transpose(0, 2, 1),
            [self.first @ self.first.T],
        )
        advance = np.concatenate([self._advance, none])
        self.chain = Chain(grid.levels, advance, np.concatenate(added), information)

    def solve(self, targets: Array, pull: Array | None = None, rises: Array | None = None) -> Array:
        """The joint state and then the costate at each knot, for the readings at the knots.

        Args:
            pull: The tether times the value that it draws g w to, at each knot.
            rises: The mean change of g w over each step, where that is not 0.
        """
        augmented, kinds = self.augmented, self.grid.kinds
        z = np.zeros((len(kinds) + 2, 2 * augmented.size))
        np.matmul(self._weights[kinds] * targets, augmented.output, out=z[1:-1, : augmented.size])
        if pull is not None:
            z[1:-1, augmented.w] += pull
        if rises is not None:
            z[2:-1, augmented.size :] = by_kind(self.rise, kinds[:-1], rises)
        return self.chain.solve(z)[1:-1]

    def targets(self, signal: Array, guess: Array | None = None, cycles: int = 5) -> Array:
        """The readings at the knots that stand for `signal`.

        On an inexact grid these are what the grid predicts plus the true residuals, which GMRES
        finds. So the grid shapes how noise is smoothed, but the answer obeys the true equation.
        """
        plain = self._gathered(signal)
        if self.exact or not plain.any():
            return plain
        from scipy.sparse.linalg import LinearOperator, gmres

        def excess(flat: Array) -> Array:
            z = self.solve(flat.reshape(plain.shape))
            on_grid = z[:, : self.augmented.size] @ self.augmented.output.T
            return flat + (self._gathered(self.explained(z)) - on_grid).ravel()

        enough = _DEFECT * self.prior.noise * math.sqrt(plain.size)
        operator = LinearOperator((plain.size,) * 2, excess, dtype=float)
        start = (plain if guess is None else guess).ravel()
        options = {"rtol": 0, "atol": enough, "restart": 6, "maxiter": cycles}
        return gmres(operator, plain.ravel(), start, **options)[0].reshape(plain.shape)

    def explained(self, z: Array) -> Array:
        """The part of `signal` that a solution accounts for."""
        augmented = self.augmented
        if self.exact:
            return (z[:, : augmented.size] @ augmented.output.T)[self.grid.homes]
        space = replace(self.space, start=augmented.initial_state(z[0], self.log.initial))
        readings = simulate(space, self.times, self._sought(z))[self.rows]
        return readings + augmented.output[:, augmented.offsets] @ z[0, augmented.offsets]

    def fit(self, z: Array) -> Fit:
        log, augmented = self.log, self.augmented
        space = replace(
            self.space, start=self.space.start + augmented.initial_state(z[0], log.initial)
        )
        inputs = interpolated(self._clock, log.inputs, self.times) + self._sought(z)
        offsets = augmented.output[:, augmented.offsets] @ z[0, augmented.offsets]
        predicted = simulate(space, self.times, inputs)[self.rows] + offsets
        times = self.times + log.origin
        return Fit(log, space, times, self.rows, inputs, predicted, offsets, self.prior)

    def response(self, signal: Array) -> Array:
        """The strengths at the rows that the estimator would make of another signal."""
        z = self.solve(self._gathered(signal) if self.grid.exact else self.targets(signal, None, 1))
        return self.at_rows(z[:, self.augmented.w] / self.augmented.gains)

    def at_rows(self, at_knots: Array) -> Array:
        return interpolated(self.grid.knots, at_knots, self._clock)

    def posterior(self, probes: Array) -> Posterior:
        n = self.augmented.size
        gammas, labels = self.chain.covariances(probes)
        covariances, steps = gammas[:, :n, :n], labels[1:]
        variances = np.maximum(((probes @ covariances) * probes).sum(axis=2), 0)[steps]
        typical = steps[np.argsort(variances[:, -1])[len(steps) // 2]]
        # Between two knots the walk is a bridge, which the straight line leaves out.
        knots, (_, wander, bend) = self.grid.knots, self.prior.variances
        gap = np.diff(knots[-2:]).sum()
        share = (np.interp(self._clock, knots, np.arange(len(knots))) % 1)[:, None]
        loose, squares = share * (1 - share), probes[:, self.augmented.w] ** 2
        bridge = gap * loose * (squares @ wander) + gap**3 * loose**2 * (squares @ bend) / 3
        freedom = self.freedom(gammas, labels)
        return Posterior(self.at_rows(variances) + bridge, covariances[typical].copy(), freedom)

    def freedom(self, gammas: Array, labels: Indices) -> float:
        """The trace of the map from readings to predictions, from `Chain.covariances`."""
        output = self.augmented.output
        variances = (
            (output @ gammas[:, : self.augmented.size, : self.augmented.size]) * output
        ).sum(axis=2)
        return float((variances[labels[1:]] * self._weights[self.grid.kinds]).sum())

    def _sought(self, z: Array) -> Array:
        inputs = np.zeros((len(self.times), self.log.inputs.shape[1]))
        strengths = z[:, self.augmented.w] / self.augmented.gains
        inputs[:, self.log.unknown] = interpolated(self.grid.knots, strengths, self.times)
        return inputs

    def _gathered(self, signal: Array) -> Array:
        """The sum of each knot's readings, over the number that the grid says it has."""
        grid, sums = self.grid, np.zeros((len(self.grid.knots), signal.shape[1]))
        firsts = np.flatnonzero(np.diff(grid.homes, prepend=-1))
        sums[grid.homes[firsts]] = np.add.reduceat(np.where(self.seen, signal, 0), firsts)
        return sums / np.where(grid.patterns > 0, grid.patterns, 1)[grid.kinds]


def _roughness(signal: Array, size: float) -> float:
    """A first guess of the noise, from the readings' third differences."""
    differences = np.diff(signal, 3, axis=0)
    differences = differences[~np.isnan(differences)]
    return math.sqrt(np.mean(differences**2) / 20) if len(differences) > 8 else 0.01 * size


def by_kind(matrices: Array, kinds: Indices, rows: Array) -> Array:
    """matrices[kind] @ row, for each pair."""
    if len(rows) * matrices[0].size < 2**20 or len(matrices) > len(rows) / 8:
        return (matrices[kinds] @ rows[:, :, None])[:, :, 0]
    products = np.empty((len(rows), matrices.shape[1]))
    for kind, matrix in enumerate(matrices):
        products[kinds == kind] = rows[kinds == kind] @ matrix.T
    return products
