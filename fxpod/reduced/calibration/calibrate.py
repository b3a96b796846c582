"""A model's parameters from experiments, and from their exact values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fxpod.arrays import is_number
from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.calibration import diagnosis
from fxpod.reduced.calibration.constant_experiment import ConstantExperiment, responses_of
from fxpod.reduced.calibration.experiment import Experiment
from fxpod.reduced.calibration.log_experiment import LogExperiment
from fxpod.reduced.calibration.posterior import update
from fxpod.reduced.dynamics.log import checked_log
from fxpod.reduced.model.constant import at_parameters, equation_of, with_gains
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.equation import shares_of
from fxpod.reduced.model.parameters import ParameterPosterior


def calibrated(
    data: ModelData,
    readings: Any,
    times: Any,
    known: Any,
    noise: Any,
    bias: Any,
    initial: Any = None,
) -> ModelData:
    """The model that also knows this experiment."""
    posterior, own = _posterior(data, "calibrate"), data.layout.times
    if known is not None and not isinstance(known, Mapping):
        raise InputError(f"known must map names to values, not {printable(repr(known))}")
    arguments = {"readings": readings, "known": known, "noise": noise, "bias": bias}
    if data.varying:
        if times is None:
            raise InputError("a varying model needs the times of the readings' rows")
        arguments |= {"times": times, "initial": initial}
    elif initial is not None:
        raise InputError("`initial` is for the log of a varying model; this one is constant")
    elif times is not None and (own is None or not np.array_equal(times, own)):
        raise InputError(
            "this model's sources are constant, and its readings are those that it was built for; "
            "leave out `times`, or build it with varying=True"
        )
    experiments = experiments_of(data, [*posterior.experiments, arguments])
    latest = experiments[-1]
    latest.tune(posterior.shares)
    if not latest.can_inform(len(posterior.shares)):
        is_open = latest.count - latest.spent >= 0.5
        raise InputError(
            f"{latest.count} readings are too few to fit the parameters and estimate the noise as "
            "well; give `noise`"
            if is_open
            else "the unknown sources could explain these readings whatever the parameters; "
            "give their strengths in `known`, or add sensors"
        )
    return _updated(data, posterior, experiments)


def fixed(data: ModelData, values: Mapping[str, Any]) -> ModelData:
    """The model in which these parameters are plain numbers. The others are conditioned on them."""
    posterior, equation = _posterior(data, "fix"), equation_of(data)
    numbers = np.full(len(posterior.shares), np.nan)
    for name, value in values.items():
        if name not in equation.parameters:
            raise InputError(unknown("parameter", name, equation.parameters))
        index = equation.parameters.index(name)
        lower, upper = equation.ranges[index]
        if not (is_number(value) and lower <= value <= upper):
            raise InputError(
                f"'{printable(name)}' must be a number from {lower:g} to {upper:g}, not "
                f"{printable(repr(value))}; for others, build the model with a wider range"
            )
        numbers[index] = value
    free, shares = np.isnan(numbers), shares_of(equation.ranges, numbers)
    if data.discretisation:
        data = replace(data, discretisation=data.discretisation.fixed(shares))
    data = replace(data, equation=equation.substituted(numbers))
    if not free.any():
        data = at_parameters(replace(data, posterior=None), numbers[free])
        return data if data.varying else replace(with_gains(data, numbers[free]), equation=None)

    columns, root = np.linalg.qr(posterior.root[:, free])
    target = posterior.target - posterior.root[:, ~free] @ shares[~free]
    start = ParameterPosterior.prior(free.sum())
    start = replace(start, root=root, target=target @ columns, scatter=posterior.scatter)
    return _updated(data, start, experiments_of(data, posterior.experiments))


def experiments_of(data: ModelData, records: Sequence[dict[str, Any]]) -> list[Experiment]:
    if data.varying:
        return [LogExperiment(data, checked_log(data, **record)) for record in records]
    responses = responses_of(data)
    return [ConstantExperiment(data, responses, **record) for record in records]


def _updated(
    data: ModelData, posterior: ParameterPosterior, experiments: list[Experiment]
) -> ModelData:
    equation = equation_of(data)
    fit = update(equation, posterior, experiments)
    kept = [] if fit.is_summed else [experiment.record() for experiment in experiments]
    doubts = (
        diagnosis.doubts(equation, fit, experiments) if experiments or posterior.root.any() else []
    )
    scatter = max([posterior.scatter, *(each.scatter(fit.best.shares) for each in experiments)])
    posterior = replace(fit.posterior, experiments=kept, warnings=doubts, scatter=scatter)
    return at_parameters(replace(data, posterior=posterior), equation.values(posterior.shares))


def _posterior(data: ModelData, verb: str) -> ParameterPosterior:
    if data.posterior is None or not len(data.posterior.shares):
        raise InputError(
            f"this model has no parameters to {verb}; put an fxpod.Parameter into its problem, "
            "or a [parameters] table into its study, and build it again"
        )
    return data.posterior
