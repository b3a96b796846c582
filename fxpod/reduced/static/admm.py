"""Total variation and bounds on a nodal field, by the alternating direction method (ADMM).

Each step solves a system that is sparse plus low rank: one sparse solve and two thin products.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fxpod.arrays import Array
from fxpod.reduced.model.data import Nodal
from fxpod.reduced.static.iteration import Descent
from fxpod.reduced.static.unseen import factorise
from fxpod.simplices import gradient_matrix, volumes

TOLERANCE = 2e-3
MOST_STEPS = 5000
_RELAXATION = 1.8
_CHECK_EVERY = 10
_SOLVES_AT_ONCE = 8
_NODES_AT_ONCE = 1024
# From this tolerance on, the dense factor is kept in single precision: its products are bound by
# the memory's speed, and their rounding stays a hundred times smaller.
_SINGLE_FROM = 1e-3


class Calculus:
    """Gradients and volumes of piecewise linear fields on a model's mesh."""

    def __init__(self, nodal: Nodal) -> None:
        self._points, self._cells = nodal.points, nodal.cells
        self.dim, corners = self._points.shape[1], self._cells.shape[1]
        self.cell_volumes = volumes(self._points[self._cells])
        shares = np.repeat(self.cell_volumes / corners, corners)
        self.node_volumes = np.bincount(self._cells.ravel(), shares, len(self._points))
        self.volume = float(self.cell_volumes.sum())
        self.width = self.volume ** (1 / (corners - 1))
        self.spacing = self.width / len(self._points) ** (1 / (corners - 1))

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
    """Fit coupling · P f to data, with lower ≤ f ≤ upper. P = ΦᵀR projects on the first modes.

    Attributes:
        contrast: How much harder the data pull than the penalty, at most. The tie to the bounds
            converges fastest at about the geometric mean of the two.
    """

    nodal: Nodal
    coupling: Array
    data: Array
    lower: Array
    upper: Array
    start: Array
    contrast: float
    tol: float
    most: int


class _Factors:
    """What a step needs that does not depend on the readings: S⁻¹, P S⁻¹ and P S⁻¹ Pᵀ.

    S is the Laplacian or the penalty, plus `holding` on the diagonal.
    """

    def __init__(self, nodal: Nodal, modes: int, sharp: bool, tie: float, dtype: str) -> None:
        calculus = nodal.derived(Calculus)
        if sharp:
            base, scale = calculus.divergence @ calculus.gradient, 10 / calculus.width**2
        else:
            base = nodal.penalty
            scale = 0.3 * math.sqrt(base.diagonal().sum() / calculus.volume)
        self.holding = tie * scale * calculus.node_volumes
        solve = factorise(base + scipy.sparse.diags_array(self.holding)).solve
        # S is symmetric, and SuperLU takes one load a third faster through the transposed factors.
        self.solve = partial(solve, trans="T")
        self.spread = np.empty((modes, len(self.holding)), dtype)
        transposed = nodal.penalty @ nodal.modes[:, :modes]
        self.gram = np.zeros((modes, modes))
        for start in range(0, modes, _SOLVES_AT_ONCE):
            part = slice(start, start + _SOLVES_AT_ONCE)
            self.spread[part] = solve(transposed[:, part]).T
        for start in range(0, len(transposed), _NODES_AT_ONCE):
            part = slice(start, start + _NODES_AT_ONCE)
            self.gram += self.spread[:, part] @ transposed[part]


class _LeastSquares:
    """Solves (GᵀG + scale · S) f = Gᵀd + scale · r for G = coupling · P, by Woodbury's identity."""

    def __init__(self, task: Task, sharp: bool, binds: bool, scale: float) -> None:
        # In coarse steps, so that similar readings find the factors ready.
        tie = 2.0 ** round(math.log2(task.contrast) / 2) if binds else 0.1
        dtype = "f4" if task.tol >= _SINGLE_FROM else "f8"
        self._factors = task.nodal.derived(_Factors, task.coupling.shape[1], sharp, tie, dtype)
        self.holding = self._factors.holding
        root = np.linalg.cholesky(self._factors.gram)
        left, values, right = np.linalg.svd(task.coupling @ root, full_matrices=False)
        back = np.linalg.solve(root.T, right.T)
        self._pull = back @ (values / (values**2 + scale) * (task.data @ left))
        self._resistance = back * (values**2 / (values**2 + scale)) @ back.T

    def __call__(self, load: Array) -> Array:
        factors = self._factors
        correction = self._pull - self._resistance @ _product(factors.spread, load)
        return factors.solve(load) + _product(factors.spread.T, correction)


def _product(matrix: Any, vector: Array) -> Array:
    """In the matrix's own precision, and scaled so that no units can leave its range."""
    size = np.abs(vector).max() or 1.0
    return size * (matrix @ (vector / size).astype(matrix.dtype)).astype(float)


def minimise_variation(task: Task, damping: float) -> Descent:
    """Minimise ‖coupling · P f − data‖² + damping · ∫ |∇f|."""
    calculus, start = task.nodal.derived(Calculus), task.start
    # The step lengths follow the field's own height and the mesh, so units do not matter.
    height = max(float(np.ptp(start)), 1e-3 * float(np.abs(start).max()), 1e-100)
    threshold = height / math.sqrt(calculus.spacing * calculus.width)
    binds = bool(((start < task.lower) | (start > task.upper)).any())
    solve = _LeastSquares(task, True, binds, damping / (2 * threshold))
    slopes = calculus.gradient @ start

    def step(load: Array) -> Array:
        shrinking = 1 - threshold / np.maximum(calculus.magnitudes(slopes), threshold)
        shrunk = (slopes.reshape(calculus.dim, -1) * shrinking).ravel()
        f = solve(load + calculus.divergence @ (2 * shrunk - slopes))
        slopes[:] += _RELAXATION * (calculus.gradient @ f - shrunk)
        return f

    return _iterate(task, solve.holding, step)


def minimise_quadratic(task: Task, damping: float, centre: Array) -> Descent:
    """Minimise ‖coupling · P f − data‖² + damping · penalty(f − centre)."""
    solve, pull = _LeastSquares(task, False, True, damping), task.nodal.penalty @ centre
    return _iterate(task, solve.holding, lambda load: solve(load + pull))


def _iterate(task: Task, holding: Array, step: Callable[[Array], Array]) -> Descent:
    """Go on until f has stopped moving, and agrees with its copy within the bounds."""
    norm, values, previous = task.nodal.derived(Calculus).norm, task.start.copy(), task.start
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
