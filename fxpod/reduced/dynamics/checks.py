"""What the shared diagnostics mean for a history, and the checks that only a history has."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fxpod.reduced.dynamics.smoothing import Fit, Posterior, Smoother, smooth
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.static import blind
from fxpod.reduced.static.options import checked_bounds
from fxpod.reduced.statistics.chance import chi_square_limit
from fxpod.reduced.statistics.diagnostics import Diagnosis, Residuals, diagnose
from fxpod.reduced.statistics.findings import Finding
from fxpod.reduced.statistics.model_error import MESH_TOLERANCE

# Sources are confused where knowing the others would make a bar this many times tighter.
_CONFUSED = 10
# Constraints may raise the misfit by this factor.
_TOLERABLE = 2
# A freer start must lower it by this one.
_BETTER = 1.1
# A few modes overshoot a compact source by up to this share of its peak, as a Fourier series does.
_RIPPLE = 0.5
_DELAYS, _SAMPLED_ROWS = 24, 50


def judged(
    smoother: Smoother, fit: Fit, unbounded: Fit, taken: float
) -> tuple[Diagnosis, list[Finding]]:
    """The diagnosis and the findings of a fit, whose `unbounded` form took so much freedom."""
    log, sampling = fit.log, fit.log.observations.sampling
    diagnosis, findings = _diagnosed(smoother, fit, taken), []
    if fit is not unbounded and diagnosis.adequate is not True:
        diagnosis = _of_constraints(smoother, fit, unbounded, taken, diagnosis)
    if diagnosis.misfit and diagnosis.misfit.kind == "constraints conflict":
        findings.append(diagnosis.misfit)
    elif diagnosis.adequate is False and _is_start_wrong(smoother, unbounded, taken):
        findings.append(Finding("wrong start", start=log.initial or "as the problem states"))
    else:
        if diagnosis.misfit:
            squares = np.bincount(sampling.sensor_of, log.observations.whiten(fit.errors) ** 2)
            worst = int((squares / np.bincount(sampling.sensor_of).clip(1)).argmax())
            facts = diagnosis.misfit.facts | {"worst": worst if len(squares) > 1 else None}
            findings.append(Finding("misfit of a log", **facts))
        if diagnosis.outliers:
            findings.append(
                Finding("spikes", readings=[*map(sampling.reading, diagnosis.outliers)])
            )

    explained = log.observations.whiten(smoother.signal - fit.errors)
    if len(log.unknown) and explained @ explained < fit.prior.noise**2 * chi_square_limit(
        max(taken, 1)
    ):
        findings.append(Finding("no signal"))
    sensors, sources = int(log.seen.any(axis=0).sum()), len(log.unknown)
    if sensors <= sources and not (fit.prior.shared or diagnosis.unjudged):
        diagnosis = diagnosis._replace(
            unjudged=Finding("no spare sensor", sensors=sensors, sources=sources)
        )
    return diagnosis, findings


def _diagnosed(smoother: Smoother, fit: Fit, taken: float) -> Diagnosis:
    observations = fit.log.observations
    residuals, signal = observations.whiten(fit.errors), observations.whiten(smoother.signal)
    left, square = len(residuals) - taken, float(np.mean(signal**2))
    return diagnose(observations.sampling, Residuals(residuals, left, square, observations.level))


def _of_constraints(
    smoother: Smoother, fit: Fit, unbounded: Fit, taken: float, own: Diagnosis
) -> Diagnosis:
    """Bounds and sharp edges leave traces of their own, which are no fault unless large."""
    other, ratio = _diagnosed(smoother, unbounded, taken), _misfit_ratio(fit, unbounded)
    if other.adequate is False:
        return own
    is_large = np.nansum(fit.errors**2) > MESH_TOLERANCE**2 * np.nansum(smoother.signal**2)
    misfit = (
        Finding("constraints conflict", ratio=ratio) if ratio >= _TOLERABLE and is_large else None
    )
    return other._replace(misfit=misfit, is_correlated=own.is_correlated)


def _is_start_wrong(smoother: Smoother, fit: Fit, taken: float) -> bool:
    """Whether a failed check passes once the start is left open."""
    if fit.log.initial == "unknown":
        return False
    freed = smooth(
        smoother.space, replace(fit.log, initial="unknown"), replace(fit.prior, openings=())
    )
    return _misfit_ratio(fit, freed) > _BETTER and bool(_diagnosed(smoother, freed, taken).adequate)


def _misfit_ratio(fit: Fit, other: Fit) -> float:
    return math.sqrt(np.nansum(fit.errors**2) / (np.nansum(other.errors**2) + 1e-300))


def are_ripples(data: ModelData, bounds: Any, fit: Fit, unbounded: Fit) -> bool:
    """Whether a field's bounds spoil its fit only because its few modes ripple.

    The field itself can then obey them, by detail that the sensors do not see.
    """
    if _misfit_ratio(fit, unbounded) < _TOLERABLE:
        return False
    modes = data.layout.nodal.modes
    lower, upper = checked_bounds(bounds, len(modes), "node")
    f = unbounded.strengths[:: 1 + len(fit.rows) // _SAMPLED_ROWS] @ modes.T
    inside = np.clip(f, lower, upper)
    return bool(np.abs(f - inside).max() < _RIPPLE * np.ptp(inside))


def confusions(
    smoother: Smoother, posterior: Posterior, fit: Fit, names: list[str]
) -> list[Finding]:
    """The sources that the sensors cannot see, or cannot tell apart."""
    if not names:
        return []
    covariance = posterior.typical[smoother.augmented.w, smoother.augmented.w]
    least, strengths = posterior.variances[:, :-1].min(axis=0), fit.strengths
    gains, bars = smoother.augmented.gains, np.sqrt(np.diag(covariance).clip(1e-200))
    correlation = covariance / np.outer(bars, bars) + 1e-10 * np.eye(len(bars))
    wide = np.sqrt(least) * gains > 0.2 * np.sqrt(np.mean((strengths * gains) ** 2, axis=0)).max()
    confused = wide & (np.diag(np.linalg.inv(correlation)) > _CONFUSED**2)
    unseen = ~confused & (least * gains**2 > smoother.prior.variances[0] / 4)
    kinds = {"alike sources": confused, "faint sources": unseen}
    return [
        Finding(kind, names=np.array(names)[these]) for kind, these in kinds.items() if these.any()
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


def blind_spots(data: ModelData) -> list[Finding]:
    """For an unknown field, where the sensors cannot look."""
    if data.reduction.names or data.errors is None:
        return []
    depths = data.errors.depths
    return blind.coverage(data.errors.blind_share or 0, 1 if depths is None else depths.max())
