"""A few draws that stand for a Gaussian cut off at the ends of the ranges."""

import numpy as np

from fxpod.arrays import Array

# Enough for the variance of an answer that changes a hundredfold over a range.
DRAWS = 32
# Further sets of draws, which only serve to find the mean and the covariance.
_SETS = 16
_SWEEPS = 6


def truncated_normal(centre: Array, precision: Array) -> Array:
    """`DRAWS` seeded points of the unit box, with the law's own mean and covariance.

    They come from Gibbs sampling along the principal axes, where a thin ridge is no obstacle.
    """
    from scipy.special import ndtr, ndtri

    random = np.random.default_rng(0)
    curvatures, axes = np.linalg.eigh(precision)
    widths = 1 / np.sqrt(np.maximum(curvatures, 1e-6))
    # A chain that starts in a corner could not move.
    start = centre + np.minimum(0.1 / np.sqrt(np.diag(precision) + 1), 0.1) * (0.5 - centre)
    points = np.tile(start, (_SETS * DRAWS, 1))
    strata = np.tile((np.arange(DRAWS // 2) + 0.5) / DRAWS, (_SETS, 1))
    for _ in range(_SWEEPS):
        for axis, width in zip(axes.T, widths, strict=True):
            levels = random.permuted(strata, axis=1)
            levels = np.where(random.random(levels.shape) < 0.5, levels, 1 - levels)
            levels = np.stack([levels, 1 - levels], axis=-1).ravel()
            moves = np.abs(axis) > 1e-12
            ends = np.stack([-points[:, moves], 1 - points[:, moves]]) / axis[moves]
            here = (points - centre) @ axis
            low, high = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
            below, above = ndtr((here + low) / width), ndtr((here + high) / width)
            steps = width * ndtri(below + levels * (above - below)) - here
            points += np.clip(steps, low, high)[:, None] * axis

    whitened = (points - points.mean(axis=0)) @ axes / np.minimum(widths, 1)
    few = whitened[:DRAWS] - whitened[:DRAWS].mean(axis=0)
    matched = few @ _root(few, -1) @ _root(whitened, 1)
    return np.clip(points.mean(axis=0) + matched * np.minimum(widths, 1) @ axes.T, 0, 1)


def _root(offsets: Array, sign: int) -> Array:
    """The covariance of some rows, to the power ± 1/2."""
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    return axes * np.maximum(variances, 1e-12) ** (sign / 2) @ axes.T
