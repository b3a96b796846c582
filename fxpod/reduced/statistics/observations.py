"""Readings with their noise model, as every method takes them.

The errors have the covariance Σ = diag(σ²) + Σ_sensors bias² 1 1ᵀ. `whiten` applies level · Σ^(−½),
scaled so that equal σ leave the residuals, and the meaning of λ, as they are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from fxpod.arrays import Array, Indices, as_array, positive, sparse_rows
from fxpod.errors import InputError, printable
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.statistics.noise import Noise, as_gaussian, likeliest
from fxpod.reduced.statistics.sampling import Sampling

# Reweighting ends when no prediction moves by this share of its reading's std.
_SETTLED, _MOST_REWEIGHTINGS = 0.05, 12


class Whitening:
    """W, which picks the readings that are present, weights them and removes shared offsets.

    Args:
        weights: One per present reading, with a mean square of 1; None for equal ones.
        offsets: Each sensor's bias, over the noise of a weighted reading.
    """

    def __init__(
        self, sampling: Sampling, weights: Array | None = None, offsets: Array | None = None
    ) -> None:
        self.sampling, self.weights, self.offsets = sampling, weights, offsets
        self.is_identity = sampling.used is None and weights is None and offsets is None

    @property
    def key(self) -> tuple:
        parts = self.sampling.used, self.weights, self.offsets
        return tuple(None if part is None else part.tobytes() for part in parts)

    def __call__(self, values: Array) -> Array:
        picked = self.sampling.pick(values)
        if self.weights is not None:
            picked = picked * self.weights
        if self.offsets is not None:
            picked = picked - (self._shared.T @ (self._shared @ picked.T)).T
        return picked

    @cached_property
    def _shared(self) -> Any:
        """The sparse Q with I − QᵀQ = (I + Σ offset² s sᵀ)^(−1/2), for each sensor's weights s."""
        assert self.offsets is not None
        sensor_of = self.sampling.sensor_of
        weights = np.ones(len(sensor_of)) if self.weights is None else self.weights
        squares = np.bincount(sensor_of, weights**2)[sensor_of]
        shares = 1 - 1 / np.sqrt(1 + self.offsets[sensor_of] ** 2 * squares)
        entries = weights * np.sqrt(shares / squares)
        return sparse_rows(entries[:, None], sensor_of[:, None], len(self.offsets)).T.tocsr()


