"""Named sources: bounds on their strengths, and those that the sensors cannot tell apart."""

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import listing
from fxpod.reduced.static.estimate import ModalEstimate
from fxpod.reduced.static.operator import WeightedOperator

# Sources whose readings differ from a mix of the others' by less than this share are alike
# whatever the noise, as no model is that accurate.
_ALIKE = 1e-3
# Up to this share they are alike if the noise also swamps their strengths.
_CLOSE = 0.1


def are_distinct(operator: WeightedOperator) -> bool:
    return bool(operator.separations.min() > _ALIKE)


def bounded_weights(estimate: ModalEstimate, lower: Array, upper: Array) -> Array:
    """The Tikhonov weights within bounds, by bounded-variable least squares."""
    if ((lower <= estimate.weights) & (estimate.weights <= upper)).all():
        return estimate.weights
    from scipy.optimize import lsq_linear

    operator = estimate.operator
    gram = operator.data.reduction.penalty_gram
    norms = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    root = np.sqrt(estimate.damping * np.maximum(values, 0))[:, None] * vectors.T * norms
    matrix = np.vstack([operator.coupling, root])
    target = np.pad(operator.patterns @ operator.select(estimate.signal), (0, len(root)))

    weights, free = np.where(lower == upper, lower, 0.0), lower < upper
    if free.any():
        target -= matrix @ weights
        size = float(np.linalg.norm(target)) or 1.0
        units = size / np.maximum(np.linalg.norm(matrix[:, free], axis=0), 1e-150)
        limits = lower[free] / units, upper[free] / units
        scaled = matrix[:, free] * (units / size)
        found = lsq_linear(scaled, target / size, limits, "bvls", 1e-14, max_iter=50 * len(units))
        weights[free] = found.x * units
    return np.clip(weights, lower, upper)


def confusions(estimate: ModalEstimate) -> list[str]:
    """Warnings that name the sources whose strengths the readings do not settle."""
    operator = estimate.operator
    if operator.separations.min() > _CLOSE:
        return []
    names = np.array(operator.data.reduction.names, dtype=object)
    unseen = ~operator.unit_coupling.any(axis=0)
    # noise / separation is the standard error of a source's part in the readings.
    swamped = estimate.noise > 0.2 * np.linalg.norm(estimate.spectral) * operator.separations
    alike = (operator.separations <= _ALIKE) | (swamped & (operator.separations <= _CLOSE))
    messages = []
    if unseen.any():
        messages.append(f"no sensor sees these sources: {listing(names[unseen])}")
    if (alike & ~unseen).any():
        messages.append(
            f"the sensors cannot tell these sources apart: {listing(names[alike & ~unseen])}. "
            "Only their joint effect is known; merge them, or add sensors near them"
        )
    return messages
