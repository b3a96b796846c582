"""Balanced truncation: the few states that matter for one log.

A varying model serves every time scale, and so has far more states than any one log can show.
The smoother's cost is the cube of their number.
"""

import math

import numpy as np

from fxpod.arrays import Array


def balanced(
    decay: Array, B: Array, output: Array, steps: float, tolerance: float, spread: float = 0
) -> tuple[Array, Array]:
    """(restrict, lift) for y₁ = decay y₀ + B x, read by `output` for so many steps.

    Args:
        tolerance: The least Hankel singular value to keep.
        spread: The standard deviation of each state at the start.
    """
    reached = B @ B.T + spread**2 * np.eye(len(decay))
    seen = output.T @ output
    for _ in range(math.ceil(math.log2(max(steps, 2)))):
        reached, seen = reached + decay @ reached @ decay.T, seen + decay.T @ seen @ decay
        decay = decay @ decay
        decay[np.abs(decay) < 1e-100] = 0
        if not decay.any():
            break
    reached, seen = _root(reached), _root(seen)
    left, values, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    count = max(int((values > tolerance).sum()), 1)
    scales = values[:count].clip(1e-100) ** -0.5
    return (seen @ left[:, :count] * scales).T, reached @ right[:count].T * scales


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(gramian)
    kept = values >= 1e-15 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
