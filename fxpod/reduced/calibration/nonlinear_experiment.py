"""An experiment on a model with laws of u, or with coefficients that vary in time."""

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.calibration.experiment import Experiment
from fxpod.reduced.calibration.log_experiment import LogExperiment
from fxpod.reduced.dynamics.gauss_newton import require_support, simulate
from fxpod.reduced.dynamics.log import Log
from fxpod.reduced.model.data import ModelData


class NonlinearExperiment(LogExperiment):
    """All inputs are known, so each prediction is one run of the reduced equation."""

    def __init__(self, data: ModelData, log: Log) -> None:
        if len(log.unknown) or log.initial == "unknown":
            raise InputError(
                "with laws or varying coefficients, calibrate needs every source in known, and a "
                "start that is as given or 'steady'"
            )
        require_support(data, log, 0)
        super().__init__(data, log)

    def signal(self, shares: Array) -> Array:
        return self.predicted(shares) - self.predicted(shares)[0]

    def tune(self, shares: Array) -> None:
        Experiment.tune(self, shares)

    def _solve(self, shares: Array) -> tuple[Array, Array]:
        log = self._log
        clock, steady = log.times - log.origin, log.initial == "steady"
        return simulate(self._data, clock, log.inputs, log.held, shares, steady)[0], np.empty(0)
