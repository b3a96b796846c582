"""Single readings that lie far beyond the noise."""

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.operator import WeightedOperator
from fxpod.reduced.tikhonov.spectrum import Spectrum

_SIGMAS = 5.5
# With more readings than this, a single one cannot pull the fit toward itself.
LEVERAGE_MATTERS = 2000


def find_outliers(
    operator: WeightedOperator,
    spectrum: Spectrum,
    leftovers: Array,
    residuals: Array,
    freedom: Array,
    noise: float | None,
    allowed: Array,
) -> dict[int, list[int]]:
    """For each set of residuals that has outliers, their indices, worst first.

    Args:
        allowed: For each set, the mean square that the model's own error may have.
    """
    sizes = gaps = np.abs(residuals)
    if operator.count <= LEVERAGE_MATTERS:
        shares = operator.shares(spectrum)
        variances = np.maximum(1 - shares.sum(axis=0), 0) + leftovers @ shares + 1e-14
        # A free field bends to a faulty reading. The gap is to the fit without that reading.
        sizes = sizes / np.sqrt(variances)
        gaps = gaps / variances if operator.data.reduction.kind.nodal_fields else sizes
    largest = sizes.max(axis=1)
    # A median is slow, so it is taken only where a cheap test suggests the need.
    suspects = largest > 6 / operator.count * sizes.sum(axis=1)
    suspects &= gaps.max(axis=1) ** 2 > 6 * allowed
    found = {}
    for index in suspects.nonzero()[0]:
        # The median of few residuals is itself uncertain.
        samples = freedom[index] if freedom[index] >= 2 else operator.count
        sigma = 1.4826 * np.median(sizes[index]) * (1 + 5 / samples)
        is_far = sizes[index] > _SIGMAS * max(sigma, noise or 0)
        rows = np.flatnonzero(is_far & (gaps[index] ** 2 > 6 * allowed[index]))
        rows = rows[np.argsort(-sizes[index, rows])]
        # A patch of large residuals is a fault of the model, not of its sensors.
        around = np.vstack([residuals[index, near[:, rows]] for near in operator.neighbours.groups])
        rows = rows[np.median(around / residuals[index, rows], axis=0) < 0.4]
        if len(rows):
            found[int(index)] = rows.tolist()
    return found
