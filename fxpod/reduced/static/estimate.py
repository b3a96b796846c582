"""The outcome of an inversion. What is not needed to find it is computed on first use."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypedDict, TypeVar, cast

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.model.bases import BasisKind
from fxpod.reduced.model.data import Layout
from fxpod.reduced.static import blind
from fxpod.reduced.static.iteration import Step
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.static.posterior import Posterior
from fxpod.reduced.static.spectrum import Spectrum
from fxpod.reduced.statistics import correlation
from fxpod.reduced.statistics.budget import CORRELATION, Doubt

Value = TypeVar("Value")

# A singular vector of which the residual keeps this share tells of the noise, not of the source.
_UNFITTED = 0.9

NO_POSTERIOR = (
    "that needs a reduced model, no bounds on a field, sharp=False, a noise that is given or can "
    "be estimated, and λ > 0 unless the readings determine every mode"
)


def _lazy(compute: Callable[[Any], Value]) -> Value:
    """`cached_property`, typed as the plain attribute that it stands in for."""
    return cast(Value, cached_property(compute))


class Strength(TypedDict):
    """A named source's factor, the standard error of that, and its integral at that factor."""

    value: float
    std: float
    total: float


class Estimate:
    """What every kind of inversion gives. The defaults are those of one with no more to say."""

    layout: Layout
    kind: BasisKind
    modes: int
    readings: Array
    source: Array
    predicted: Array
    lam: float
    noise: float
    misfit: float
    total: float

    adequate: bool | None = None
    outliers: Sequence[int] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    unjudged = "the check was not run"
    operator: WeightedOperator | None = None
    history: Sequence[Step] = ()
    iterations = 0
    converged = True
    sharp = bounded = False
    parameters: Mapping[str, Mapping[str, float]] = MappingProxyType({})
    bias: float | None = None

    @property
    def strengths(self) -> dict[str, Strength]:
        return {}

    @property
    def posterior(self) -> Posterior | None:
        return None

    @property
    def sight(self) -> blind.Sight | None:
        """Where the sensors see. Only a model of nodal fields knows."""
        if self.operator is None or not self.kind.nodal_fields:
            return None
        return self.operator.derived(blind.Sight)

    @property
    def includes(self) -> list[str]:
        """What the error bars include."""
        return []

    def require_posterior(self) -> Posterior:
        if self.posterior is None:
            raise InputError(f"this answer has no Gaussian posterior: {NO_POSTERIOR}")
        return self.posterior


@dataclass(kw_only=True, eq=False)
class FieldEstimate(Estimate):
    """An answer found as nodal values: by full finite elements, with bounds, or sharp."""

    layout: Layout
    kind: BasisKind
    modes: int
    readings: Array
    source: Array
    predicted: Array
    lam: float
    noise: float
    misfit: float
    total: float
    warnings: Sequence[str]
    history: Sequence[Step]
    iterations: int
    converged: bool
    sharp: bool = False
    bounded: bool = False


