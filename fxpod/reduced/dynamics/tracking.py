"""From a log to a history with its error bars."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.dynamics import checks, doubts
from fxpod.reduced.dynamics.augmented import Prior
from fxpod.reduced.dynamics.constrained import Box, constrained, loosened
from fxpod.reduced.dynamics.evidence import choose
from fxpod.reduced.dynamics.log import Log, equation_of
from fxpod.reduced.dynamics.smoothing import Fit, Smoother
from fxpod.reduced.dynamics.weights import Lam, checked_weights, lam_of
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.static.options import checked_bounds

# A field's bounds are imposed at no more than so many nodes times knots.
_MOST_BOUNDED = 4_000_000


class Options(NamedTuple):
    """The options of `Model.track` that are no part of the log."""

    lam: Any = "auto"
    bounds: Any = None
    sharp: bool = False
    check: bool = True


@dataclass(eq=False)
class Track:
    """A history. Its quantities are each recovered source's strength, and last the total.

    Attributes:
        gains: Of the sources: f = Φ (gains · w).
        variances: Of the quantities, as (times, quantities).
        includes: What the variances include.
        excess: The error that the model and correlated residuals add, as a share of the total.
        others: Groups of other answers. Each adds its mean square deviation to every variance.
    """

    data: ModelData
    options: Options
    fit: Fit
    gains: Array
    lam: Lam
    variances: Array
    verdict: checks.Verdict
    includes: list[str]
    warnings: list[str]
    excess: float
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    others: list[list[tuple[Fit, Array]]] = field(default_factory=list)

    @property
    def log(self) -> Log:
        return self.fit.log

    @property
    def prior(self) -> Prior:
        return self.fit.prior

    @property
    def names(self) -> list[str]:
        return recovered_names(self.data, self.log.unknown)

    @cached_property
    def values(self) -> Array:
        """The quantities, as (times, quantities)."""
        return self._quantities(self.fit, self.gains)

    @property
    def misfit(self) -> float:
        return float(np.sqrt(np.nanmean(self.fit.residuals**2)))

    def add_deviations(self, label: str, others: list[tuple[Fit, Array]]) -> None:
        """Widen every bar by the mean square deviation of other (fit, gains) from this one."""
        for fit, gains in others:
            self.variances += (self._quantities(fit, gains) - self.values) ** 2 / len(others)
        self.includes.append(label)
        self.others.append(others)

    def _quantities(self, fit: Fit, gains: Array) -> Array:
        strengths = fit.inputs[fit.rows, : len(gains)]
        return strengths @ probes_of(self.data, self.log.unknown, gains).T


def track(data: ModelData, log: Log, options: Options, values: Array | None = None) -> Track:
    """The history for these values of the parameters."""
    equation, names = equation_of(data), recovered_names(data, log.unknown)
    values = np.empty(0) if values is None else values
    space, gains = equation.at(values, data.dt), equation.gains(values)
    shared, box = not data.reduction.names, _box(data, log, options.bounds)
    weights = checked_weights(options.lam, names, len(log.unknown))
    prior = choose(space, log, shared, curved=not options.sharp, weights=weights)

    smoother = Smoother.of(space, log, prior)
    augmented, targets = smoother.augmented, smoother.targets(smoother.signal)
    probes = probes_of(data, log.unknown, gains)[:, log.unknown]
    joint = np.zeros((len(probes), augmented.size))
    joint[:, augmented.w] = probes / augmented.gains
    posterior, fit = smoother.posterior(joint), smoother.fit(smoother.solve(targets))
    warnings = checks.confusions(smoother, posterior, fit, names) + checks.blind_spots(data)
    if box and names and weights is None and not options.sharp:
        smoother.factor(prior := loosened(smoother, targets, posterior, box))
        posterior = smoother.posterior(joint)
    variances, smooth = posterior.variances, fit

    if len(log.unknown) and (box or options.sharp):
        fit, converged = constrained(smoother, targets, posterior, box, options.sharp)
        if options.sharp:
            # An edge may lie a little to either side, which the smooth answer's distance shows.
            variances = np.maximum(variances, ((fit.strengths - smooth.strengths) @ probes.T) ** 2)
        if not converged:
            warnings.append("the iteration for bounds or sharp edges has not fully converged")

    if names and weights is None:
        variances = np.maximum(variances, doubts.of_late_change(space, fit, probes))

    verdict = checks.Verdict()
    if options.check:
        verdict = checks.judge(smoother, fit, smooth, posterior.freedom, data.layout)
    causes = doubts.of_model(smoother, fit, probes, data)
    causes += [doubts.of_residuals(smoother, fit, probes)] if verdict.correlated else []
    widened = sum((cause.variances for cause in causes), variances)
    includes = ["the noise", "the blur of the smoothing"]
    includes += ["the sensors' offsets"] * (log.bias is not None)
    includes += ["the unknown start"] * (log.initial == "unknown")
    return Track(
        *(data, options, fit, gains, lam_of(prior, augmented, posterior.typical, names)),
        variances=widened,
        verdict=verdict,
        includes=includes + [cause.label for cause in causes],
        warnings=[*verdict.warnings, *warnings, *filter(None, (c.warning for c in causes))],
        excess=float(np.sqrt((widened - variances)[:, -1].sum() / _squares(fit, probes))),
    )


def _squares(fit: Fit, probes: Array) -> float:
    return float(((np.abs(fit.strengths) @ np.abs(probes[-1])) ** 2).sum()) or math.inf


def recovered_names(data: ModelData, unknown: Any) -> list[str]:
    """Empty for a field."""
    return [data.reduction.names[source] for source in unknown if data.reduction.names]


def probes_of(data: ModelData, unknown: Any, gains: Array) -> Array:
    """The rows that give the quantities from the strengths of all sources."""
    named = np.eye(len(gains))[unknown if data.reduction.names else []]
    return np.vstack([named, data.reduction.totals * gains])


def _box(data: ModelData, log: Log, bounds: Any) -> Box | None:
    if bounds is None:
        return None
    names, count = data.reduction.names, len(log.unknown)
    if names:
        whole = _has_size(bounds, len(names))
        lower, upper = checked_bounds(bounds, len(names) if whole else count, "recovered source")
        chosen = log.unknown if whole else slice(None)
        return Box(np.eye(count), lower[chosen], upper[chosen])
    modes = data.layout.nodal.modes
    lower, upper = checked_bounds(bounds, len(modes), "node")
    nodes = np.flatnonzero(np.abs(modes).max(axis=1) > 0)
    most = _MOST_BOUNDED // len(log.times)
    if most < min(2 * count, len(nodes)):
        raise InputError(
            f"bounds on a field take at most {_MOST_BOUNDED // (2 * count):,} rows for this "
            "model; average the log's rows, or track it in parts with initial='unknown'"
        )
    nodes = np.random.default_rng(0).permutation(nodes)[: min(most, 20 * count)]
    return Box(modes[nodes], lower[nodes], upper[nodes])


def _has_size(bounds: Any, size: int) -> bool:
    return isinstance(bounds, list | tuple) and any(np.shape(end) == (size,) for end in bounds)
