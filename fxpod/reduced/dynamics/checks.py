"""Whether to believe a history, judged from its residuals and its posterior."""

import math
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import listing
from fxpod.reduced.dynamics.smoothing import Fit, Posterior, Smoother
from fxpod.reduced.model.data import Layout, ModelData
from fxpod.reduced.static.rules import MESH_TOLERANCE

# How often pure noise may fail one test.
_CHANCE = 2e-4
# Degrees of freedom that the residuals need to show structure, or to be held against σ.
_FEWEST_FOR_STRUCTURE, _FEWEST_FOR_SIZE = 12, 2
# Sources are confused where knowing the others would make a bar this many times tighter.
_CONFUSED = 10
# Constraints may raise the misfit by this factor.
_TOLERABLE = 2
_DELAYS = 24
# A blind share of the domain that is worth a warning, and a depth that counts as none.
_MUCH_BLIND, _SHALLOW = 0.1, 0.05


class Verdict(NamedTuple):
    """`correlated` residuals widen the bars, even if they are too small to be `adequate`'s."""

    adequate: bool | None = None
    reason: str | None = "the check was turned off"
    correlated: bool = False
    outliers: tuple[tuple[int, int], ...] = ()
    warnings: tuple[str, ...] = ()


def judge(smoother: Smoother, fit: Fit, smooth: Fit, taken: float, layout: Layout) -> Verdict:
    """The verdict on a fit, whose `smooth` and unbounded form took so many degrees of freedom.

    Bounds and sharp edges leave traces of their own in the residuals, which are no fault of the
    model unless they raise the misfit by much.
    """
    verdict = _judged(smoother, fit.residuals, taken, layout)
    if fit is smooth or verdict.adequate is not False:
        return verdict
    other = _judged(smoother, smooth.residuals, taken, layout)
    ratio = math.sqrt(np.nansum(fit.residuals**2) / (np.nansum(smooth.residuals**2) + 1e-300))
    if not other.adequate:
        return verdict
    if ratio < _TOLERABLE:
        return other._replace(correlated=verdict.correlated)
    conflict = f"bounds or sharp make the misfit {ratio:.2g} times larger, so they may not hold"
    return verdict._replace(warnings=(conflict,))


def _judged(smoother: Smoother, residuals: Array, taken: float, layout: Layout) -> Verdict:
    log, noise, weights = smoother.log, smoother.prior.noise, np.sqrt(smoother.precisions)
    residuals, signal = residuals * weights, smoother.signal * weights
    count = int(smoother.seen.sum())
    freedom, square = count - taken, float(np.nanmean(residuals**2))
    allowed = MESH_TOLERANCE**2 * float(np.nanmean(signal**2))
    warnings = []
    if len(log.unknown) and np.nansum((signal - residuals) ** 2) < noise**2 * _limit(taken):
        warnings.append(
            "no signal was detected: the readings are explained without any unknown source. A "
            "source that the sensors cannot see, or a weaker one than the error bars, may remain"
        )
    if freedom < (_FEWEST_FOR_STRUCTURE if log.noise is None else _FEWEST_FOR_SIZE):
        reason = (
            f"the history takes all but {max(freedom, 0):.0f} of the {count} readings' degrees of "
            "freedom, so a faulty sensor or a wrong model would go unnoticed"
        )
        return Verdict(None, reason, warnings=tuple(warnings))

    outliers = _outliers(residuals, noise * math.sqrt(freedom / count), allowed)
    for spot in outliers:
        residuals[spot] = np.nan
    slow = _slow_part(residuals, square * count / freedom)
    reasons = ["successive residuals are alike, which noise would not be"] * (slow > allowed)
    if log.noise is not None and square > noise**2 * _limit(freedom) / count + allowed:
        reasons.append(f"the misfit, {square**0.5:.3g}, is too large for a noise of {noise:.3g}")
    if reasons:
        squares = np.nansum(residuals**2, axis=0) / np.maximum(smoother.seen.sum(axis=0), 1)
        worst = f" The worst sensor is {layout.describe(int(squares.argmax()))}."
        warnings.append(
            f"the model does not explain the readings: {', and '.join(reasons)}. The error bars "
            f"were widened for it.{worst * (len(squares) > 1)} Check the coefficients and the "
            "boundary conditions, and whether a source is missing; bias allows for the sensors' "
            "offsets, initial for another start, and sharp for sudden changes"
        )
    if outliers:
        named = [f"{layout.describe(sensor)}, t = {log.times[row]:g}" for row, sensor in outliers]
        warnings.append(
            f"single readings stand far from their neighbours: {listing(named, 5)}. Each is an "
            "outlier, or else a very brief source; mark outliers as missing"
        )
    adequate = not reasons and not outliers
    return Verdict(adequate, None, slow > 0 or bool(reasons), outliers, tuple(warnings))


