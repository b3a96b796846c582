"""How many point sources there are."""

from functools import cache
from operator import attrgetter

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.location.fit import Fit, Task, extended, rearranged, refined
from fxpod.reduced.location.scatter import CHARGE, Scatter, mesh_errors, scatter_of
from fxpod.reduced.model.constant import responses_of
from fxpod.reduced.statistics import model_error
from fxpod.reduced.statistics.budget import Cause, ErrorTerm, over_draws

# A first source that explains this share of the readings' energy is never dismissed as noise.
_EVIDENT = 0.9

_energy = attrgetter("energy")


class Search:
    """The best fits with 0, 1, 2, … sources, for a weighted reading's `noise` if it is known.

    `known` holds the weights of any known sources, which the task's readings are already without.
    """

    def __init__(self, task: Task, noise: float | None, known: Array) -> None:
        self.known = known
        self.task, self.noise, self.fits = task, noise, [Fit(task, [])]
        data, self.sensor_of = (
            task.operator.data,
            np.unique(task.operator.sampling.sensor_of, return_inverse=True)[1],
        )
        self._responses = responses_of(data) if len(data.shares) else None
        self.terms, self._pruned = cache(self._terms), cache(self._prune)

    def best(self, count: int | None, most: int) -> list[Fit]:
        """Fits with `count` sources, or the fewest that no larger number beats; best first."""
        task, fits, size = self.task, self.fits, self.task.region.dim + 1
        room = (len(task.outside) - (self.noise is None)) // size
        room = room if self.noise is None else max(room, 1)
        if room < (count or 1):
            raise InputError(
                f"{len(task.outside)} readings are too few to locate {count or 1} source(s): each "
                f"has {size} unknowns, and the noise is one more unless you give it"
            )
        chosen = 0
        # Two sources may together gain much more than the first of them, so look further.
        while len(fits) <= (count or min(most if self._is_short() else chosen + 2, most, room)):
            fits.append(extended(fits[-1]))
            while any(self._beats(more, fits[chosen]) for more in fits[chosen + 1 :]):
                chosen += 1
        if not (count or chosen or self.noise):
            whole = fits[0].energy + task.outside @ task.outside
            chosen = int(fits[0].energy - fits[1].energy > _EVIDENT * whole)
        found = self._arrangements(count or chosen)
        # The search for fewer sources may have missed what dropping one of these now shows.
        while not count and chosen > 1 and not self._beats(found[0], self._pruned(found[0])[0]):
            chosen -= 1
            fits[chosen] = self._pruned(found[0])[0]
            found = self._arrangements(chosen)
        return found

    def _arrangements(self, count: int) -> list[Fit]:
        found = [self.fits[count]]
        if count > 1:
            found += [
                fit for more in self.fits[count + 1 : count + 2] for fit in self._pruned(more)
            ]
            found += rearranged(min(found, key=_energy))
        return sorted(found, key=_energy)

    def _prune(self, fit: Fit) -> list[Fit]:
        """Without one of the sources that are missed least, best first."""
        rests = [fit.without(index) for index in range(len(fit.sites))]
        rests.sort(key=lambda rest: rest.energy - ((rest.span() @ rest.residual) ** 2).sum())
        return sorted(map(refined, rests[:2]), key=_energy)

    def scatter(self, fit: Fit) -> Scatter:
        return scatter_of(self.task, fit.residual, fit.span(), self.noise)

    def _is_short(self) -> bool:
        """Whether the last fit leaves signs of more sources, or itself gained much."""
        before, last = self.fits[-2:] if len(self.fits) > 1 else self.fits * 2
        scatter = self.scatter(last)
        return scatter.structured or scatter.too_large or last.energy < 0.6 * before.energy

    def _beats(self, more: Fit, fewer: Fit) -> bool:
        added = len(more.sites) - len(fewer.sites)
        charge = added * self.scatter(more).charge(self.task.region.dim)
        return self.gain(fewer, more.residual) > charge

    def gain(self, fit: Fit, residual: Array) -> float:
        """The energy that a rival's residual saves, less what the model's own errors could give."""
        change = (fit.residual - residual) @ self.task.vectors
        change /= np.linalg.norm(change) + 1e-300
        excuse = (2 * np.abs(change) @ mesh_errors(fit)) ** 2
        excuse += CHARGE / 2 * ((self.errors(fit) @ change) ** 2).sum()
        gain = fit.energy - residual @ residual
        return float(min(gain, max(gain - excuse, 0)))

    def errors(self, fit: Fit) -> Array:
        """The rows of all `terms`, weighted."""
        rows = [self.task.operator.whiten(term.readings) for term in self.terms(fit)]
        return np.vstack([np.empty((0, len(self.task.outside))), *rows])

    def _terms(self, fit: Fit) -> list[ErrorTerm]:
        """The model's errors but the mesh's, which the build estimated for smooth sources alone."""
        data, weights, responses = self.task.operator.data, self.known.copy(), self._responses
        weights[: len(fit.weights)] += fit.weights
        signal = data.reduction.coupling @ weights @ data.reduction.patterns
        terms = model_error.discretisation_terms(data, signal, None)[1:]
        terms += model_error.discrepancy_terms(data, signal, data.layout.sensor_of)
        if responses and data.posterior:

            def readings(shares: Array) -> Array:
                matrix, offset = responses(shares)
                return offset + matrix @ weights

            terms.append(ErrorTerm(Cause.PARAMETERS, over_draws(data.posterior, readings)))
        return [term._replace(readings=np.array([*term.readings])) for term in terms]