@dataclass(frozen=True, eq=False)
class Observations:
    """One set of readings, or one log.

    Attributes:
        values: In the shape of `sampling`, with NaN for a missing one.
        noise: Its `sigma` and `limit` broadcast to that shape.
        bias: The standard deviation of each sensor's constant offset.
        repeats: How many readings were averaged into each one.
        guess: Stands in for a noise that is not given, in weighing `bias` against it.
        original: What these observations are the Gaussian form of, with the noise as fitted.
    """

    values: Array
    sampling: Sampling
    noise: Noise = field(default_factory=Noise)
    bias: Array | None = None
    repeats: Indices | None = None
    guess: float | None = None
    original: "Observations | None" = None

    @property
    def is_gaussian(self) -> bool:
        return not self.noise.relative and self.noise.limit is None

    @property
    def as_read(self) -> "Observations":
        return self.original or self

    @property
    def level(self) -> float | None:
        """The noise of a weighted reading; None where it has to be estimated."""
        return self._weighting[1]

    @property
    def weights(self) -> Array | None:
        return self._weighting[0]

    @cached_property
    def whitening(self) -> Whitening:
        unit = self.level or self.guess
        if self.bias is None or not (unit and self.sampling.has_series):
            return Whitening(self.sampling, self.weights)
        return Whitening(self.sampling, self.weights, self.bias / unit)

    def whiten(self, residuals: Array) -> Array:
        return self.whitening(residuals)

    def with_values(self, values: Array) -> "Observations":
        return replace(self, values=values, sampling=self.sampling.only(present(values)))

    def head(self, rows: int) -> "Observations":
        """The first rows of a log."""
        assert self.sampling.all_times is not None
        sigma, limit = (
            part[:rows] if np.ndim(part) == 2 else part
            for part in (self.noise.sigma, self.noise.limit)
        )
        sampling = Sampling.of_log(self.sampling.positions, self.sampling.all_times[:rows, 0])
        noise, values = Noise(sigma, self.noise.relative, limit), self.values[:rows]
        return Observations(values, sampling.only(_present(values)), noise, self.bias)

    def about(self, predicted: Array, taken: float) -> "Observations":
        """The Gaussian form about a prediction, which took so many degrees of freedom."""
        sampling, noise = self.sampling, self.noise
        values, predicted = sampling.pick(self.values), sampling.pick(predicted)
        limits = self._picked(-math.inf if noise.limit is None else noise.limit)
        is_under, values = values <= limits, np.fmax(values, limits)
        sigma = None if noise.sigma is None else self._picked(noise.sigma)
        sigma, relative, widening = likeliest(
            sigma, noise.relative, values, is_under, predicted, taken
        )
        stds = np.hypot(sigma, relative * predicted)
        if self.repeats is not None:
            stds = stds / np.sqrt(sampling.pick(self.repeats))
        values[is_under], stds[is_under] = as_gaussian(
            limits[is_under], predicted[is_under], stds[is_under]
        )
        if np.isnan(values).all():
            raise InputError("every reading is under its limit, so any weak source would fit")
        fitted = Noise(sigma if noise.sigma is None else noise.sigma, relative, noise.limit)
        gaussian = replace(self, noise=Noise(sampling.spread(widening * stds)), repeats=None)
        gaussian = replace(gaussian, original=replace(self, noise=fitted))
        return gaussian.with_values(sampling.spread(values))

    def _picked(self, values: Any) -> Array:
        return self.sampling.pick(np.broadcast_to(values, self.sampling.shape))

    @cached_property
    def _weighting(self) -> tuple[Array | None, float | None]:
        sigma = given = self.noise.sigma
        if self.repeats is not None:
            sigma = (1.0 if given is None else given) / np.sqrt(np.maximum(self.repeats, 1))
        if given is not None and self.bias is not None and not self.sampling.has_series:
            sigma = np.hypot(sigma, self.bias)  # with one reading per sensor, just more noise
        if sigma is None or isinstance(sigma, float):
            return None, sigma
        # The sensors of a log count alike, however many of their readings are missing.
        sizes = sigma if np.ndim(sigma) < len(self.sampling.shape) else self._picked(sigma)
        least = float(sizes.min())
        scale = math.sqrt(np.mean((least / sizes) ** 2))
        weights = None if least == sizes.max() else least / scale / self._picked(sigma)
        return weights, None if given is None else least / scale


class Prediction(Protocol):
    @property
    def predicted(self) -> Array: ...
    @property
    def freedom(self) -> float: ...


Fitted = TypeVar("Fitted", bound=Prediction)


def reweighted(observations: Observations, fit: Callable[[Observations], Fitted]) -> Observations:
    """The Gaussian form of the observations about their own fit: iteratively reweighted.

    The weights come from the prediction. Taken from the readings, they would favour low ones.
    """
    if observations.is_gaussian:
        return observations
    values, limit = observations.values, observations.noise.limit
    start = values if limit is None else np.where(values <= limit, limit, values)
    gaussian = replace(observations, values=start, noise=Noise())
    found, step, last = fit(gaussian), 1.0, math.inf
    predicted = found.predicted
    for _ in range(_MOST_REWEIGHTINGS):
        gaussian = observations.about(predicted, gaussian.sampling.count - found.freedom)
        found = fit(gaussian)
        moves = found.predicted - predicted
        # In a plain reading's std, as one far under its limit has no weight until it is passed.
        noise: Any = gaussian.as_read.noise
        moved = np.nanmax(
            np.abs(moves + 0 * values) / np.hypot(noise.sigma, noise.relative * predicted)
        )
        if moved < _SETTLED:
            break
        # Newton's method overshoots where no reading is above its limit.
        step = step / 2 if moved > last / 2 else min(2 * step, 1)
        predicted, last = predicted + max(step, 0.25) * moves, moved
    return gaussian


