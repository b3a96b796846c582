"""The history of a varying model whose parameters are uncertain."""

import math
from dataclasses import replace

import numpy as np

from fxpod.reduced.calibration import diagnosis
from fxpod.reduced.calibration.calibrate import experiments_of
from fxpod.reduced.calibration.log_experiment import LogExperiment
from fxpod.reduced.calibration.posterior import narrowed
from fxpod.reduced.dynamics.log import Log, equation_of
from fxpod.reduced.dynamics.smoothing import Fit, smooth
from fxpod.reduced.dynamics.tracking import Options, Track, track
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.draws import sensor_gains
from fxpod.reduced.model.parameters import DOUBT, MISFIT, ParameterPosterior, parameters
from fxpod.reduced.model.stepping import interpolated, simulate

# Narrowing smooths the log some dozens of times, so it takes only this many first readings.
_MOST_READINGS = 50_000


def uncertain_track(data: ModelData, log: Log, options: Options) -> Track:
    """Lets the log narrow the parameters, tracks at their centre, and adds their doubt."""
    if data.posterior is None:
        return track(data, log, options)
    equation, posterior, fit = equation_of(data), data.posterior, None
    head = log.head(_MOST_READINGS // log.readings.shape[1] + 1)
    # As many histories as sensors can explain any log, whatever the parameters.
    if (~np.isnan(head.readings)).any(axis=0).sum() > len(log.unknown):
        kept = experiments_of(data, posterior.experiments)
        posterior, fit = narrowed(equation, posterior, kept, LogExperiment(data, head))
    found = track(
        replace(data, posterior=posterior), log, options, equation.values(posterior.shares)
    )
    found.parameters = parameters(equation, posterior)
    if fit is not None:
        found.warnings += diagnosis.conflicts(equation, fit)
    _add_doubts(found, posterior)
    return found


def _add_doubts(found: Track, posterior: ParameterPosterior) -> None:
    data, log, prior = found.data, found.log, found.prior
    equation = equation_of(data)
    space = equation.at(equation.values(posterior.shares), data.dt)
    centre = smooth(space, log, prior)
    rest = interpolated(found.fit.times, found.fit.inputs, centre.times) - centre.inputs

    def moved(other: Fit) -> Fit:
        """The answer, changed as its smooth and unbounded form changes."""
        return replace(other, inputs=other.inputs + rest)

    others = [
        (moved(smooth(equation.at(values, data.dt), log, prior)), equation.gains(values))
        for values in equation.values(posterior.draws)
    ]
    found.add_deviations(DOUBT, others)
    if posterior.scatter and len(log.unknown):
        caused = centre.predicted - centre.offsets
        caused = caused - simulate(space, log.times - log.origin, log.inputs)
        errors = posterior.scatter * sensor_gains(caused.shape[1])
        errors *= math.sqrt(len(errors))
        logs = (replace(log, readings=log.readings + row * caused) for row in errors)
        others = [(moved(smooth(space, each, prior)), found.gains) for each in logs]
        found.add_deviations(MISFIT, others)
