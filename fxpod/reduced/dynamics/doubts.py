"""Errors of the readings that are not independent noise, passed through the estimator."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.dynamics.grid import moving_mean
from fxpod.reduced.dynamics.log import equation_of
from fxpod.reduced.dynamics.smoothing import Fit, Smoother
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.discretisation import MESH_ROW, REACH, STEP_ROW, history_errors
from fxpod.reduced.model.state_space import StateSpace
from fxpod.reduced.statistics import budget as doubt

_RESAMPLINGS = 12
_LAGS = 24


class Doubt(NamedTuple):
    """The variances of probes · w, as (times, probes), that one cause adds."""

    label: str
    variances: Array
    warning: str | None = None


def of_residuals(smoother: Smoother, fit: Fit, probes: Array) -> Doubt:
    """Errors like the residuals: each sensor's whole, with a random sign and a small shift."""
    random, residuals = np.random.default_rng(0), np.nan_to_num(fit.residuals)
    (rows, sensors), variances = residuals.shape, np.zeros((len(residuals), len(probes)))
    for _ in range(_RESAMPLINGS):
        shifts = random.integers(-(rows // 20), rows // 20 + 1, sensors)
        errors = np.column_stack(list(map(np.roll, residuals.T, shifts)))
        variances += (smoother.response(errors * random.choice([-1, 1], sensors)) @ probes.T) ** 2
    # The fit has absorbed the share of the errors that its sources could imitate.
    left = max(1 - len(fit.log.unknown) / sensors, 0.2)
    variances = moving_mean(variances, rows // 40).clip(0) / (_RESAMPLINGS * left)
    return Doubt(doubt.CORRELATION, variances)


def of_late_change(space: StateSpace, fit: Fit, probes: Array) -> Array:
    """The least variances, for a change so late that the sensors have hardly felt it.

    The evidence takes a source that has been steady to stay so. Here it may change by its own size
    once in a log's length.
    """
    log = fit.log
    times, span = log.times, log.times[-1] - log.origin
    if len(times) < 3:
        return np.zeros((len(times), len(probes)))
    lags = np.geomspace(np.diff(times[-3:]).min() / 2, span / 2, _LAGS)
    steps = space.step_readings(lags)[:, :, log.unknown] / np.reshape(fit.prior.noise, (-1, 1))
    seen = np.append(0, np.cumsum(np.isfinite(log.readings).mean(axis=1)))
    # For a change that began each lag before the end, how many rows have felt it for each lag.
    felt = seen[np.searchsorted(times, times[-1] - lags[:, None] + lags - 1e-9 * span)]
    rows = np.diff(felt, append=seen[-1], axis=1)
    priors = np.outer(lags / span, np.mean(fit.strengths**2, axis=0))
    variances = priors / (1 + priors * (rows @ (steps**2).sum(axis=1)))
    # A change lasts, so its doubt does too.
    lasting = np.vstack([np.maximum.accumulate(variances[::-1])[::-1], 0 * priors[0]])
    return (lasting @ probes.T**2)[np.searchsorted(lags, times[-1] - times)]


def of_model(smoother: Smoother, fit: Fit, probes: Array, data: ModelData) -> list[Doubt]:
    """The errors of the reduced equation, the mesh and the step, as the build measured them."""
    error, noise = equation_of(data).error, fit.prior.noise
    signal = fit.predicted - fit.offsets - smoother.at_rest
    # The readings may be off all alike, or each in its own way.
    variances = (error * fit.strengths @ probes.T) ** 2
    if error * np.abs(signal).max() > 0.1 * noise:
        signs = np.random.default_rng(0).choice([-1, 1], signal.shape[1])
        variances += (smoother.response(error * signs * signal) @ probes.T) ** 2
    doubts, found = [Doubt("the reduced equation's error", variances)], data.discretisation
    if found is None:
        return doubts
    errors = history_errors(found, found.nearest(data.posterior), fit.log.times, signal)
    for row, label in [(MESH_ROW, doubt.MESH), (STEP_ROW, doubt.STEP)][: 1 + bool(data.dt)]:
        size, whole = (np.sqrt(np.mean(part[smoother.seen] ** 2)) for part in (errors[row], signal))
        # An error that the noise would hide calls for no finer mesh.
        warning = found.advice(row, size / whole, data.dt) if size > noise else None
        squares = (REACH * smoother.response(errors[row]) @ probes.T) ** 2
        # The estimate is too rough to tell the moments at which the error passes through 0.
        squares = np.maximum(squares, moving_mean(squares, len(squares) // 10))
        doubts.append(Doubt(label, squares, warning))
    return doubts


def gains_and_lags(data: ModelData) -> Array:
    """The errors of the mesh and of the step, as (causes, 2, sensors), for use row by row."""
    found, sensors = data.discretisation, len(data.layout.sensors)
    if found is None:
        return np.empty((0, 2, sensors))
    times = np.arange(2.0)
    errors = history_errors(
        found, found.nearest(data.posterior), times, np.tile(times, (sensors, 1)).T
    )
    lags, both = REACH * errors[[MESH_ROW, STEP_ROW][: 1 + bool(data.dt)]].transpose(1, 0, 2)
    return np.stack([both - lags, lags], axis=1)
