"""Total variation and bounds on a nodal field, by the alternating direction method (ADMM).

Each step solves a system that is sparse plus low rank: one sparse solve and two thin products.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fxpod.arrays import Array
from fxpod.reduced.data import Nodal
from fxpod.reduced.iteration import Descent
from fxpod.reduced.posterior import factorise
from fxpod.reduced.simplices import gradient_matrix, volumes

TOLERANCE = 1e-3
MOST_STEPS = 5000
_RELAXATION = 1.8
_CHECK_EVERY = 10


class Calculus:
    """Gradients and volumes of piecewise linear fields on a model's mesh."""

    def __init__(self, nodal: Nodal) -> None:
        self._points, self._cells = nodal.points, nodal.cells
        self.dim = self._points.shape[1]
        self.cell_volumes = volumes(self._points[self._cells])
        shares = np.repeat(self.cell_volumes / (self.dim + 1), self.dim + 1)
        self.node_volumes = np.bincount(self._cells.ravel(), shares, len(self._points))
        self.volume = float(self.cell_volumes.sum())
        self.width = self.volume ** (1 / self.dim)
        self.spacing = self.width / len(self._points) ** (1 / self.dim)

    @cached_property
    def gradient(self) -> Any:
        return gradient_matrix(self._points, self._cells)

    @cached_property
    def divergence(self) -> Any:
        """The transpose of `gradient`, with each cell weighted by its volume."""
        return (self.gradient.T * np.tile(self.cell_volumes, self.dim)).tocsr()

    def variation(self, f: Array) -> float:
        """∫ |∇f|."""
        return float(self.cell_volumes @ self.magnitudes(self.gradient @ f))

    def magnitudes(self, gradients: Array) -> Array:
        components = gradients.reshape(self.dim, -1)
        return np.sqrt(np.einsum("ij,ij->j", components, components))

    def norm(self, f: Array) -> float:
        return math.sqrt(self.node_volumes @ (f * f))


class Task(NamedTuple):
    """Fit forward · f to data, with lower ≤ f ≤ upper.

    Attributes:
        contrast: How much harder the data pull than the penalty, at most. The tie to the bounds
            converges fastest at about the geometric mean of the two.
    """

    calculus: Calculus
    forward: Array
    data: Array
    lower: Array
    upper: Array
    start: Array
    contrast: float
    tol: float
    most: int


class _LeastSquares:
    """Solves (GᵀG + scale · S) f = Gᵀd + scale · r for a sparse S, by Woodbury's identity."""

    def __init__(self, forward: Array, data: Array, sparse: Any, scale: float) -> None:
        self._factors = factorise(sparse)
        self._spread = np.ascontiguousarray(self._factors.solve(forward.T).T)
        self._data = data
        values, vectors = np.linalg.eigh(self._spread @ forward.T)
        self._inverse = vectors / (np.maximum(values, 0) + scale) @ vectors.T

    def __call__(self, load: Array) -> Array:
        misfit = self._data - self._spread @ load
        return self._factors.solve(load) + (self._inverse @ misfit) @ self._spread


def minimise_variation(task: Task, damping: float) -> Descent:
    """Minimise ‖forward · f − data‖² + damping · ∫ |∇f|."""
    calculus, start = task.calculus, task.start
    # The step lengths follow the field's own height and the mesh, so units do not matter.
    height = max(float(np.ptp(start)), 1e-3 * float(np.abs(start).max()), 1e-100)
    threshold = height / math.sqrt(calculus.spacing * calculus.width)
    binds = ((start < task.lower) | (start > task.upper)).any()
    tie = 10 * math.sqrt(task.contrast) if binds else 1.0
    holding = calculus.node_volumes * (tie / calculus.width**2)
    sparse = calculus.divergence @ calculus.gradient + scipy.sparse.diags_array(holding)
    solve = _LeastSquares(task.forward, task.data, sparse, damping / (2 * threshold))
    slopes = calculus.gradient @ start

    def step(load: Array) -> Array:
        shrinking = 1 - threshold / np.maximum(calculus.magnitudes(slopes), threshold)
        shrunk = (slopes.reshape(calculus.dim, -1) * shrinking).ravel()
        f = solve(load + calculus.divergence @ (2 * shrunk - slopes))
        slopes[:] += _RELAXATION * (calculus.gradient @ f - shrunk)
        return f

    return _iterate(task, holding, step)


def minimise_quadratic(task: Task, damping: float, penalty: Any, centre: Array) -> Descent:
    """Minimise ‖forward · f − data‖² + damping · penalty(f − centre)."""
    stiffest = penalty.diagonal().sum() / task.calculus.volume
    holding = task.calculus.node_volumes * (0.3 * math.sqrt(stiffest * task.contrast))
    sparse = penalty + scipy.sparse.diags_array(holding)
    solve, pull = _LeastSquares(task.forward, task.data, sparse, damping), penalty @ centre
    return _iterate(task, holding, lambda load: solve(load + pull))


def _iterate(task: Task, holding: Array, step: Callable[[Array], Array]) -> Descent:
    """Go on until f has stopped moving, and agrees with its copy within the bounds."""
    norm, values, previous = task.calculus.norm, task.start.copy(), task.start
    size, settled, count = norm(task.start), False, 0
    while not settled and count < task.most:
        bounded = np.clip(values, task.lower, task.upper)
        f = step(holding * (2 * bounded - values))
        values += _RELAXATION * (f - bounded)
        count += 1
        if count % _CHECK_EVERY == 0:
            settled = max(norm(f - previous), norm(f - bounded)) <= task.tol * max(norm(f), size)
            previous = f
    return Descent(np.clip(values, task.lower, task.upper), count, settled)
