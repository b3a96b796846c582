"""The paper's two iterations, for reduced and full models alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.statistics.findings import Finding

DESCENT_TOLERANCE = 1e-5
DESCENT_STEPS = 200_000
_FIXED_POINT_TOLERANCE = 1e-4
_FIXED_POINT_STEPS = 100


class Descent(NamedTuple):
    solution: Array
    iterations: int
    converged: bool

    @property
    def findings(self) -> list[Finding]:
        return [] if self.converged else [Finding("not converged", steps=self.iterations)]


class Step(NamedTuple):
    """One pass of the fixed-point rule: the λ tried, ‖Sf − m‖ₙ and ‖f‖."""

    lam: float
    misfit: float
    norm: float


class FixedPoint(NamedTuple):
    """The passes made, and why they failed if they did."""

    history: list[Step]
    failure: str | None


def descend(
    gradient: Callable[[Array], Array],
    norm: Callable[[Array], float],
    start: Array,
    curvature: float,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> Descent:
    """f ← f − α dJ[f], until the relative change is below `tol`.

    The step α = 1 / `curvature`, for the largest eigenvalue of S*S + λ, is half the stable one.
    """
    f, most = start.copy(), max_iterations or DESCENT_STEPS
    for iteration in range(1, most + 1):
        change = gradient(f) / curvature
        f -= change
        if norm(change) <= (tol or DESCENT_TOLERANCE) * norm(f):
            return Descent(f, iteration, True)
    return Descent(f, most, False)


def fixed_point(solve: Callable[[float], tuple[float, float]], count: int, dim: int) -> FixedPoint:
    """λ^(1/2 + d/8) ← n^(−1/2) ‖Sf − m‖ₙ / ‖f‖, from λ = n^(−4/(d + 4)), until ‖f‖ settles.

    Args:
        solve: Gives ‖Sf − m‖ₙ and ‖f‖ at a λ.
    """
    lam = count ** (-4 / (dim + 4))
    history: list[Step] = []
    for _ in range(_FIXED_POINT_STEPS):
        misfit, norm = solve(lam)
        history.append(Step(lam, misfit, norm))
        if not norm > 1e-3 * max(step.norm for step in history):
            return FixedPoint(
                history,
                f"the fixed-point rule ran away to f = 0 (λ = {lam:.1e} at step {len(history)}), "
                "as it does with few sensors or in units far from those of the unit square",
            )
        if len(history) > 1 and math.isclose(
            norm, history[-2].norm, rel_tol=_FIXED_POINT_TOLERANCE
        ):
            return FixedPoint(history, None)
        lam = max(float(np.float64(misfit / norm / math.sqrt(count)) ** (8 / (dim + 4))), 1e-300)
    return FixedPoint(history, f"the fixed-point rule did not settle in {_FIXED_POINT_STEPS} steps")