class ModalEstimate(Estimate):
    """An answer f = Φ w.

    Args:
        signal: The readings less the offset, NaN where missing.
        spectral: Their coordinates along the singular vectors.

    Attributes:
        doubters: Each gives further errors of this answer. They are asked once, when an error bar
            is first wanted.
        least_noise: A floor under the estimated σ.
        spent: The degrees of freedom that something else took from the residuals.
    """

    doubters: Sequence[Callable[["ModalEstimate"], Iterable[Doubt]]] = ()
    operator: WeightedOperator
    least_noise = spent = 0.0

    def __init__(
        self,
        operator: WeightedOperator,
        spectrum: Spectrum,
        signal: Array,
        spectral: Array,
        damping: float,
        known_noise: float | None,
    ) -> None:
        self.operator, self.spectrum = operator, spectrum
        self.signal, self.spectral = signal, spectral
        self.damping = self.likeliest = damping
        self.known_noise = known_noise
        self.lam = damping / operator.count
        self.weights = spectrum.right.dot(spectrum.gains(damping) * spectral)

    @_lazy
    def layout(self) -> Layout:
        return self.operator.data.layout

    @_lazy
    def kind(self) -> BasisKind:
        return self.operator.data.reduction.kind

    @_lazy
    def modes(self) -> int:
        return len(self.weights)

    @_lazy
    def readings(self) -> Array:
        return self.signal + self.operator.data.offset

    @_lazy
    def source(self) -> Array:
        return self.layout.nodal.combine(self.weights)

    @_lazy
    def predicted(self) -> Array:
        data = self.operator.data
        return data.offset + data.reduction.coupling @ self.weights @ data.reduction.patterns

    @_lazy
    def total(self) -> float:
        return float(self.operator.data.reduction.totals @ self.weights)

    @_lazy
    def residuals(self) -> Array:
        """Weighted, and of the used readings only."""
        operator = self.operator
        return operator.select(self.signal) - operator.coupling.dot(self.weights).dot(
            operator.patterns
        )

    @_lazy
    def misfit(self) -> float:
        return math.sqrt(self.residuals.dot(self.residuals) / self.operator.count)

    @_lazy
    def freedom(self) -> float:
        """The degrees of freedom left in the residuals."""
        complements = self.spectrum.complements(self.damping)
        return max(
            self.operator.count - len(complements) + float(complements.sum()) - self.spent, 0.0
        )

    @_lazy
    def noise(self) -> float:
        if self.known_noise is not None:
            return self.known_noise
        if self.freedom < 1e-9:
            return self.least_noise or math.nan
        return max(self.misfit * math.sqrt(self.operator.count / self.freedom), self.least_noise)

    def passed(self, readings: Array) -> Array:
        """The change of w for each row of changes of the readings, at this λ."""
        operator, spectrum = self.operator, self.spectrum
        spectral = operator.select(readings) @ operator.patterns.T @ spectrum.left.T
        return spectral * spectrum.gains(self.damping) @ spectrum.right.T

    @cached_property
    def doubts(self) -> list[Doubt]:
        """Those of the `doubters` and of the residuals, each with its `weights` in full."""
        found, explained = [], []
        for doubt in (doubt for doubter in self.doubters for doubt in doubter(self)):
            if doubt.readings is not None:
                explained.append(self.operator.select(doubt.readings))
                direct = 0 if doubt.weights is None else doubt.weights
                doubt = doubt._replace(weights=direct + self.passed(doubt.readings))
            found.append(doubt)
        return found if math.isnan(self.noise) else found + self._correlated(explained)

    def _correlated(self, explained: list[Array]) -> list[Doubt]:
        """The residuals' own doubt, without what the other doubts already explain of them."""
        operator, spectrum, noise = self.operator, self.spectrum, self.uncertain_noise
        patterns = spectrum.left @ operator.patterns
        is_fitted = spectrum.complements(self.damping) < _UNFITTED
        known = patterns[is_fitted | (not self.kind.nodal_fields)]
        if explained:
            _, sizes, directions = np.linalg.svd(np.vstack(explained), full_matrices=False)
            known = np.vstack([known, directions[sizes > noise]])
        rows = correlation.excess(operator, self.residuals, patterns, known, noise)
        weights = rows * spectrum.gains(self.damping) @ spectrum.right.T
        return [Doubt(CORRELATION, weights)] if len(rows) else []

    @property
    def includes(self) -> list[str]:
        labels = ["the noise", *["the sensors' offsets"] * bool(self.bias)]
        labels += ["what no sensor can see"] * self.kind.nodal_fields
        return list(dict.fromkeys(labels + [doubt.label for doubt in self.doubts]))

    @cached_property
    def posterior(self) -> Posterior | None:
        spectrum, damping, noise = self.spectrum, self.damping, self.uncertain_noise
        if self.likeliest != damping:
            # lam="auto" damps more than the prior that the readings suggest. The error bars
            # follow that prior, widened as its scale is an estimate, plus the difference.
            weights = spectrum.gains(self.likeliest) * self.spectral
            freedom = float(spectrum.gains(self.likeliest) @ spectrum.values)
            variance = float(weights @ weights) / freedom * _widening(freedom)
            damping = noise**2 / variance if variance > 0 and noise > 0 else self.likeliest
            if not blind.has_signal(self.spectral, self.noise):
                # The readings would allow a source whose signal is as large as the noise.
                damping = min(damping, spectrum.squares[0])
        change = (spectrum.gains(damping) - spectrum.gains(self.damping)) * self.spectral
        doubts = [Doubt("", (spectrum.right @ change)[None]), *self.doubts]
        return Posterior.of(self.operator, spectrum, damping, noise, doubts)

    @property
    def uncertain_noise(self) -> float:
        """σ, widened where few degrees of freedom estimate it."""
        if self.known_noise is not None or math.isnan(self.noise):
            return self.noise
        if self.freedom < 1e-9:
            return self.noise
        estimated = self.misfit * math.sqrt(self.operator.count / self.freedom)
        return max(estimated * math.sqrt(_widening(self.freedom)), self.least_noise)

    @property
    def strengths(self) -> dict[str, Strength]:
        reduction = self.operator.data.reduction
        if not reduction.kind.named_strengths:
            return {}
        errors = np.full(self.modes, math.inf)
        if not math.isnan(self.noise):
            spread = self.spectrum.right / np.sqrt(self.spectrum.squares + self.damping)
            determined = self.operator.separations > 1e-7
            errors[determined] = self.uncertain_noise * np.linalg.norm(spread, axis=1)[determined]
            for doubt in self.doubts:
                own = doubt.weights if doubt.strengths is None else doubt.strengths
                errors = np.hypot(errors, np.linalg.norm(np.asarray(own), axis=0))
        rows = zip(reduction.names, self.weights, errors, reduction.totals, strict=True)
        return {
            name: Strength(value=float(value), std=float(error), total=float(value * integral))
            for name, value, error, integral in rows
        }


def _widening(freedom: float) -> float:
    """The variance of Student's t, capped where it would be infinite."""
    return freedom / max(freedom - 2, freedom / 9)
