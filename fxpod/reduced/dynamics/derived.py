"""What follows from a history: resolutions, contributions, and settings for `follow`."""

from dataclasses import replace
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.dynamics.augmented import steady_states
from fxpod.reduced.dynamics.following import Settings
from fxpod.reduced.dynamics.grid import typical_gap
from fxpod.reduced.dynamics.log import equation_of, input_names
from fxpod.reduced.dynamics.smoothing import Smoother
from fxpod.reduced.dynamics.tracking import Track
from fxpod.reduced.model.stepping import simulate
from fxpod.reduced.statistics.noise import Noise


def resolutions(track: Track) -> Array:
    """For each unknown source, the width at half height of the smoother's averaging kernel.

    That is what it makes of a brief pulse in the middle of the log, away from any opening.
    """
    log, times = track.log, track.log.times
    smoother: Smoother = track.smoother
    widths: list[float] = []
    if track.prior.openings:
        smoother = Smoother.of(track.fit.space, log, replace(track.prior, openings=()), trial=True)
    watched, augmented = np.flatnonzero(log.seen.any(axis=1)), smoother.augmented
    middle, gap = watched[len(watched) // 2], typical_gap(times)
    for column, probe in zip(log.unknown, np.eye(augmented.size)[augmented.w], strict=True):
        pulse = np.zeros(log.inputs.shape)
        pulse[middle, column] = track.prior.noise * 1e3 / augmented.gains[len(widths)]
        kernel = smoother.response(_caused(track, times, pulse), probe[None])[:, 0]
        above = np.clip(kernel / max(kernel.max(), 1e-300) - 0.5, -1, None)
        # The share of each step in which a straight line stays above half the height.
        ends = np.sort([above[:-1], above[1:]], axis=0)
        shares = np.clip(ends[1] / np.maximum(ends[1] - ends[0], 1e-300), 0, 1)
        widths.append(max(shares @ np.diff(times), gap) if kernel.max() > 0 else np.inf)
    return np.array(widths)


def contribution(track: Track, name: Any) -> Array:
    """What one source or signal adds to the (times, sensors) readings."""
    reduction, fit = track.data.reduction, track.fit
    names = [*reduction.names, *equation_of(track.data).signals]
    if name not in names:
        raise InputError(unknown("source or signal", name, names))
    if (terms := track.data.nonlinear) and (terms.curves or name not in reduction.names):
        raise InputError(
            f"the readings are not linear in '{printable(name)}', so no part of them is its own; "
            "compare two runs of simulate"
        )
    column = len(reduction.totals) - len(reduction.names) + names.index(name)
    alone = fit.inputs * (np.arange(fit.inputs.shape[1]) == column)
    return _caused(track, fit.times, alone)[fit.rows]


def live_settings(track: Track) -> dict[str, Any]:
    """The arguments with which `follow` goes on as this history was made."""
    log, observations = track.log, track.log.observations.as_read
    # What differs from row to row cannot be foreseen, so each sensor keeps its latest.
    last = (len(log.times) - 1 - log.seen[::-1].argmax(axis=0)), np.arange(log.seen.shape[1])
    sigma, limit = (
        part[last] if np.ndim(part) == 2 else part
        for part in (observations.noise.sigma, observations.noise.limit)
    )
    sigma = track.prior.noise if sigma is None else np.where(sigma > 0, sigma, np.nanmax(sigma))
    # The weights are relative to the noise of a weighted reading, which is another one there.
    prior, names = (
        replace(track.prior, noise=float(np.mean(sigma**-2.0) ** -0.5)),
        input_names(track.data),
    )
    return Settings(
        noise=Noise(sigma, observations.noise.relative, limit),
        lam=prior.plain(track.names, track.may_jump),
        initial=log.initial,
        bias=observations.bias,
        hold=None if log.held is None else [names[column] for column in np.flatnonzero(log.held)],
    ).plain()


def _caused(track: Track, times: Array, inputs: Array) -> Array:
    """The readings of these inputs alone. A log that starts later finds them in a steady state."""
    space, log = track.fit.space, track.log
    steady = steady_states(space, log.initial) if log.initial else None
    start = 0 * space.start if steady is None else steady @ inputs[0]
    return simulate(replace(space, start=start), times - log.origin, inputs)
