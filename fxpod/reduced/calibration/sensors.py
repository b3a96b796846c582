"""What a calibration learns beside the parameters: the noise, the offsets and the model's error."""

import math
from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.calibration.diagnosis import NOTABLE
from fxpod.reduced.calibration.experiment import Experiment
from fxpod.reduced.model.parameters import ParameterPosterior
from fxpod.reduced.statistics.budget import over_draws

# A discrepancy adds a state for each sensor. Among more it averages out, as `scatter` has it.
_MOST_SENSORS = 32
_LAGS = 32
# The time constant comes from the lag at which the correlation has fallen to this.
_NEARLY = 0.85


def learned(posterior: ParameterPosterior, experiment: Experiment) -> ParameterPosterior:
    """With what this experiment shows, at the values that the posterior has from it."""
    observations, shares = experiment.observations, posterior.shares
    posterior = replace(
        posterior, noise=experiment.noise, digests=[*posterior.digests, experiment.digest]
    )
    residuals = observations.values - experiment.predicted(shares)
    if observations.bias is not None and experiment.is_blind:
        # The unknown sources have taken up a part of the offsets, and no one knows which.
        posterior = replace(posterior, offset_std=observations.bias)
    elif observations.bias is not None:
        offsets, variances = _offsets(experiment, shares)
        moves = over_draws(posterior, lambda draw: _offsets(experiment, draw)[0])
        stds = np.sqrt(variances + sum(move**2 for move in moves))
        residuals = residuals - offsets[observations.sampling.all_sensors]
        earlier = 0 if posterior.offsets is None else posterior.offsets
        posterior = replace(posterior, offsets=earlier + offsets, offset_std=stds)

    times = experiment.times
    if times is None or experiment.correlation <= NOTABLE or residuals.shape[1] > _MOST_SENSORS:
        return posterior
    stds, time, white = _slow_part(residuals, times)
    if (
        posterior.discrepancy is not None
        and posterior.discrepancy @ posterior.discrepancy > stds @ stds
    ):
        stds, time = posterior.discrepancy, posterior.correlation_time or time
    return replace(
        posterior, discrepancy=stds, correlation_time=time, noise=experiment.given or white
    )


def _offsets(experiment: Experiment, shares: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of each sensor's offset."""
    observations, sampling, noise = experiment.observations, experiment.sampling, experiment.noise
    assert observations.bias is not None
    priors, sensor_of = observations.bias**2, sampling.sensor_of
    weights = np.ones(sampling.count) if observations.weights is None else observations.weights
    variances = (noise / weights) ** 2
    if not sampling.has_series:  # the noise then holds the offsets too
        variances = np.maximum(variances - priors[sensor_of], 1e-2 * variances)
    residuals = sampling.pick(observations.values - experiment.predicted(shares))
    left = priors / (1 + priors * np.bincount(sensor_of, 1 / variances, len(priors)))
    return left * np.bincount(sensor_of, residuals / variances, len(priors)), left


def _slow_part(residuals: Array, times: Array) -> tuple[Array, float, float]:
    """Each sensor's slow error, its correlation time, and the white noise beside it."""
    seen, values = ~np.isnan(residuals), np.nan_to_num(residuals)

    def covariances(lag: int) -> Array:
        pairs = (seen[lag:] & seen[: len(seen) - lag]).sum(axis=0)
        return (values[lag:] * values[: len(values) - lag]).sum(axis=0) / pairs.clip(1)

    slow, lags = (
        covariances(1).clip(1e-300),
        np.unique(np.geomspace(1, len(times) - 1, _LAGS).astype(int)),
    )
    # A model's error is smooth, and this process is rough; short lags keep it from being too rough.
    lag = next((lag for lag in lags if covariances(lag).sum() < _NEARLY * slow.sum()), lags[-1])
    kept = np.clip(covariances(lag).sum() / slow.sum(), 0.1, _NEARLY)
    white = math.sqrt(np.nanmean(np.diff(residuals, axis=0) ** 2) / 2)
    # A sensor that was missing, or that the fit happened to favour, errs as the others do.
    stds = np.sqrt((slow + slow[seen.any(axis=0)].mean()) / 2)
    return stds, float(np.median(times[lag:] - times[:-lag])) / -math.log(kept), white
