"""Choosing the polynomials of a flow, by trying them on a rough load.

A flow's eigenvalues say little about how it acts. So the polynomials are fitted on a region around
the load's Ritz values, which is widened until their sums converge.
"""

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import SolverError
from fxpod.fem.space import Space
from fxpod.forward.newton import Newton, Profiles, better_shift, leja, recurrence, region
from fxpod.forward.system import System
from fxpod.parallel.blocks import agreed, inner, subtract, total
from fxpod.reduced.model.propagator import rates_of

# The Ritz values are trusted once there are so many for each term.
_FIRST_STEPS, _STEPS_PER_TERM, _MOST_STEPS = 12, 0.2, 200
# Beyond the first number of terms, another shift may be worth its factorisation.
_MANY_TERMS, _MOST_TERMS, _MOST_MOVES = 200, 2000, 3
_WIDENING, _WIDEST = 1.3, 4
# The sums have converged when so many terms in a row change nothing.
_QUIET_TERMS = 6
# So many of the profiles stand for all.
_LEADING = 10
# The accuracy that is settled for, where the one asked for takes too many terms.
_ROUGHEST = 1e-6


class TooSharpError(SolverError):
    """No polynomial of a practical degree follows the flow for so long."""


def fitted(
    system: System, shift: float, profiles: Profiles, span: float, accuracy: float, single: bool
) -> Newton:
    """A basis that holds the profiles, whose longest time is `span`. Collective.

    It has another shift where that saves many terms.
    """
    count = len(profiles(np.ones(1)))
    rows = np.unique(np.r_[np.linspace(0, count - 1, _LEADING).round(), min(1, count - 1)])

    def leading(rates: Array) -> Array:
        parts = np.array_split(rates, 1 + count // 200)
        return np.hstack([profiles(part)[rows.astype(int)] for part in parts])

    trial, steps, width, moves = _Trial(system, shift, accuracy, single), _FIRST_STEPS, 1.0, 0
    while width < _WIDEST:
        corners = agreed(system.comm, region, trial.ritz_rates(steps), span, width)
        found = agreed(system.comm, leja, corners, trial.shift, leading, accuracy, _MOST_TERMS)
        terms = len(found.steps) if found else _MOST_TERMS
        wanted = min(int(_STEPS_PER_TERM * terms), _MOST_STEPS)
        is_trusted = wanted <= 1.25 * steps
        # Where all has settled long before, a few terms of the first guess are enough.
        is_first = steps == _FIRST_STEPS and not is_trusted and not moves
        if found and is_first and (needed := trial.needed(found.first(wanted), leading, accuracy)):
            return found.first(needed)
        if terms > _MANY_TERMS and moves < _MOST_MOVES:
            better = agreed(
                system.comm, better_shift, corners, trial.shift, leading, accuracy, terms
            )
            if better:
                trial, moves = _Trial(system, better, accuracy, single), moves + 1
                continue
        if not is_trusted:
            steps = min(wanted, 3 * steps)
        elif found is None:
            if accuracy >= _ROUGHEST:
                break
            accuracy = min(1e3 * accuracy, _ROUGHEST)
        elif needed := trial.needed(found, leading, accuracy):
            return found.first(needed)
        else:
            steps, width = min(int(1.5 * steps), _MOST_STEPS), _WIDENING * width
    raise TooSharpError(
        f"the flow could not be followed up to t = {span:g}: it carries sharp fronts too far. "
        "Shorten the time, give dt, or raise a or the dispersivity; and give each inflow a value"
    )


class _Trial:
    """Z, as one rough load finds it. Everything here is collective."""

    def __init__(self, system: System, shift: float, accuracy: float, single: bool) -> None:
        self._system, self.shift, self._settings = system, shift, (max(accuracy, 1e-9), single)
        # Unlike a node's integral, this is positive at any degree.
        self._volumes = system.storage.diagonal()
        load = _white_noise(system.space) * np.sqrt(self._volumes)
        first = system.solve(shift, load[None], single=single)
        self._basis, self._hessenberg = first / self._norm(first), np.zeros((1, 0))
        self._is_whole = False

    def ritz_rates(self, steps: int) -> Array:
        """After so many steps of the Arnoldi process, in the product of the capacity."""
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
        return rates_of(agreed(comm, _nested_eigenvalues, hessenberg[:-1]), self.shift)

    def needed(self, basis: Newton, profiles: Profiles, accuracy: float) -> int:
        """The number of terms after which the sums stop changing, or 0 if they do not."""
        comm = self._system.comm
        coefficients = agreed(comm, basis.coefficients, profiles)
        sums, changes = np.zeros((len(coefficients), len(self._volumes))), []
        for j, term in enumerate(recurrence(basis.steps, self._basis[:1], self._apply)):
            subtract(sums, -coefficients[:, j : j + 1], term)
            size, *sizes = np.sqrt(total(comm, np.vstack([term, sums]) ** 2 @ self._volumes))
            changes.append(size * np.abs(coefficients[:, j]))
            allowed = accuracy * np.array(sizes)
            if j >= _QUIET_TERMS and (np.array(changes[-_QUIET_TERMS:]) <= allowed).all():
                # Large terms that cancel leave their rounding behind.
                return (j - 2) * bool((1e-16 * np.array(changes) <= allowed).all())
            if not size < 1e20:
                break
        return 0

    def _apply(self, block: Array, _: int = 0) -> Array:
        return self._system.solve(self.shift, self._system.capacity(block), *self._settings)

    def _norm(self, block: Array) -> float:
        return float(total(self._system.comm, np.vdot(block, self._system.storage(block)))) ** 0.5


def _white_noise(space: Space) -> Array:
    """It depends on the nodes' positions, and not on how they are shared out."""
    lower, upper = space.bounds
    x = (space.points[: space.gdim, : space.owned].T - lower) / (upper - lower).max()
    return 43758.5453 * np.sin((x * [1298.98, 7823.3, 3771.9][: space.gdim]).sum(axis=1)) % 1 - 0.5


def _nested_eigenvalues(hessenberg: Array) -> Array:
    """Those of ever smaller corners too, as later ones move inside what a front still needs."""
    sizes = np.unique(np.geomspace(1, len(hessenberg), 8).round().astype(int))
    found = [np.linalg.eigvals(hessenberg[:size, :size]) for size in sizes]
    return np.concatenate([*found, np.linalg.eigvalsh(hessenberg + hessenberg.T)[-1:] / 2 + 0j])
