"""One inversion with a reduced model, from the options to the warnings."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.static import (
    adequacy,
    basis_error,
    blind,
    iteration,
    mesh_error,
    options,
    strengths,
    suspects,
)
from fxpod.reduced.static.estimate import Estimate, ModalEstimate
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.static.options import Request, check_request
from fxpod.reduced.static.regularisation import NO_DISCREPANCY, choose, outside_energies
from fxpod.reduced.statistics.budget import Doubt

_OPERATORS_KEPT = 4
# The share of the last mode that an answer may use before more modes would change it.
_SPARE = 0.25
_MOST_REWEIGHINGS = 6


class Inverter:
    """Inverts readings with one model, and keeps the factorisations that it makes.

    Attributes:
        doubters, spent: What every estimate gets as its own.
        cautions: Each gives a warning about an answer, or None. They are part of the check, so
            they must be quick, and must not ask for the error bars.
    """

    def __init__(self, data: ModelData) -> None:
        self.data, self.plain = data, WeightedOperator(data)
        self._operators: dict[tuple, WeightedOperator] = {}
        reduction = data.reduction
        self._is_truncated = reduction.kind.nodal_fields and reduction.tail > 0
        self._is_named = reduction.kind.named_strengths
        self.spent = 0.0
        self.doubters: list[Callable[[ModalEstimate], Iterable[Doubt]]] = []
        self.cautions: list[Callable[[ModalEstimate], str | None]] = [blind.no_signal]
        if reduction.kind.nodal_fields:
            self.cautions += [blind.blind_zone, blind.no_depth]
        if data.errors and data.errors.training_readings is not None:
            self.doubters.append(basis_error.doubts)
            self.cautions.append(basis_error.caution)
        if data.discretisation and not data.varying:
            self.doubters.append(mesh_error.doubts)
            self.cautions += mesh_error.CAUTIONS

    def invert(self, readings: Any, request: Request) -> Estimate:
        lam = options.checked_lam(request.lam)
        iterates = request.method != "direct" or request.sharp or request.bounds is not None
        if iterates:
            check_request(request, self.data.reduction.kind)
        signal = options.checked_readings(readings, self.plain.count) - self.data.offset
        operator, weighted, coordinates, noise = self._weigh(signal, request)

        if type(lam) is float and len(operator.spectra) == 1 and not request.sharp:
            spectrum = operator.spectra[0]
            spectral = spectrum.left.dot(coordinates)
            modal = ModalEstimate(operator, spectrum, signal, spectral, lam * operator.count, noise)
        else:
            modal = self._by_rule(operator, signal, weighted, coordinates, request, noise)
        modal.doubters, modal.spent = self.doubters, self.spent
        if request.bias:
            modal.bias = request.bias
            modal.least_noise = 0.0 if self._has_series else request.bias
        if self._is_truncated and self.wants_modes(operator, modal.damping):
            modal.warnings = [*modal.warnings, self.more_modes()]

        estimate: Estimate = modal
        if request.method == "gradient":
            _descend(modal, request)
        if self._is_named:
            if request.bounds is not None:
                limits = options.checked_bounds(request.bounds, modal.modes, "source")
                modal.weights = strengths.bounded_weights(modal, *limits)
                modal.bounded = True
            modal.warnings = [*modal.warnings, *strengths.confusions(modal)]
        elif request.sharp or request.bounds is not None:
            from fxpod.reduced.static.constrained import constrained_estimate

            estimate = constrained_estimate(modal, request)
        if request.check:
            self._check(estimate, modal, weighted, request)
        return estimate

    def operator_for(
        self,
        used: Indices | None,
        noise: Any,
        repeats: Indices | None = None,
        bias: float | None = None,
        guess: float | None = None,
    ) -> tuple[WeightedOperator, float | None]:
        """The design for these readings and this noise, and the noise of a weighted reading.

        Args:
            guess: Stands in for an unknown noise, in weighing `bias` against it.
        """
        is_relative = repeats is not None and noise is None
        if repeats is not None and np.ndim(noise) == 0:
            single = 1.0 if noise is None else options.weighting(noise, 1, None)[1]
            noise = single / np.sqrt(np.maximum(repeats, 1))
        weights, level = options.weighting(noise, self.plain.count, used)
        level, ratio = None if is_relative else level, 0.0
        if bias and self._has_series:
            ratio = bias / (level or guess or math.inf)
        elif bias and level:
            # With one reading per sensor, an offset is just more noise.
            weights, level = options.weighting(np.hypot(noise, bias), self.plain.count, used)
        if used is None and weights is None and not ratio:
            return self.plain, level
        key = (ratio, *(None if part is None else part.tobytes() for part in (used, weights)))
        operator = self._operators.pop(key, None) or WeightedOperator(
            self.data, used, weights, ratio
        )
        self._operators = {
            **dict(list(self._operators.items())[1 - _OPERATORS_KEPT :]),
            key: operator,
        }
        return operator, level

    def wants_modes(self, operator: WeightedOperator, damping: Any) -> Any:
        """Whether the first mode that truncation dropped would have had a part in the answer."""
        eigenvalues = self.data.reduction.eigenvalues
        weakest = (
            eigenvalues[operator.general_modes - 1] * operator.count if self._is_truncated else 0
        )
        return weakest > _SPARE * (weakest + damping)

    def more_modes(self) -> str:
        return (
            f"these readings could support more than the model's {self.plain.general_modes} "
            "adjoint modes; for a sharper answer, build it with a larger `modes`"
        )

    def _weigh(
        self, signal: Array, request: Request
    ) -> tuple[WeightedOperator, Array, Array, float | None]:
        if request.noise is None and request.repeats is None and request.bias is None:
            # A missing reading shows in the product, which saves a search for one.
            coordinates = self.plain.patterns.dot(signal)
            if math.isfinite(coordinates[0]):
                return self.plain, signal, coordinates, None
        used = None if math.isfinite(signal.dot(signal)) else options.used_rows(signal)
        bias = options.checked_bias(request.bias)
        operator, noise = self.operator_for(used, request.noise, request.repeats, bias)
        if bias and noise is None and self._has_series:
            operator = self._against_bias(operator, signal, request)
        weighted = operator.select(signal)
        return operator, weighted, operator.patterns.dot(weighted), noise

    @cached_property
    def _has_series(self) -> bool:
        return self.plain.place_of.max() + 1 < self.plain.count

    def _against_bias(
        self, operator: WeightedOperator, signal: Array, request: Request
    ) -> WeightedOperator:
        """Estimate the noise and weigh the offsets against it, in turns."""
        guess, plainly = None, Request()
        for _ in range(_MOST_REWEIGHINGS):
            weighted = operator.select(signal)
            fit = self._by_rule(
                operator, signal, weighted, operator.patterns @ weighted, plainly, None
            )
            # In coarse steps, so that similar readings find the factors ready.
            ratio = fit.noise / request.bias if fit.noise > 1e-6 * request.bias else 1e-6
            guess, before = request.bias * 2 ** (round(2 * math.log2(ratio)) / 2), guess
            if guess == before:
                break
            operator, _ = self.operator_for(
                operator.used, None, request.repeats, request.bias, guess
            )
        return operator

    def _by_rule(
        self,
        operator: WeightedOperator,
        signal: Array,
        weighted: Array,
        coordinates: Array,
        request: Request,
        noise: float | None,
    ) -> ModalEstimate:
        outside = outside_energies(operator, weighted[None], coordinates[None])
        # A sharp answer starts from the automatic one of the adjoint modes alone.
        lam, spectra = (
            ("auto", operator.spectra[:1]) if request.sharp else (request.lam, operator.spectra)
        )
        (choice,) = choose(operator, spectra, coordinates[None], outside, lam, noise)

        def at(damping: float) -> ModalEstimate:
            return ModalEstimate(
                operator, choice.spectrum, signal, choice.spectral[0], damping, noise
            )

        estimate = at(float(choice.dampings[0]))
        estimate.likeliest = float(choice.likeliest[0])
        if choice.fell_back is not None and choice.fell_back[0]:
            estimate.warnings = [NO_DISCREPANCY]
        if lam == "fixed-point":

            def measure(lam: float) -> tuple[float, float]:
                trial = at(lam * operator.count)
                square = trial.weights @ self.data.reduction.mass_gram @ trial.weights
                return trial.misfit, math.sqrt(max(square, 0))

            found = iteration.fixed_point(
                measure, operator.count, self.data.layout.nodal.cells.shape[1] - 1
            )
            if found.failure:
                estimate.warnings = [f"{found.failure}; this answer is that of lam='auto'"]
            else:
                estimate = at(found.history[-1].lam * operator.count)
            estimate.history = found.history
        return estimate

    def _check(
        self, estimate: Estimate, modal: ModalEstimate, weighted: Array, request: Request
    ) -> None:
        other = None
        if estimate is not modal:
            other = modal.operator.select(estimate.readings - estimate.predicted)
        verdict = adequacy.judge(modal, weighted, other)
        if verdict.outliers:
            verdict = suspects.sort_out(
                estimate, modal, verdict, lambda rows: self._without(rows, modal, request)
            )
        estimate.adequate, found = verdict.adequate, []
        if estimate.adequate is False:
            found = adequacy.explain(verdict, estimate, modal.known_noise)
        elif estimate.adequate is None:
            estimate.unjudged = adequacy.too_few(modal.freedom, modal.known_noise)
        found += filter(None, [caution(modal) for caution in self.cautions])
        if found:
            estimate.warnings = [*found, *estimate.warnings]

    def _without(self, rows: list[int], modal: ModalEstimate, request: Request) -> ModalEstimate:
        signal = modal.signal.copy()
        signal[rows] = np.nan
        operator, weighted, coordinates, noise = self._weigh(signal, request)
        return self._by_rule(operator, signal, weighted, coordinates, request, noise)


def _descend(estimate: ModalEstimate, request: Request) -> None:
    """Replace the closed-form weights with those of the paper's descent."""
    spectrum = estimate.spectrum
    # These coordinates are orthonormal in the penalty's norm, so the iterates are the paper's.
    curvatures, pull = spectrum.squares + estimate.damping, spectrum.values * estimate.spectral
    found = iteration.descend(
        lambda z: curvatures * z - pull,
        lambda z: math.sqrt(z.dot(z)),
        np.zeros_like(pull),
        curvatures[0],
        request.tol,
        request.max_iterations,
    )
    estimate.weights = spectrum.right @ found.solution
    estimate.iterations, estimate.converged = found.iterations, found.converged
    if not found.converged:
        estimate.warnings = [*estimate.warnings, iteration.out_of_iterations(found.iterations)]
