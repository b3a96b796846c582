"""Named sources: bounds on their strengths, and those that the sensors cannot tell apart."""

from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.static.estimate import ModalEstimate
from fxpod.reduced.static.options import checked_bounds
from fxpod.reduced.static.regularisation import ALIKE
from fxpod.reduced.statistics.findings import Finding

# Sources that are separated by up to this are alike if the noise also swamps their strengths.
_CLOSE = 0.1


def bounded(estimate: ModalEstimate, bounds: Any) -> ModalEstimate:
    operator, limits = estimate.operator, checked_bounds(bounds, estimate.modes, "source")
    if operator.known is not None:
        limits = np.where(operator.is_free, limits, operator.known)  # type: ignore[assignment]
    return estimate.amended(weights=_bounded_weights(estimate, *limits), bounded=True)


def _bounded_weights(estimate: ModalEstimate, lower: Array, upper: Array) -> Array:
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
    target = np.pad(operator.patterns @ operator.whiten(estimate.signal), (0, len(root)))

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


def confusions(estimate: ModalEstimate) -> list[Finding]:
    """The sources whose strengths the readings do not settle."""
    operator = estimate.operator
    if operator.separations.min() > _CLOSE:
        return []
    names = np.array(operator.data.reduction.names, dtype=object)[operator.is_free]
    unseen = ~operator.unit_coupling.any(axis=0)
    # noise / separation is the standard error of a source's part in the readings.
    swamped = estimate.noise > 0.2 * np.linalg.norm(estimate.spectral) * operator.separations
    alike = (operator.separations <= ALIKE) | (swamped & (operator.separations <= _CLOSE))
    kinds = {"unseen sources": unseen, "alike sources": alike & ~unseen}
    return [Finding(kind, names=names[these]) for kind, these in kinds.items() if these.any()]
