"""The findings of a calibration."""

import math
from collections.abc import Sequence

import numpy as np

from fxpod.reduced.calibration.descent import PRIOR_PRECISION
from fxpod.reduced.calibration.experiment import Experiment
from fxpod.reduced.calibration.posterior import CENTRING, Fit
from fxpod.reduced.model.equation import ReducedEquation
from fxpod.reduced.statistics.diagnostics import Residuals, diagnose
from fxpod.reduced.statistics.findings import Finding

# In shares: a standard deviation below which readings have said something of a parameter.
_NARROW = 0.1
# A factor on the variance below which a slight correlation is not worth a warning.
NOTABLE = 4.0


def conflicts(equation: ReducedEquation, fit: Fit, *, touching: bool = False) -> list[Finding]:
    """Values that are pushed beyond their range, or `touching` its end, and discord."""
    best, found = fit.best, []
    ends = best.shares.round().astype(int)
    is_near = (np.abs(best.shares - ends) < best.spreads.clip(1e-3)) & (best.spreads < _NARROW)
    for index in np.flatnonzero(best.pushed | (touching & is_near)):
        name, end = equation.parameters[index], ends[index]
        side, value = ("lower", "upper")[end], equation.ranges[index, end]
        found.append(Finding("at the range's edge", names=[name], side=side, value=value))
    return found + [Finding("discord", factor=math.sqrt(fit.discord))] * bool(fit.discord > 1)


def findings(
    equation: ReducedEquation, fit: Fit, experiments: Sequence[Experiment]
) -> list[Finding]:
    """All that a user should know after a calibration. The last experiment is the new one."""
    found = conflicts(equation, fit, touching=True) + _undetermined(equation, fit, experiments)
    for latest in experiments[-1:]:
        shares, sampling = fit.best.shares, latest.sampling
        left = latest.count - latest.spent - len(shares)
        residuals = Residuals(latest.misfit(shares), left, latest.swing(shares) ** 2, latest.given)
        if outliers := diagnose(sampling, residuals).outliers:
            found.append(
                Finding("outliers in a calibration", readings=[*map(sampling.reading, outliers)])
            )
        if latest.given and latest.noise > 1.5 * latest.given:
            found.append(Finding("no parameters fit", misfit=latest.noise, noise=latest.given))
        if latest.correlation > NOTABLE:
            found.append(Finding("correlated", factor=math.sqrt(latest.widening)))
    return found


def _undetermined(
    equation: ReducedEquation, fit: Fit, experiments: Sequence[Experiment]
) -> list[Finding]:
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

    found = []
    if tangled.any():
        kind = "tangled with sources" if sources else "tangled"
        found.append(Finding(kind, names=names[tangled], sources=dict.fromkeys(sources)))
    if (loose & ~tangled).any():
        found.append(Finding("undetermined", names=names[loose & ~tangled]))
    if fit.rivals and not loose.any():
        values = dict(zip(names, equation.values(fit.rivals[0].shares), strict=True))
        found.append(Finding("rival parameters", values=values))
    return found
