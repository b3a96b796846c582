"""The inversion of a constant model whose parameters are uncertain."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.calibration import diagnosis
from fxpod.reduced.calibration.constant_experiment import ConstantExperiment, responses_of
from fxpod.reduced.calibration.experiment import informed
from fxpod.reduced.calibration.posterior import narrowed
from fxpod.reduced.model.constant import equation_of, gains_at, with_gains, with_readings
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.draws import sensor_gains
from fxpod.reduced.model.parameters import DOUBT, MISFIT, ParameterPosterior, parameters
from fxpod.reduced.static.estimate import Estimate, ModalEstimate
from fxpod.reduced.static.inverter import Inverter
from fxpod.reduced.static.options import Request, check_request
from fxpod.reduced.statistics.budget import Doubt


def inverter_for(data: ModelData) -> Inverter:
    if data.posterior is None or data.varying or not len(data.posterior.shares):
        return Inverter(data)
    return UncertainInverter(data, data.posterior)


class UncertainInverter(Inverter):
    """Lets the readings narrow the parameters, inverts at their centre, and adds their doubt."""

    def __init__(self, data: ModelData, posterior: ParameterPosterior) -> None:
        super().__init__(data)
        self._posterior, self._equation = posterior, equation_of(data)
        self._responses = responses_of(data)

    def __reduce__(self) -> tuple:
        return UncertainInverter, (self.data, self._posterior)

    def invert(self, readings: Any, request: Request) -> Estimate:
        check_request(request, self.data.reduction.kind)
        make = partial(ConstantExperiment, self.data, self._responses)
        noise = request.noise
        if request.repeats is not None and noise is not None and np.ndim(noise) == 0:
            noise = noise / np.sqrt(np.maximum(request.repeats, 1))
        latest = make(readings, None, noise, request.bias)
        kept = [make(**record) for record in self._posterior.experiments]
        posterior, fit = narrowed(self._equation, self._posterior, kept, latest)

        if fit is None:
            estimate = self._as_calibrated.invert(readings, request)
        else:
            inverter, first = self._inverter_at(posterior), sum(each.count for each in kept)
            leverages = informed(fit.best.jacobian)[first : first + latest.count] ** 2
            inverter.spent = float(leverages.sum())
            estimate = inverter.invert(readings, request)
            estimate.warnings = [*estimate.warnings, *diagnosis.conflicts(self._equation, fit)]
        estimate.parameters = parameters(self._equation, posterior)
        return estimate

    @cached_property
    def _as_calibrated(self) -> Inverter:
        return self._inverter_at(self._posterior)

    def _inverter_at(self, posterior: ParameterPosterior) -> Inverter:
        data = with_readings(
            replace(self.data, posterior=posterior), *self._responses(posterior.shares)
        )
        inverter = Inverter(with_gains(data, self._equation.values(posterior.shares)))
        inverter.doubters.append(partial(self._doubts, posterior))
        return inverter

    def _doubts(self, posterior: ParameterPosterior, estimate: ModalEstimate) -> Iterator[Doubt]:
        """The answer at each draw, under the same prior on f, less that at the centre."""
        spectrum, select = estimate.spectrum, estimate.operator.select
        prior = np.hstack([spectrum.right, spectrum.unseen])
        gains = gains_at(self.data, self._equation.values(posterior.shares))

        def answer(shares: Array) -> tuple[Array, Array]:
            matrix, offset = self._responses(shares)
            ratios = gains / gains_at(self.data, self._equation.values(shares))
            left, values, right = np.linalg.svd(select((matrix * ratios @ prior).T).T, False)
            # A rule for λ follows the size of the operator.
            damping = estimate.damping * (values @ values) / spectrum.squares.sum()
            filters = values / (values**2 + damping + (1e-13 * values[0]) ** 2 + 1e-300)
            weights = prior @ (filters * (select(estimate.readings - offset) @ left) @ right)
            return weights, weights * ratios

        changes = np.array([answer(shares) for shares in posterior.draws]) - answer(
            posterior.shares
        )
        changes /= np.sqrt(len(changes))
        yield Doubt(DOUBT, changes[:, 0], strengths=changes[:, 1])
        if posterior.scatter:
            place_of = self.plain.place_of
            errors = posterior.scatter * sensor_gains(place_of.max() + 1)[:, place_of]
            yield Doubt(
                MISFIT, readings=errors * (estimate.predicted - estimate.operator.data.offset)
            )
