"""Named sources: bounds on their strengths, and those that the sensors cannot tell apart."""

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import listing
from fxpod.reduced.answer import ModalAnswer
from fxpod.reduced.design import Design

# Sources whose readings differ from a mix of the others' by less than this share are alike
# whatever the noise, as no model is that accurate.
_ALIKE = 1e-3
# Up to this share they are alike if the noise also swamps their strengths.
_CLOSE = 0.1


def are_distinct(design: Design) -> bool:
    return bool(design.separations.min() > _ALIKE)


def bounded_weights(answer: ModalAnswer, lower: Array, upper: Array) -> Array:
    """The Tikhonov weights within bounds, by bounded-variable least squares."""
    if ((lower <= answer.weights) & (answer.weights <= upper)).all():
        return answer.weights
    from scipy.optimize import lsq_linear

    design = answer.design
    gram = design.data.reduction.penalty_gram
    norms = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    root = np.sqrt(answer.damping * np.maximum(values, 0))[:, None] * vectors.T * norms
    matrix = np.vstack([design.coupling, root])
    target = np.pad(design.patterns @ design.select(answer.signal), (0, len(root)))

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


def confusions(answer: ModalAnswer) -> list[str]:
    """Warnings that name the sources whose strengths the readings do not settle."""
    design = answer.design
    if design.separations.min() > _CLOSE:
        return []
    names = np.array(design.data.reduction.names, dtype=object)
    unseen = ~design.unit_coupling.any(axis=0)
    # noise / separation is the standard error of a source's part in the readings.
    swamped = answer.noise > 0.2 * np.linalg.norm(answer.spectral) * design.separations
    alike = (design.separations <= _ALIKE) | (swamped & (design.separations <= _CLOSE))
    messages = []
    if unseen.any():
        messages.append(f"no sensor sees these sources: {listing(names[unseen])}")
    if (alike & ~unseen).any():
        messages.append(
            f"the sensors cannot tell these sources apart: {listing(names[alike & ~unseen])}. "
            "Only their joint effect is known; merge them, or add sensors near them"
        )
    return messages
