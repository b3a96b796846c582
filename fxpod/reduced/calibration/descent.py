"""Levenberg and Marquardt's method in the unit box.

SciPy's least_squares stops on relative changes and always starts from a new Jacobian. Here χ² has
a scale, and most descents start beside an optimum that is known, so they end in a step or two.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask

Residuals = Callable[[Array], Array]

# A uniform law on [0, 1] has the variance 1/12.
PRIOR_PRECISION = 12.0
_DIFFERENCE = 1e-4
_MOST_STEPS = 60
_SIGNIFICANCE = 3.0


class Optimum(NamedTuple):
    shares: Array
    residuals: Array
    slopes: Array

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def spreads(self) -> Array:
        """The standard deviations of the linearised problem, at most those of the ranges."""
        curvatures, axes = np.linalg.eigh(self.slopes.T @ self.slopes)
        return np.sqrt(axes**2 @ (1 / np.maximum(curvatures, PRIOR_PRECISION)))

    @property
    def pushed(self) -> Mask:
        """Which shares would lie significantly beyond an end, were they free."""
        gradient = self.residuals @ self.slopes
        outward = np.where(self.shares < 1e-9, gradient, -gradient * (self.shares > 1 - 1e-9))
        return outward * self.spreads > _SIGNIFICANCE

    def error(self, shares: Array, residuals: Array) -> float:
        """The χ² by which the linearisation misses these residuals."""
        missed = residuals - self.residuals - self.slopes @ (shares - self.shares)
        return float(missed @ missed)


def jacobian(residuals: Residuals, shares: Array, here: Array | None = None) -> Array:
    """By forward differences if the residuals `here` are given, and else by central ones."""
    columns = []
    for share, step in zip(shares, _DIFFERENCE * np.eye(len(shares)), strict=True):
        fits_above, fits_below = share + _DIFFERENCE <= 1, share >= _DIFFERENCE
        if here is None and fits_above and fits_below:
            columns.append((residuals(shares + step) - residuals(shares - step)) / 2)
        else:
            sign = 1 if fits_above else -1
            base = residuals(shares) if here is None else here
            columns.append(sign * (residuals(shares + sign * step) - base))
    return np.nan_to_num(np.transpose(columns) / _DIFFERENCE, posinf=0, neginf=0)


def descend(
    residuals: Residuals,
    shares: Array,
    settled: float,
    slopes: Array | None = None,
    rivals: Sequence[Optimum] = (),
) -> Optimum | None:
    """The nearest minimum of ‖residuals‖², to within `settled`.

    Args:
        slopes: A Jacobian from nearby, which serves for as long as it makes good progress.
        rivals: Minima that are known. The answer is None where the path enters the basin of one.
    """
    here, radius = residuals(shares), 0.5
    goal = min((rival.cost for rival in rivals), default=math.inf)
    for _ in range(_MOST_STEPS):
        cost, is_fresh = float(here @ here), slopes is None
        if any(rival.error(shares, here) < 0.1 * (cost - rival.cost) for rival in rivals):
            return None
        slopes = jacobian(residuals, shares, here) if slopes is None else slopes
        curvature, gradient = slopes.T @ slopes, slopes.T @ here
        while True:
            step = _step(curvature, gradient, shares, radius)
            promised = -step @ (2 * gradient + curvature @ step)
            # A path that stalls far above a rival needs no precision.
            if not promised > settled + 1e-2 * max(cost - goal, 0):
                return Optimum(shares, here, slopes)
            there = residuals(shares + step)
            gained = cost - there @ there
            if gained > 0 or not is_fresh:
                break
            radius = np.abs(step).max() / 4
        if gained > 0:
            shares, here = shares + step, there
        if is_fresh:
            radius = min(2 * radius, 0.5) if gained > promised / 4 else np.abs(step).max() / 2
        if is_fresh or not gained > 0.7 * promised:
            slopes = None
    return Optimum(shares, here, jacobian(residuals, shares, here))


def _step(curvature: Array, gradient: Array, shares: Array, radius: float) -> Array:
    """The damped Gauss-Newton step of at most `radius`. A share that reaches an end stays there."""
    step = np.zeros(len(shares))
    free = ~(((shares <= 0) & (gradient > 0)) | ((shares >= 1) & (gradient < 0)))
    while free.any():
        values, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
        pull = (gradient + curvature @ (step * ~free))[free] @ axes
        dampings = np.linalg.norm(pull) / radius * 2.0 ** np.arange(-60, 1) + 1e-9
        trials = -pull / (np.maximum(values, 0) + dampings[:, None]) @ axes.T
        step[free] = trials[np.argmax(np.abs(trials).max(axis=1) <= radius)]
        inside = np.clip(shares + step, 0, 1) - shares
        if np.allclose(inside, step, 0, 1e-15):
            return inside
        first = np.argmin(np.where(free & (inside != step), inside / (step + 1e-300), np.inf))
        step[first], free[first] = inside[first], False
    return step