def confusions(smoother: Smoother, posterior: Posterior, fit: Fit, names: list[str]) -> list[str]:
    """Warnings that name the sources which the sensors cannot see, or cannot tell apart."""
    if not names:
        return []
    covariance = posterior.typical[smoother.augmented.w, smoother.augmented.w]
    least, strengths = posterior.variances[:, :-1].min(axis=0), fit.strengths
    gains, bars = smoother.augmented.gains, np.sqrt(np.diag(covariance).clip(1e-200))
    correlation = covariance / np.outer(bars, bars) + 1e-10 * np.eye(len(bars))
    wide = np.sqrt(least) * gains > 0.2 * np.sqrt(np.mean((strengths * gains) ** 2, axis=0)).max()
    confused = wide & (np.diag(np.linalg.inv(correlation)) > _CONFUSED**2)
    unseen = ~confused & (least * gains**2 > smoother.prior.variances[0] / 4)
    texts = (
        "the readings cannot tell these sources apart: {}. Trust only their sum; add a sensor "
        "near one of them, or give one as known",
        "the sensors barely see these sources within the log: {}. Their histories mean little",
    )
    return [
        text.format(listing(np.array(names)[chosen]))
        for text, chosen in zip(texts, (confused, unseen), strict=True)
        if chosen.any()
    ]


def unfelt_after(fit: Fit) -> float | None:
    """The time after which a source could double without any sensor noticing before the end."""
    times, sizes = fit.log.times, np.sqrt(np.mean(fit.strengths**2, axis=0))
    if len(times) < 2 or not sizes.any():
        return None
    back = np.unique(np.geomspace(1, len(times) - 1, _DELAYS).round().astype(int))
    steps = fit.space.step_readings(times[-1] - times[-1 - back])[:, :, fit.log.unknown]
    felt = np.maximum.accumulate(np.linalg.norm(steps, axis=1)) * sizes > 3 * fit.prior.noise
    # A source that is never felt is at rest, or has a warning of its own.
    unfelt = back[~felt[:, felt[-1]].all(axis=1)]
    return float(times[-1 - unfelt.max()]) if len(unfelt) else None


def blind_spots(data: ModelData) -> list[str]:
    """For an unknown field, the warnings about where the sensors cannot look."""
    if data.reduction.names or data.errors is None:
        return []
    share, depths = data.errors.blind_share or 0, data.errors.depths
    warnings = {
        f"the sensors cannot see about {share:.0%} of the domain; a source there goes unnoticed": (
            share > _MUCH_BLIND
        ),
        "all sensors are on the boundary, so depth is poorly resolved: a deep source is drawn too "
        "wide, and near the edge": depths is not None and depths.max() < _SHALLOW,
    }
    return [warning for warning, holds in warnings.items() if holds]


def _slow_part(residuals: Array, variance: float) -> float:
    """The most by which means over 2, 4, 8, … rows exceed those of noise, as a mean square."""
    sums, counts, most = np.nan_to_num(residuals), 1.0 * ~np.isnan(residuals), 0.0
    total = counts.sum()
    while len(sums) > 1:
        firsts = np.arange(0, len(sums), 2)
        sums, counts = np.add.reduceat(sums, firsts), np.add.reduceat(counts, firsts)
        blocks, energy = int((counts > 0).sum()), (sums**2 / np.maximum(counts, 1)).sum()
        # A sensor that is a little noisier than the rest, or rounding, is no structure.
        if energy > variance * max(_limit(blocks), 1.3 * blocks):
            most = max(most, (energy - variance * blocks) / total)
    return float(most)


def _outliers(residuals: Array, sigma: float, allowed: float) -> tuple[tuple[int, int], ...]:
    """(row, sensor) of the residuals that stand alone far above the rest, worst first."""
    sizes = np.pad(np.abs(np.nan_to_num(residuals)), ((1, 1), (0, 0)))
    sigmas = max(5.5, 1.5 + math.sqrt(2 * math.log(residuals.size)))
    own = np.array([1.4826 * np.median(each[each > 0]) if each.any() else 0 for each in sizes.T])
    limits = np.maximum(sigmas * np.maximum(own, 0.7 * sigma), math.sqrt(6 * allowed))
    rows, sensors = np.nonzero(sizes > limits)
    peaks = sizes[rows, sensors]
    alone = np.maximum(sizes[rows - 1, sensors], sizes[rows + 1, sensors]) < 0.6 * peaks
    order = np.flatnonzero(alone)[np.argsort(-peaks[alone])]
    return tuple(zip((rows[order] - 1).tolist(), sensors[order].tolist(), strict=True))


def _limit(freedom: float) -> float:
    from scipy.special import chdtri

    return float(chdtri(max(freedom, 1), _CHANCE))
