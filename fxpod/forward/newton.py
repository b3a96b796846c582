"""Functions of an unsymmetric Z = (C + γA)⁻¹C, as Newton's polynomials at Leja points.

A flow's rates are complex, and its eigenvalues say little about it. So the polynomial is fitted on
the edge of a region around the Ritz values of a rough load, and then tried on that load. The
points come in conjugate pairs, which keeps the arithmetic real.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.forward.system import System
from fxpod.parallel.blocks import agreed, inner, subtract, total
from fxpod.reduced.response import rates_of

# Gives functions of the rates, as (functions, rates).
Profiles = Callable[[Array], Array]

_FIRST_STEPS, _MOST_STEPS, _MOST_TERMS = 12, 200, 1500
# The Ritz values are trusted once they are this many for each term.
_STEPS_PER_TERM = 0.2
# Each failure widens the region by this factor.
_WIDENING, _MOST_TRIES = 1.3, 6
# On the region, the basis reaches this share of the error allowed.
_SPARE = 1e-3
# The sums have converged when so many terms in a row change nothing.
_QUIET_TERMS = 6
# So many of the functions choose the points.
_LEADING = 10


class Newton(NamedTuple):
    """The basis p₀ = 1 and p_{j+1} = (slope · Z + level) p_j + memory · p_{j−1}.

    Attributes:
        steps: One row of slope, level and memory for each j.
        rates: Those at the points of interpolation.
        matrix: The basis at those points, as `_real` arranges it.
    """

    steps: Array
    rates: Array
    matrix: Array
    shift: float

    def coefficients(self, profiles: Profiles) -> Array:
        """Those of profile(μ)/z, one row for each profile."""
        values = profiles(self.rates) * (1 + self.shift * self.rates)
        return np.linalg.solve(self.matrix, _real(values, self.rates).T).T

    def first(self, count: int) -> "Newton":
        """The first terms: so many, or one more to complete a pair."""
        ends = np.cumsum(1 + (self.rates.imag != 0))
        points = int(np.searchsorted(ends, count)) + 1
        count = ends[points - 1]
        matrix = self.matrix[:count, :count]
        return Newton(self.steps[: count - 1], self.rates[:points], matrix, self.shift)


def recurrence(steps: Array, first: Array, apply: Callable[[Array, int], Array]) -> Iterator[Array]:
    """p_j(Z) first, for j = 0, 1, …, where apply(block, j) is Z block."""
    previous = current = first
    yield current
    for j, (slope, level, memory) in enumerate(steps, 1):
        following = apply(current, j)
        following *= slope
        following += level * current
        if memory:
            following += memory * previous
        previous, current = current, following
        yield current


def fitted(
    system: System, shift: float, profiles: Profiles, span: float, accuracy: float, single: bool
) -> Newton:
    """A basis that holds the profiles, whose longest time is `span`. Collective."""

    def apply(block: Array, _: int = 0) -> Array:
        return system.solve(shift, system.capacity(block), max(accuracy, 1e-9), single)

    count = len(profiles(np.ones(1)))
    rows = np.unique(np.r_[np.linspace(0, count - 1, _LEADING).round(), min(1, count - 1)])

    def leading(rates: Array) -> Array:
        parts = np.array_split(rates, 1 + count // 200)
        return np.hstack([profiles(part)[rows.astype(int)] for part in parts])

    first = system.solve(shift, _rough_load(system), single=single)
    arnoldi, steps, width, tries = _Arnoldi(system, first, apply), _FIRST_STEPS, 1.0, 0
    while tries < _MOST_TRIES:
        ritz = arnoldi.ritz_values(steps)
        found = agreed(system.comm, _leja, ritz, shift, span, width, leading, accuracy)
        wanted = min(int(_STEPS_PER_TERM * len(found.steps)) if found else 2 * steps, _MOST_STEPS)
        if wanted > 1.25 * steps:
            steps = min(wanted, 2 * steps)
            continue
        if found is None:
            break
        count = _needed(system, found, leading, recurrence(found.steps, first, apply), accuracy)
        if count:
            return found.first(count)
        steps, tries = min(int(1.5 * steps), _MOST_STEPS), tries + 1
        width *= _WIDENING
    raise SolverError(
        f"the flow could not be followed up to t = {span:g}: it carries sharp fronts too far. "
        "Shorten the time, give dt, or raise a or the dispersivity; and give each inflow a value"
    )


def _rough_load(system: System) -> Array:
    """White noise that depends on the nodes' positions, and not on how they are shared out."""
    space = system.space
    lower, upper = space.bounds
    x = (space.points[: space.gdim, : space.owned].T - lower) / (upper - lower).max()
    noise = 43758.5453 * np.sin(x @ np.array([1298.98, 7823.3, 3771.9])[: space.gdim]) % 1 - 0.5
    return (noise * np.sqrt(_volumes(system)))[None]


class _Arnoldi:
    """The Arnoldi process for one vector, in the product of the capacity."""

    def __init__(self, system: System, first: Array, apply: Callable[[Array], Array]) -> None:
        self._system, self._apply = system, apply
        self._basis, self._hessenberg = first / self._norm(first), np.zeros((1, 0))
        self._is_whole = False

    def ritz_values(self, steps: int) -> Array:
        comm, done = self._system.comm, self._hessenberg.shape[1]
        more = 0 if self._is_whole else max(steps - done, 0)
        basis = self._basis = np.pad(self._basis, ((0, more), (0, 0)))
        hessenberg = np.pad(self._hessenberg, (0, more))
        for j in range(done, done + more):
            image = self._apply(basis[j : j + 1])
            for _ in range(2):
                shares = inner(comm, self._system.storage(image), basis[: j + 1])
                subtract(image, shares, basis[: j + 1])
                hessenberg[: j + 1, j] += shares[0]
            hessenberg[j + 1, j] = size = self._norm(image)
            if size <= 1e-9 * np.abs(hessenberg[:, j]).max():
                hessenberg, self._is_whole = hessenberg[: j + 2, : j + 1], True
                break
            basis[j + 1] = image[0] / size
        self._hessenberg = hessenberg
        return agreed(comm, _nested_eigenvalues, hessenberg[:-1])

    def _norm(self, block: Array) -> float:
        return float(total(self._system.comm, np.vdot(block, self._system.storage(block)))) ** 0.5


