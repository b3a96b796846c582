"""u at the probes of a constant model with named sources, at the time of its last reading."""

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.constant import probes_at
from fxpod.reduced.static.estimate import Estimate, ModalEstimate
from fxpod.reduced.static.posterior import Functionals
from fxpod.reduced.statistics.model_error import probe_variances


def probes_of(estimate: Estimate) -> dict[str, dict[str, float]]:
    if not isinstance(estimate, ModalEstimate) or estimate.operator.data.probes is None:
        return {}
    data = estimate.operator.data
    probes = probes_at(data, data.shares)
    chosen = probes.hottest(probes.rows @ np.append(estimate.weights, 1))
    of_modes, offsets = probes.rows[chosen, :-1].T, probes.rows[chosen, -1]

    def evaluated(shares: Array, strengths: Array) -> Array:
        return probes_at(data, shares).rows[chosen] @ np.append(strengths, 1)

    signal = estimate.weights @ of_modes
    variances = estimate.errors.variances_of(Functionals(of_modes, at_parameters=evaluated))
    stds = np.sqrt(variances + probe_variances(data, signal, 0 * signal))
    return probes.entries((signal + offsets).tolist(), stds.tolist())
