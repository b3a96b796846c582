"""An experiment with sources that vary in time."""

from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.calibration.experiment import Experiment, listed, remembered
from fxpod.reduced.dynamics.augmented import Prior
from fxpod.reduced.dynamics.evidence import choose
from fxpod.reduced.dynamics.log import Log, equation_of, sensor_weights
from fxpod.reduced.dynamics.smoothing import smooth
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.discretisation import Discretisation, history_errors
from fxpod.reduced.model.stepping import simulate
from fxpod.reduced.statistics.batch_means import Where


class LogExperiment(Experiment):
    """Unknown histories are smoothed, with the prior that the evidence last chose."""

    def __init__(self, data: ModelData, log: Log) -> None:
        self._equation, self._log = equation_of(data), log
        self._seen = ~np.isnan(log.readings)
        self._weights, given = sensor_weights(log.noise, self._seen.shape[1])
        self._shared = np.zeros(len(self._weights))
        self._prior: Prior | None = None
        self._tuned: tuple[Array, float] | None = None
        self._solved = remembered(self._equation, self._solve, log.readings.size)

        moment_of, place_of = np.nonzero(self._seen)
        where = Where(data.layout.sensors, place_of, log.times, moment_of)
        names, self._sources = data.reduction.names, len(data.reduction.totals)
        self._names = [*[None] * (self._sources - len(names)), *names]
        self._named = [column for column in log.unknown if self._names[column] is not None]
        unknown = [str(self._names[column]) for column in self._named]
        super().__init__(data, log.readings[self._seen], where, given, unknown)
        self.is_blind = bool(len(log.unknown))

    def misfit(self, shares: Array) -> Array:
        return self._whitened(self._log.readings - self._solved(shares)[0])

    def tune(self, shares: Array) -> None:
        log, counts = self._log, np.maximum(self._seen.sum(axis=0), 1)
        if log.bias is not None:
            ratios = log.bias * self._weights / self.noise
            self._shared = (1 - 1 / np.sqrt(1 + counts * ratios**2)) / counts
        if (len(log.unknown) or log.initial) and self._is_stale(shares):
            space = self._equation.at(self._equation.values(shares), self._data.dt)
            self._prior = choose(space, log, self._data.reduction.kind.nodal_fields)
            self._solved = remembered(self._equation, self._solve, log.readings.size)
            offsets = 0 if log.bias is None else np.count_nonzero(log.bias)
            self.spent = max(smooth(space, log, self._prior).freedom() - offsets, 0)
            self.complexity = self.spent
            self._tuned = shares, float(np.linalg.norm(self.misfit(shares)))

    def strengths(self, shares: Array) -> Array:
        return self._solved(shares)[1]

    def mesh_errors(self, shares: Array, found: Discretisation, sample: int) -> Array:
        errors = history_errors(found, sample, self._log.times, self._caused(shares))
        return np.array([self._whitened(each) for each in errors])

    def swing(self, shares: Array) -> float:
        return float(np.sqrt(np.mean(self._caused(shares)[self._seen] ** 2)))

    def record(self) -> dict[str, Any]:
        log, names = self._log, [*self._names, *self._equation.signals]
        columns = np.setdiff1d(np.arange(len(names)), log.unknown)
        arrays = {key: listed(getattr(log, key)) for key in ("readings", "times", "noise", "bias")}
        known = {names[column]: listed(log.inputs[:, column]) for column in columns}
        return {**arrays, "known": known, "initial": log.initial}

    def _is_stale(self, shares: Array) -> bool:
        """Whether the prior was chosen far from here, or for a fit that was much worse."""
        if self._tuned is None or np.abs(shares - self._tuned[0]).max() > 0.2:
            return True
        return bool(np.linalg.norm(self.misfit(shares)) < 0.9 * self._tuned[1])

    def _whitened(self, rows: Array) -> Array:
        weighted = np.where(self._seen, rows, 0) * self._weights
        return (weighted - self._shared * weighted.sum(axis=0))[self._seen]

    def _caused(self, shares: Array) -> Array:
        """The predicted readings, less those of the initial value."""
        space = self._equation.at(self._equation.values(shares), self._data.dt)
        return self._solved(shares)[0] - simulate(space, np.zeros(1), self._log.inputs[:1])

    def _solve(self, values: Array) -> tuple[Array, Array]:
        """The predicted readings without the sensors' offsets, and each history's size."""
        log, space = self._log, self._equation.at(values, self._data.dt)
        if self._prior is None:
            return simulate(space, log.times, log.inputs), np.empty(0)
        fit = smooth(space, log, self._prior)
        return fit.predicted - fit.offsets, np.linalg.norm(fit.inputs[:, self._named], axis=0)
