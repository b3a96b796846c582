"""Single readings that lie far beyond the noise."""

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.static.estimate import ModalEstimate

_SIGMAS = 5.5
# With more readings than this, a single one cannot pull the fit toward itself.
LEVERAGE_MATTERS = 2000


def find_outliers(fit: ModalEstimate, residuals: Array, allowed: float, bends: bool) -> list[int]:
    """The indices of the used readings that stand out, worst first.

    Args:
        allowed: The mean square that the model's own error may have.
        bends: Whether the fit can follow a single reading. What is held against `allowed` is
            then the gap to the fit without that reading.
    """
    operator = fit.operator
    sizes = gaps = np.abs(residuals)
    if operator.count <= LEVERAGE_MATTERS:
        shares, rest = operator.shares(fit.spectrum)
        variances = rest + fit.spectrum.complements(fit.damping).dot(shares)
        sizes = sizes / np.sqrt(variances)
        gaps = gaps / variances if bends else sizes
    # A median is slow, so it is taken only where a cheap test suggests the need.
    if sizes[sizes.argmax()] <= 6 / operator.count * sizes.sum() or gaps.max() ** 2 <= 6 * allowed:
        return []
    # The median of few residuals is itself uncertain.
    samples = fit.freedom if fit.freedom >= 2 else operator.count
    sigma = 1.4826 * float(np.median(sizes)) * (1 + 5 / samples)
    is_far = sizes > _SIGMAS * max(sigma, fit.known_noise or 0)
    rows = np.flatnonzero(is_far & (gaps**2 > 6 * allowed))
    rows = rows[np.argsort(-sizes[rows])]
    # A patch of large residuals is a fault of the model, not of its sensors.
    around = np.vstack([residuals[near[:, rows]] for near in operator.neighbours.groups])
    return rows[np.median(around / residuals[rows], axis=0) < 0.4].tolist()