def observations_of(
    data: ModelData,
    sampling: Sampling,
    values: Array,
    noise: Any = None,
    bias: Any = None,
    repeats: Indices | None = None,
) -> Observations:
    """With what a user passed as `noise` and `bias`. A calibration may supply the latter."""
    sampling = sampling.only(present(values))
    if bias is None and data.posterior is not None:
        bias = data.posterior.offset_std
    return Observations(
        values, sampling, checked_noise(noise, sampling), checked_bias(bias, sampling), repeats
    )


def planned(sampling: Sampling, noise: Any, user: str, values: Array | None = None) -> Observations:
    """For a `user` that has no prediction, and so takes only a plain noise."""
    values = np.zeros(sampling.shape) if values is None else values
    sampling = sampling.only(present(values))
    observations = Observations(values, sampling, checked_noise(noise, sampling))
    if not observations.is_gaussian:
        raise InputError(
            f"{user} has no prediction for `relative` or `limit` to refer to; give it the standard "
            "deviation that you expect of each reading"
        )
    return observations


def present(values: Array) -> Indices | None:
    """The flat indices of the readings that are there, or None if all are."""
    if np.isinf(values).any():
        row, *sensor = np.argwhere(np.isinf(values))[0]
        whose = f"of sensor {sensor[0]} " if sensor else ""
        raise InputError(f"the reading {whose}in row {row} is infinite")
    used = _present(values)
    if used is not None and not len(used):
        raise InputError("all readings are missing")
    return used


def _present(values: Array) -> Indices | None:
    missing = np.isnan(values)
    return np.flatnonzero(~missing) if missing.any() else None


def checked_noise(noise: Any, sampling: Sampling) -> Noise:
    """A `Noise` whose parts broadcast to the readings. A mapping holds its arguments."""
    if isinstance(noise, dict) and noise.keys() <= {"sigma", "relative", "limit"}:
        noise = Noise(**noise)
    noise = noise if isinstance(noise, Noise) else Noise(noise)
    sigma = _per_reading(noise.sigma, "noise", sampling)
    limit = _per_reading(noise.limit, "limit", sampling)
    if sigma is not None and not sigma.ndim:
        is_none = sigma == 0 and noise.relative
        return Noise(None if is_none else positive(float(sigma), "noise"), noise.relative, limit)
    if sigma is not None:
        is_whole = sigma.shape == sampling.shape
        sizes = sampling.pick(sigma) if is_whole else sigma
        for index in np.flatnonzero(~((sizes > 0) & (sizes < math.inf)))[:1]:
            row = sampling.row(index) // math.prod(sigma.shape[1:]) if is_whole else index
            raise InputError(f"noise must be positive, but row {row} has {sizes[index]:g}")
    return Noise(sigma, noise.relative, limit)


def checked_bias(bias: Any, sampling: Sampling) -> Array | None:
    """One standard deviation for each sensor, or None if all are 0."""
    sizes = _per_reading(bias, "bias", sampling)
    if sizes is None:
        return None
    if not ((sizes >= 0) & (sizes < math.inf)).all():
        raise InputError(
            f"bias must be a positive number, or one per sensor, not {printable(repr(bias))}"
        )
    sizes, sensors = np.broadcast_arrays(sizes, sampling.all_sensors)
    of_sensors = np.zeros(len(sampling.positions))
    of_sensors[sensors] = sizes
    if (of_sensors[sensors] != sizes).any():
        raise InputError("bias is a sensor's constant offset, so all its readings must share one")
    return of_sensors if of_sensors.any() else None


def _per_reading(given: Any, name: str, sampling: Sampling) -> Array | None:
    if given is None:
        return None
    values, shape, sensors = (
        np.array(as_array(given, name)),
        sampling.shape,
        len(sampling.positions),
    )
    if values.shape in ((), shape):
        return values
    if values.shape == (sensors,):
        return values[sampling.all_sensors]
    if (*values.shape, 1) == shape:
        return values[:, None]
    raise InputError(
        f"{name} must be a number, one per sensor ({sensors}) or one per reading "
        f"({' × '.join(map(str, shape))} numbers), not shape {values.shape}"
    )
