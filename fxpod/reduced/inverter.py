"""One inversion with a reduced model, from the options to the warnings."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced import adequacy, iteration, options, strengths
from fxpod.reduced.answer import Answer, ModalAnswer
from fxpod.reduced.choice import NO_DISCREPANCY, choose, outside_energies
from fxpod.reduced.data import GENERAL_BASES, ModelData
from fxpod.reduced.design import Design
from fxpod.reduced.options import Request, check_request
from fxpod.reduced.outliers import LEVERAGE_MATTERS

_DESIGNS_KEPT = 4
_MOST_REFITS = 20
# The share of the last mode that an answer may use before more modes would change it.
_SPARE = 0.25


class Inverter:
    """Inverts readings with one model, and keeps the factorisations that it makes."""

    def __init__(self, data: ModelData) -> None:
        self.data, self.plain = data, Design(data)
        self._designs: dict[tuple, Design] = {}
        reduction = data.reduction
        self._is_truncated = reduction.basis in GENERAL_BASES and reduction.tail > 0
        self._is_named = reduction.basis == "sources"

    def invert(self, readings: Any, request: Request) -> Answer:
        lam = options.checked_lam(request.lam)
        iterates = request.method != "direct" or request.sharp or request.bounds is not None
        if iterates:
            check_request(request, self.data.reduction.basis)
        signal = options.checked_readings(readings, self.plain.count) - self.data.offset
        design, weighted, coordinates, noise = self._weigh(signal, request)

        if type(lam) is float and len(design.spectra) == 1 and not request.sharp:
            spectrum = design.spectra[0]
            spectral = spectrum.left.dot(coordinates)
            modal = ModalAnswer(design, spectrum, signal, spectral, lam * design.count, noise)
        else:
            modal = self._by_rule(design, signal, weighted, coordinates, request, noise)
        if self._is_truncated and self.wants_modes(design, modal.damping):
            modal.warnings = [*modal.warnings, self.more_modes()]

        answer: Answer = modal
        if request.method == "gradient":
            _descend(modal, request)
        if self._is_named:
            if request.bounds is not None:
                limits = options.checked_bounds(request.bounds, modal.modes, "source")
                modal.weights = strengths.bounded_weights(modal, *limits)
                modal.bounded = True
            modal.warnings = [*modal.warnings, *strengths.confusions(modal)]
        elif request.sharp or request.bounds is not None:
            from fxpod.reduced.constrained import constrained_answer

            answer = constrained_answer(modal, request)
        if request.check:
            self._check(answer, modal, weighted, request)
        return answer

    def design_for(
        self, used: Indices | None, noise: Any, repeats: Indices | None = None
    ) -> tuple[Design, float | None]:
        """The design for these readings and this noise, and the noise of a weighted reading."""
        is_relative = repeats is not None and noise is None
        if repeats is not None and np.ndim(noise) == 0:
            single = 1.0 if noise is None else options.weighting(noise, 1, None)[1]
            noise = single / np.sqrt(np.maximum(repeats, 1))
        weights, level = options.weighting(noise, self.plain.count, used)
        level = None if is_relative else level
        if used is None and weights is None:
            return self.plain, level
        key = tuple(None if part is None else part.tobytes() for part in (used, weights))
        design = self._designs.pop(key, None) or Design(self.data, used, weights)
        self._designs = {**dict(list(self._designs.items())[1 - _DESIGNS_KEPT :]), key: design}
        return design, level

    def wants_modes(self, design: Design, damping: Any) -> Any:
        """Whether the first mode that truncation dropped would have had a part in the answer."""
        eigenvalues = self.data.reduction.eigenvalues
        weakest = eigenvalues[design.general_modes - 1] * design.count if self._is_truncated else 0
        return weakest > _SPARE * (weakest + damping)

    def more_modes(self) -> str:
        return (
            f"these readings could support more than the model's {self.plain.general_modes} "
            "adjoint modes; for a sharper answer, build it with a larger `modes`"
        )

    def _weigh(self, signal: Array, request: Request) -> tuple[Design, Array, Array, float | None]:
        if request.noise is None and request.repeats is None:
            # A missing reading shows in the product, which saves a search for one.
            coordinates = self.plain.patterns.dot(signal)
            if math.isfinite(coordinates[0]):
                return self.plain, signal, coordinates, None
        used = None if math.isfinite(signal.dot(signal)) else options.used_rows(signal)
        design, noise = self.design_for(used, request.noise, request.repeats)
        weighted = design.select(signal)
        return design, weighted, design.patterns.dot(weighted), noise

    def _by_rule(
        self,
        design: Design,
        signal: Array,
        weighted: Array,
        coordinates: Array,
        request: Request,
        noise: float | None,
    ) -> ModalAnswer:
        outside = outside_energies(design, weighted[None], coordinates[None])
        # A sharp answer starts from the automatic one of the adjoint modes alone.
        lam, spectra = (
            ("auto", design.spectra[:1]) if request.sharp else (request.lam, design.spectra)
        )
        (choice,) = choose(design, spectra, coordinates[None], outside, lam, noise)

        def at(damping: float) -> ModalAnswer:
            return ModalAnswer(design, choice.spectrum, signal, choice.spectral[0], damping, noise)

        answer = at(float(choice.dampings[0]))
        answer.likeliest = float(choice.likeliest[0])
        if choice.fell_back is not None and choice.fell_back[0]:
            answer.warnings = [NO_DISCREPANCY]
        if lam == "fixed-point":

            def measure(lam: float) -> tuple[float, float]:
                trial = at(lam * design.count)
                square = trial.weights @ self.data.reduction.mass_gram @ trial.weights
                return trial.misfit, math.sqrt(max(square, 0))

            found = iteration.fixed_point(measure, design.count, self.data.layout.sensors.shape[1])
            if found.failure:
                answer.warnings = [f"{found.failure}; this answer is that of lam='auto'"]
            else:
                answer = at(found.history[-1].lam * design.count)
            answer.history = found.history
        return answer

    def _check(self, answer: Answer, modal: ModalAnswer, weighted: Array, request: Request) -> None:
        design = modal.design
        residuals = (
            modal.residuals
            if answer is modal
            else design.select(answer.readings - answer.predicted)
        )
        verdicts = _judge(modal, residuals, weighted)
        answer.adequate = verdicts.adequate(0)
        if answer.adequate is False:
            answer.outliers = self._confirmed_outliers(modal, verdicts, request)
            found = adequacy.explain(design, verdicts, answer, modal.known_noise)
            answer.warnings = [*answer.warnings, *found]

    def _confirmed_outliers(
        self, modal: ModalAnswer, verdicts: adequacy.Verdicts, request: Request
    ) -> list[int]:
        """Among few readings an outlier drags others along, so drop the worst and fit again."""
        design, signal = modal.design, modal.signal.copy()
        rows: list[int] = []
        suspects = verdicts.outliers.get(0, [])
        while len(suspects) > 1 and design.count <= LEVERAGE_MATTERS and len(rows) < _MOST_REFITS:
            rows.append(design.row(suspects[0]))
            signal[rows[-1]] = np.nan
            design, weighted, coordinates, noise = self._weigh(signal, request)
            refit = self._by_rule(design, signal, weighted, coordinates, request, noise)
            suspects = _judge(refit, refit.residuals, weighted).outliers.get(0, [])
        return rows + [design.row(index) for index in suspects]


def _judge(modal: ModalAnswer, residuals: Array, weighted: Array) -> adequacy.Verdicts:
    dampings, squares = np.array([modal.damping]), np.array([weighted.dot(weighted)])
    return adequacy.judge(
        modal.design, modal.spectrum, dampings, residuals[None], squares, modal.known_noise
    )


def _descend(answer: ModalAnswer, request: Request) -> None:
    """Replace the closed-form weights with those of the paper's descent."""
    spectrum = answer.spectrum
    # These coordinates are orthonormal in the penalty's norm, so the iterates are the paper's.
    curvatures, pull = spectrum.squares + answer.damping, spectrum.values * answer.spectral
    found = iteration.descend(
        lambda z: curvatures * z - pull,
        lambda z: math.sqrt(z.dot(z)),
        np.zeros_like(pull),
        curvatures[0],
        request.tol,
        request.max_iterations,
    )
    answer.weights = spectrum.right @ found.solution
    answer.iterations, answer.converged = found.iterations, found.converged
    if not found.converged:
        answer.warnings = [*answer.warnings, iteration.out_of_iterations(found.iterations)]