def _nested_eigenvalues(hessenberg: Array) -> Array:
    """Those of ever smaller corners too, as later ones move inside what a front still needs."""
    sizes = np.unique(np.geomspace(1, len(hessenberg), 8).round().astype(int))
    found = [np.linalg.eigvals(hessenberg[:size, :size]) for size in sizes]
    return np.concatenate([*found, np.linalg.eigvalsh(hessenberg + hessenberg.T)[-1:] / 2 + 0j])


def _edge(ritz: Array, shift: float, span: float, width: float) -> Array:
    """Rates on the upper edge of the convex hull of the Ritz values and +∞, a little widened."""
    from scipy.spatial import ConvexHull

    rates = rates_of(ritz, shift)
    real = np.maximum(rates.real, 0.05 * np.abs(rates.imag) * (np.abs(ritz) < 0.1))
    real = np.maximum(real / width, 1e-3 / span)
    least, far = 0.7 * real.min(), 1e6 * max(1 / shift, real.min())
    real, height = np.minimum(real, far / 2), width * np.abs(rates.imag) + 1e-3 / span
    corners = np.column_stack([[least, far, far, *real], [0, 0, height.max(), *height]])
    hull = corners[ConvexHull(corners / [far**0.5 * least**0.5, height.max()]).vertices]
    x, y = hull[(hull[:, 1] > 0) | (hull[:, 0] == least)].T
    x, y = np.sort(x), y[np.argsort(x)]
    # Evenly spread in the angle of z, as Chebyshev points are, with many near each corner.
    path = np.concatenate([np.geomspace(*ends, 200) for ends in pairwise(x)])
    fine = path + 1j * np.interp(path, x, y)
    angles = np.sqrt(1 / (1 + shift * fine))
    lengths = np.cumsum(np.abs(np.diff(angles, prepend=angles[0])))
    return np.interp(lengths[-1] * np.sin(np.linspace(0, np.pi / 2, 3000)), lengths, fine)


def _leja(
    ritz: Array, shift: float, span: float, width: float, profiles: Profiles, accuracy: float
) -> Newton | None:
    """A basis with some terms to spare; None if they are too many."""
    rates = _edge(ritz, shift, span, width)
    z = 1 / (1 + shift * rates)
    rest = profiles(rates) / z
    rest /= np.maximum(np.abs(rest).max(axis=1, keepdims=True), 1e-300)
    basis, nodes, spare = [np.ones_like(z)], [], 0
    steps: list[list[float]] = []
    while len(steps) < _MOST_TERMS:
        current = basis[-1]
        node = int(np.abs(current).argmax())
        point, shares = z[node], rest[:, node] / current[node]
        nodes.append(node)
        rest -= np.outer(shares.real, current)
        following, memory = (z - point.real) * current, 0.0
        if point.imag:
            scale = np.abs(following).max()
            steps.append([1 / scale, -point.real / scale, 0.0])
            basis.append(following / scale)
            rest -= np.outer(shares.imag / point.imag, following)
            memory = point.imag**2 / scale
            following = (z - point.real) * basis[-1] + memory * current
        spare += np.abs(rest).max() <= max(_SPARE * accuracy, 1e-13)
        if spare > _QUIET_TERMS:
            matrix = _real(np.array([each[nodes] for each in basis]), rates[nodes]).T
            return Newton(np.reshape(steps, (-1, 3)), rates[nodes], matrix, shift)
        scale = np.abs(following).max()
        steps.append([1 / scale, -point.real / scale, memory / scale])
        basis.append(following / scale)
    return None


def _needed(
    system: System, basis: Newton, profiles: Profiles, terms: Iterator[Array], accuracy: float
) -> int:
    """The number of terms after which the sums stop changing, or 0 if they do not. Collective."""
    coefficients = agreed(system.comm, basis.coefficients, profiles)
    sums, weights = np.zeros((len(coefficients), system.space.owned)), _volumes(system)
    changes = []
    for j, term in enumerate(terms):
        subtract(sums, -coefficients[:, j : j + 1], term)
        size, *sizes = np.sqrt(total(system.comm, np.vstack([term, sums]) ** 2 @ weights))
        changes.append(size * np.abs(coefficients[:, j]))
        allowed = accuracy * np.array(sizes)
        if j >= _QUIET_TERMS and (np.array(changes[-_QUIET_TERMS:]) <= allowed).all():
            # Large terms that cancel leave their rounding behind.
            return (j - 1) * bool((1e-16 * np.array(changes) <= allowed).all())
    return 0


def _real(values: Array, rates: Array) -> Array:
    """Each real part, followed by the imaginary one where the rate is not real."""
    angles = np.angle(rates)
    parts = np.stack([values.real, values.imag / np.where(angles, angles, 1)], axis=2)
    return parts[:, np.column_stack([np.ones(len(rates), dtype=bool), angles != 0])]


def _volumes(system: System) -> Array:
    """About the volume of each node. Unlike its integral, it is positive at any degree."""
    return system.mass.petsc.getDiagonal().array.copy()
