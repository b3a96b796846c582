"""The warnings of a calibration."""

import math
from collections.abc import Sequence

import numpy as np

from fxpod.arrays import Array, format_point
from fxpod.errors import listing, printable
from fxpod.reduced.calibration.descent import PRIOR_PRECISION
from fxpod.reduced.calibration.experiment import Experiment
from fxpod.reduced.calibration.posterior import CENTRING, Fit
from fxpod.reduced.model.equation import ReducedEquation

# In shares: a standard deviation below which readings have said something of a parameter.
_NARROW = 0.1
# A factor on the variance below which a slight correlation is not worth a warning.
_NOTABLE = 4.0
# An outlier exceeds the median residual this many times, among at least so many readings.
_GROSS, _FEWEST = 10, 12


def conflicts(equation: ReducedEquation, fit: Fit, *, touching: bool = False) -> list[str]:
    """Values that are pushed beyond their range, or `touching` its end, and discord."""
    best, messages = fit.best, []
    ends = best.shares.round().astype(int)
    is_near = (np.abs(best.shares - ends) < best.spreads.clip(1e-3)) & (best.spreads < _NARROW)
    for index, (name, end) in enumerate(zip(equation.parameters, ends, strict=True)):
        if best.pushed[index] or (touching and is_near[index]):
            messages.append(
                f"'{printable(name)}' is at the {('lower', 'upper')[end]} edge of its range, "
                f"{equation.ranges[index, end]:g}, and may lie beyond it. Build the model with a "
                "wider range, or look for another fault that this value makes up for"
            )
    if fit.discord > 1:
        messages.append(
            "these readings and the earlier calibration disagree about the parameters, so its "
            f"std is widened {math.sqrt(fit.discord):.2g} times. Has anything changed in between?"
        )
    return messages


def doubts(equation: ReducedEquation, fit: Fit, experiments: Sequence[Experiment]) -> list[str]:
    """All that a user should know after a calibration. The last experiment is the new one."""
    messages = [
        *conflicts(equation, fit, touching=True),
        *_undetermined(equation, fit, experiments),
    ]
    for latest in experiments[-1:]:
        messages += _outliers(latest, latest.misfit(fit.best.shares))
        if latest.given and latest.noise > 1.5 * latest.given:
            messages.append(
                "no values of the parameters explain the readings: the misfit, "
                f"{latest.noise:.3g}, is too large for a noise of {latest.given:.3g}. "
                "The std follows the misfit"
            )
        if latest.correlation > _NOTABLE:
            messages.append(
                "the residuals are correlated, as they are where a model is imperfect, so the "
                f"parameters' std is widened {math.sqrt(latest.widening):.3g} times"
            )
    return messages


def _outliers(experiment: Experiment, misfit: Array) -> list[str]:
    """Names a few readings that make up most of the misfit, and so decide the fit."""
    sizes, (places, place_of, moments, moment_of) = np.abs(misfit), experiment.where
    rows = np.argsort(-sizes)[: 1 + len(sizes) // 100]
    rows = rows[sizes[rows] > _GROSS * max(np.median(sizes), experiment.given or 0)]
    if (
        experiment.count - experiment.spent < _FEWEST
        or not 2 * sizes[rows] @ sizes[rows] > sizes @ sizes
    ):
        return []
    named = [
        format_point(places[place_of[row]], 8)
        + f", t = {moments[moment_of[row]]:g}" * (len(moments) > 1)
        for row in rows
    ]
    return [
        f"gross outliers make up most of the misfit: at {listing(named, 8)}. Check those "
        "readings, or mark them as missing"
    ]


def _undetermined(
    equation: ReducedEquation, fit: Fit, experiments: Sequence[Experiment]
) -> list[str]:
    names, best = np.array(equation.parameters, dtype=object), fit.best
    curvatures, axes = np.linalg.eigh(best.jacobian.T @ best.jacobian)
    curvatures = np.maximum(curvatures, CENTRING)
    # A parameter is undetermined if its variance hangs on the weight that the range is given.
    loose = axes**2 @ (1 / curvatures) > 2.5 * axes**2 @ (1 / (curvatures + PRIOR_PRECISION))
    loose &= (fit.posterior.draws - fit.posterior.shares).std(axis=0) > 0.01
    tangled = loose & (axes**2 @ curvatures > _NARROW**-2)

    sources: list[str] = []
    for experiment in experiments:
        if not (experiment.unknown and loose.any()):
            continue
        centre = experiment.strengths(best.shares)
        for axis in axes.T[curvatures < PRIOR_PRECISION]:
            ends = [np.clip(best.shares + sign * 0.05 * axis, 0, 1) for sign in (-1, 1)]
            change = np.abs(experiment.strengths(ends[1]) - experiment.strengths(ends[0]))
            moved = change > 0.01 * np.abs(centre)
            sources += np.array(experiment.unknown, dtype=object)[moved].tolist()
            tangled |= loose & moved.any() & (np.abs(axis) > 0.1)

    messages = []
    if tangled.any():
        others = f" and the strength of {listing(dict.fromkeys(sources), 8)}" if sources else ""
        advice = "a known source" if sources else "another kind of experiment"
        messages.append(
            f"the readings cannot separate {listing(names[tangled])}{others}: only a combination "
            f"is known, and the ranges settle the rest. Fix one of them, or add {advice}"
        )
    if (loose & ~tangled).any():
        messages.append(
            f"the readings say little or nothing about {listing(names[loose & ~tangled])}; "
            "value and std are mostly those of the range"
        )
    if fit.rivals and not loose.any():
        values = equation.values(fit.rivals[0].shares)
        pairs = (f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
        messages.append(
            f"other values fit the readings about as well: {listing(pairs)}. The std covers both"
        )
    return messages
