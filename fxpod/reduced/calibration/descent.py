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
_MOST_STEPS, _MOST_BENDS = 80, 2
_SIGNIFICANCE = 3.0


class Optimum(NamedTuple):
    shares: Array
    residuals: Array
    jacobian: Array

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def spreads(self) -> Array:
        """The standard deviations of the linearised problem, at most those of the ranges."""
        curvatures, axes = np.linalg.eigh(self.jacobian.T @ self.jacobian)
        return np.sqrt(axes**2 @ (1 / np.maximum(curvatures, PRIOR_PRECISION)))

    @property
    def pushed(self) -> Mask:
        """Which shares would lie significantly beyond an end, were they free."""
        gradient = self.residuals @ self.jacobian
        outward = np.where(self.shares < 1e-9, gradient, -gradient * (self.shares > 1 - 1e-9))
        return outward * self.spreads > _SIGNIFICANCE

    def error(self, shares: Array, residuals: Array) -> float:
        """The χ² by which the linearisation misses these residuals."""
        missed = residuals - self.residuals - self.jacobian @ (shares - self.shares)
        return float(missed @ missed)


def differences(residuals: Residuals, shares: Array, here: Array | None = None) -> Array:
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
    jacobian: Array | None = None,
    rivals: Sequence[Optimum] = (),
) -> Optimum | None:
    """The nearest minimum of ‖residuals‖², to within `settled`.

    Args:
        jacobian: A Jacobian from nearby. The end is then not confirmed with a new one.
        rivals: Minima that are known. The answer is None where the path enters the basin of one.
    """
    here, radius, is_fresh, is_given = residuals(shares), 0.5, False, jacobian is not None
    goal = min((rival.cost for rival in rivals), default=math.inf)
    for _ in range(_MOST_STEPS):
        cost = float(here @ here)
        if jacobian is None:
            jacobian, is_fresh = differences(residuals, shares, here), True
        curvature, gradient = jacobian.T @ jacobian, jacobian.T @ here
        step = _step(curvature, gradient, shares, radius)
        if any(_closes_in(shares, step, rival.shares) for rival in rivals):
            return None
        promised = -step @ (2 * gradient + curvature @ step)
        # A path that stalls far above a rival needs no precision.
        if not promised > settled + 1e-2 * max(cost - goal, 0):
            if is_fresh or is_given:
                break
            jacobian = None
            continue
        there = residuals(shares + step)
        for _ in range(_MOST_BENDS):
            if not cost - there @ there < 0.8 * promised or not np.isfinite(there).all():
                break
            # A valley bends, so step back into it: far cheaper than a new Jacobian.
            bend = _step(curvature, jacobian.T @ there, shares + step, np.abs(step).max() / 4)
            bent = residuals(shares + step + bend)
            if not bent @ bent < there @ there:
                break
            step, there = step + bend, bent
        success = (cost - there @ there) / promised
        if is_fresh:
            radius = min(2 * radius, 0.5) if success > 0.25 else np.abs(step).max() / 3
        if success > 0:
            shares, here, is_fresh = shares + step, there, False
        if not is_fresh and not (is_given and success > 0.7):
            jacobian = None
    return Optimum(
        shares, here, differences(residuals, shares, here) if jacobian is None else jacobian
    )


def _closes_in(shares: Array, step: Array, target: Array) -> bool:
    return bool(np.linalg.norm(shares + step - target) < 0.3 * np.linalg.norm(shares - target))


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
