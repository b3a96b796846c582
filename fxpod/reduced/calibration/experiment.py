"""One set of readings, as a function of the parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.calibration.descent import PRIOR_PRECISION
from fxpod.reduced.model.constant import equation_of
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.discretisation import Discretisation
from fxpod.reduced.model.equation import ReducedEquation
from fxpod.reduced.statistics.batch_means import Where, partitions, student, variance_factor
from fxpod.reduced.statistics.neighbours import Neighbours

Value = TypeVar("Value")

# Of the signal: below this, residuals are rounding error.
_LEAST_NOISE = 1e-7
# Beyond this the model is not imperfect but wrong, which a warning says.
_MOST_SCATTER = 0.3
# Standard deviations by which neighbours must be more alike than white noise makes them.
_SIGNIFICANCE = 3.0
# About this share of the reduced equation's error mimics a change of one parameter.
_ALIGNED = 0.5
_NUMBERS_KEPT = 2**24


class Experiment(ABC):
    """The unknown sources are fitted anew for each θ, so only what they cannot explain counts.

    Attributes:
        given: The σ of a weighted reading that the user gave, if any.
        noise: The σ in use. It exceeds the given one where the misfit demands that.
        widening: The factor on its square, for correlated residuals and for an estimated σ.
        correlation: The part of that factor which is due to correlation.
        is_poor: Whether the misfit is more than white noise of the given size.
        spent: The degrees of freedom that the unknown sources take.
        complexity: The part of them that a prior on a field or a history allows.
        expected_scatter: The `scatter` of a calibration, which these readings will have too.
        unknown: The names of the sources that are fitted.
        is_blind: Whether any source is, a field included.
    """

    def __init__(
        self,
        data: ModelData,
        readings: Array,
        where: Where,
        given: float | None,
        unknown: list[str],
    ) -> None:
        self._data = data
        self.count, self.given, self.unknown = len(readings), given, unknown
        size = math.sqrt(readings @ readings / self.count)
        self.noise, self._least = given or size or 1.0, _LEAST_NOISE * size or 1e-100
        self.widening = self.correlation = 1.0
        self.is_poor = False
        self.spent = self.complexity = self.expected_scatter = 0.0
        self.where, self.is_blind = where, bool(unknown)
        self._batchings, self._sensors = partitions(where), len(np.unique(where.place_of))

    @abstractmethod
    def misfit(self, shares: Array) -> Array:
        """The weighted residuals, with the sensors' offsets whitened away."""

    @abstractmethod
    def tune(self, shares: Array) -> None:
        """Choose how freely the unknown sources may fit, and weigh the offsets against `noise`."""

    @abstractmethod
    def strengths(self, shares: Array) -> Array:
        """The size of each source in `unknown`."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The arguments that make this experiment again, as JSON can hold them."""

    @abstractmethod
    def mesh_errors(self, shares: Array, found: Discretisation, sample: int) -> Array:
        """What the mesh and what the time step add to `misfit`, as two rows."""

    @abstractmethod
    def swing(self, shares: Array) -> float:
        """The root mean square of the change in the readings that the experiment caused."""

    def scatter(self, shares: Array) -> float:
        """The error of a sensor's gain that would do as much harm as the residuals' correlation."""
        if self.count <= self._sensors:
            return 0.0
        error = self.noise * math.sqrt((self.correlation - 1) * self._sensors / self.count)
        return min(error / max(self.swing(shares), 1e-300), _MOST_SCATTER)

    def absorbed(self, shares: Array) -> Array:
        """Orthonormal columns for what the unknown sources take out of the misfit, if at hand."""
        return np.empty((self.count, 0))

    def can_inform(self, parameters: int) -> bool:
        """Whether readings are left over, and then some to estimate the noise."""
        return self.count - self.spent >= (0.5 if self.given else parameters + 0.5)

    def residuals(self, shares: Array) -> Array:
        """Of unit variance. They are infinite where the equation has no solution."""
        try:
            misfit = self.misfit(shares)
        except np.linalg.LinAlgError:
            return np.full(self.count, math.inf)
        return misfit / (self.noise * math.sqrt(self.widening))

    def estimate_noise(self, shares: Array, jacobian: Array | None = None) -> None:
        """Set σ from the misfit. With the Jacobian of `residuals`, allow for the fit as well."""
        from scipy.special import chdtri

        misfit = self.misfit(shares)
        jacobian = None if jacobian is None else jacobian * math.sqrt(self.widening)
        directions = None if jacobian is None else informed(jacobian)
        freedom = self.count - self.spent - (0 if directions is None else (directions**2).sum())
        freedom, squares = max(float(freedom), 0.5), float(misfit @ misfit)
        if self.given and squares <= self.given**2 * chdtri(freedom, 0.002):
            self.noise, self.widening = self.given, 1.0
        else:
            self.noise = max(math.sqrt(squares / freedom), self._least)
            self.widening = 1.0 if directions is None else student(freedom)
        if jacobian is not None and directions is not None:
            scaled, absorbed = misfit / self.noise, self.absorbed(shares)
            self.correlation = variance_factor(scaled, directions, absorbed, self._batchings)
            structure = max(self.correlation, self._against_model(scaled))
            self.is_poor = structure > 1 or self.noise > (self.given or math.inf)
            guards = self._against_scatter(shares), self._against_prior(jacobian)
            self.widening = max(self.widening, structure, *guards)
            self.widening += self._own_errors(shares, jacobian) / self.noise**2

    def _own_errors(self, shares: Array, jacobian: Array) -> float:
        """The noise² that would move a parameter as the reduction, the mesh and the step do."""
        found, posterior = self._data.discretisation, self._data.posterior
        square = self.count * (_ALIGNED * equation_of(self._data).error * self.swing(shares)) ** 2
        if found and posterior:
            errors = self.mesh_errors(
                shares, found, found.nearest(replace(posterior, shares=shares))
            )
            precision = jacobian.T @ jacobian + PRIOR_PRECISION * np.eye(len(shares))
            covariance = np.linalg.pinv(precision, 1e-15, hermitian=True)
            shifts = ((errors @ jacobian @ covariance) ** 2).sum(axis=0)
            square += float((shifts / np.diag(covariance).clip(1e-300)).max())
        return square

    def adds_little(self, shares: Array, draws: Array) -> bool:
        """Whether the readings agree with a calibration, and say no more than it did."""
        self.estimate_noise(shares)
        here = self.residuals(shares)
        told = np.mean([((self.residuals(draw) - here) ** 2).sum() for draw in draws])
        expected = max(self._against_scatter(shares), 1)
        is_consistent = (
            self.noise == (self.given or self.noise) and self._against_model(here) <= expected
        )
        return bool(is_consistent and told < len(shares) * max(expected, self.complexity / 2))

    def _against_scatter(self, shares: Array) -> float:
        gain = self.expected_scatter and self.expected_scatter * self.swing(shares) / self.noise
        return gain**2 * self.count / self._sensors

    def _against_model(self, residuals: Array) -> float:
        """The widening that keeps the model's own error from passing for knowledge of θ.

        Unknown sources leave the parameters only faint traces in the readings. Where a smooth
        misfit remains, as much again may lie along those traces, so all of it counts as one error.
        """
        if not self.is_blind or self.count < 2:
            return 1.0
        chance, neighbours = _SIGNIFICANCE * residuals @ residuals, self._neighbours
        sums = [(residuals[group] @ residuals).mean() for group in neighbours.groups]
        rows = zip(sums, neighbours.pairs, strict=True)
        return max((each for each, pairs in rows if each * math.sqrt(pairs) > chance), default=1.0)

    @cached_property
    def _neighbours(self) -> Neighbours:
        places, place_of, moments, moment_of = self.where
        return Neighbours(places[place_of], moments[moment_of] if len(moments) > 1 else None)

    def _against_prior(self, jacobian: Array) -> float:
        """The widening that keeps a prior on the sources from passing for knowledge of θ.

        Over a range, χ² changes by about `complexity` merely because the smoothing does. A weak
        curvature is widened away, and a strong one until that pull stays within the error bar.
        """
        curvatures = np.maximum(np.linalg.eigvalsh(jacobian.T @ jacobian), 1e-9)
        return float(np.minimum(self.complexity**2 / curvatures, curvatures / 3).max())


def informed(jacobian: Array) -> Array:
    """An orthonormal basis of the Jacobian's columns, shrunk where the ranges say more."""
    curvatures, axes = np.linalg.eigh(jacobian.T @ jacobian)
    floor = PRIOR_PRECISION + 1e-14 * curvatures[-1]
    return jacobian @ (axes / np.sqrt(np.maximum(curvatures, 0) + floor))


def remembered(
    equation: ReducedEquation, solve: Callable[[Array], Value], size: int
) -> Callable[[Array], Value]:
    """solve(θ) as a function of the shares, which keeps its last answers of `size` numbers each."""

    @lru_cache(min(max(_NUMBERS_KEPT // size, 2), 256))
    def kept(key: bytes) -> Value:
        return solve(equation.values(np.frombuffer(key)))

    return lambda shares: kept(shares.tobytes())


def listed(values: Any) -> Any:
    """Numbers as JSON holds them; NumPy reads None back as NaN."""
    if values is None:
        return None
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
