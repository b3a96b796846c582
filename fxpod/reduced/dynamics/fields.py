"""f and u of a history, at the nodes and between them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, as_array, is_number
from fxpod.errors import InputError, printable
from fxpod.reduced.dynamics.errors import Functionals
from fxpod.reduced.dynamics.smoothing import Fit
from fxpod.reduced.model.elements import evaluation_matrix
from fxpod.reduced.model.stepping import interpolated, march
from fxpod.reduced.static.options import checked_bounds

if TYPE_CHECKING:
    from fxpod.reduced.dynamics.tracking import Track

# The search for the peak evaluates u at no more than so many nodes times rows, in one go.
_MOST_VALUES = 2**22
_ROUNDS = 16
# After an unknown start, u is unresolved while its bar is this share of its range, at these nodes.
_UNRESOLVED, _SAMPLED_NODES = 0.1, 24


class Peak(NamedTuple):
    """The highest u or, for a sink, the lowest."""

    value: float
    std: float
    node: int
    position: Array
    row: int
    lowest: bool


def source(track: "Track", t: Any, nodes: Any = slice(None)) -> Array:
    fit, nodal = track.fit, track.data.layout.nodal
    inputs = interpolated(fit.times, fit.inputs, np.array([_checked_time(fit, t)]), fit.space.held)[
        0
    ]
    values = nodal.modes[nodes] @ (track.gains * inputs[: len(track.gains)])
    if track.options.bounds is None or track.data.reduction.names:
        return values
    lower, upper = checked_bounds(track.options.bounds, len(nodal.points), "node")
    inside = np.clip(values, lower[nodes], upper[nodes])
    return inside if nodal.support is None else inside * nodal.support[nodes]


def state(track: "Track", t: Any) -> Array:
    fit, t = track.fit, _checked_time(track.fit, t)
    row = min(int(np.searchsorted(fit.times, t)), len(fit.times) - 1)
    if fit.times[row] == t:
        return track.data.layout.nodal.states @ fit.coordinates(row)
    times = np.insert(fit.times[: row + 1], row, t)
    inputs = interpolated(fit.times, fit.inputs, times, fit.space.held)
    y = march(fit.space, times - fit.log.origin, inputs)[row]
    coordinates = fit.space.expansion @ y + fit.space.bypass @ inputs[row]
    return track.data.layout.nodal.states @ coordinates


def at(track: "Track", points: Any) -> Functionals:
    """u at these points."""
    nodal, points = track.data.layout.nodal, as_array(points, "points")
    dim = nodal.points.shape[1]
    if points.ndim < 2:
        points = points.reshape(-1, 1) if dim == 1 else points.reshape(1, -1)
    if points.ndim != 2 or points.shape[1] != dim or not np.isfinite(points).all():
        raise InputError(f"points must be finite, of shape (points, {dim}), not {points.shape}")
    return Functionals.of_state(track.data, evaluation_matrix(nodal, points) @ nodal.states)


def first_resolved(track: "Track") -> int:
    """The first row from which u is known everywhere. After an unknown start that takes a while."""
    if track.log.initial != "unknown":
        return 0
    states = track.data.layout.nodal.states
    sampled = Functionals.of_state(track.data, states[:: 1 + len(states) // _SAMPLED_NODES])
    stds = np.sqrt(track.variance_of(sampled)).max(axis=1)
    limit = max(_UNRESOLVED * np.ptp(track.fit.predicted), 2 * np.median(stds))
    return int((stds <= limit).argmax())


def peak(track: "Track", first: int) -> Peak:
    """Before the row `first`, u is only known at the sensors."""
    fit, layout = track.fit, track.data.layout
    total, variance = track.values[:, -1], float(np.median(track.variances[:, -1]))
    lowest = bool(total.mean() < -max(0.5 * np.abs(total).mean(), 3 * variance**0.5))
    sign, points = -1 if lowest else 1, layout.nodal.points
    node, row = _highest(fit, layout.nodal.states, sign, first)
    weights, position = layout.nodal.states[[node]], points[node]
    early = np.where(fit.log.seen, sign * fit.series(fit.space.sensors), -np.inf)[:first]
    if early.max(initial=-np.inf) > sign * fit.series(weights)[row, 0]:
        row, sensor = map(int, np.unravel_index(early.argmax(), early.shape))
        weights, position = fit.space.sensors[[sensor]], layout.sensors[sensor]
        node = int(np.linalg.norm(points - position, axis=1).argmin())
    std = np.sqrt(track.variance_of(Functionals.of_state(track.data, weights))[row, 0])
    return Peak(float(fit.series(weights)[row, 0]), float(std), node, position, row, lowest)


def _highest(fit: Fit, states: Array, sign: int, first: int) -> tuple[int, int]:
    """The node and the row, from `first` on: over some rows and all nodes, and then by turns."""
    at_once, later = max(_MOST_VALUES // len(states), 1), fit.rows[first:]
    spread = np.linspace(0, len(later) - 1, min(len(later), _ROUNDS * at_once, 4096))
    rows = np.union1d(spread.round().astype(int), (sign * fit.predicted[first:]).argmax(axis=0))
    highest = np.full(len(states), -np.inf)
    for some in np.split(later[rows], range(at_once, len(rows), at_once)):
        highest = np.maximum(highest, (sign * fit.coordinates(some) @ states.T).max(axis=0))
    node = int(highest.argmax())
    for _ in range(3):
        row = int((sign * fit.series(states[[node]])[first:]).argmax())
        node = int((states @ (sign * fit.coordinates(later[row]))).argmax())
    return node, first + row


def _checked_time(fit: Fit, t: Any) -> float:
    first, last = fit.log.origin, float(fit.times[-1])
    slack = 1e-9 * (last - first)
    if not is_number(t) or not first - slack <= t <= last + slack:
        raise InputError(f"t must be a time from {first:g} to {last:g}, not {printable(repr(t))}")
    return min(max(float(t), first), last)
