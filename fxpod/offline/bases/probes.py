"""The probes of the adjoint basis.

A *probe* is a weighted sum of readings, and one adjoint solve gives its sensitivity to any source.
With few sensors the probes span all readings. With many, a randomised range finder picks them.
"""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.errors import InputError
from fxpod.forward.observation import Observation
from fxpod.forward.penalty import Representers
from fxpod.offline.bases.common import in_batches
from fxpod.offline.bases.shortcuts import OneStep
from fxpod.offline.progress import report
from fxpod.offline.training import BATCH
from fxpod.parallel.blocks import agreed, inner, orthonormal_rows, orthonormalise, subtract, total

NEGLIGIBLE = 1e-11
# Gram-Schmidt needs a second pass where the first leaves less than this share of the energy.
_REORTHOGONALISE = 1e-6
_TERMS_IN_MEMORY = 2**25


class Range(NamedTuple):
    """Orthonormal probes, and an estimate of the share of ‖S‖² that they miss."""

    probes: Array
    missed: float


def find_range(
    observation: Observation | OneStep,
    representers: Representers,
    least: int,
    most: int,
    tol: float,
) -> Range:
    """The leading left singular vectors of S, as the range of S S* Ω for a random Ω. Collective.

    Ω grows from `least` to `most` rows, until new ones add less than the share `tol`.
    """
    system, random = observation.system, np.random.default_rng(0)
    comm, product = system.comm, representers.product
    blocks: list[Array] = []
    count, missed = 0, 1.0
    while count < most and missed > 0 and (count < least or missed > tol):
        report(comm, f"finding the modes: {count} so far")
        rows = random.standard_normal((min(BATCH, most - count), len(observation.schedule)))
        fields = representers(observation.adjoint(rows))
        weighted = product(fields)
        whole = float(total(comm, np.vdot(fields, weighted)) / len(fields)) ** 0.5
        if not whole:
            raise InputError("no sensor responds to any source: all lie where u is fixed")
        for block in blocks:
            subtract(fields, inner(comm, weighted, block), block)
        share = representers.dot(fields, fields) / len(fields) / whole**2
        # Without this, the second half would square the range of the singular values.
        again = blocks if share < _REORTHOGONALISE else []
        blocks.append(orthonormalise(comm, fields, product, NEGLIGIBLE * whole, again))
        count += len(rows)
        missed = share if len(blocks[-1]) == len(rows) else 0.0

    def read(fields: Array) -> Array:
        return observation.readings(representers.mass(fields))

    readings = in_batches(system, "reading the modes", read, np.vstack(blocks))
    is_whole = count >= min(len(observation.schedule), system.space.size)
    return Range(orthonormal_rows(readings), 0.0 if is_whole else missed)


class Series:
    """Probes that span every reading, from one run of solves per sensor.

    The readings of one sensor are combinations of the same Chebyshev terms, so its probes are
    the left singular vectors of its rows of coefficients: a few dozen, however many its times.
    """

    def __init__(self, observation: Observation) -> None:
        self._observation, schedule = observation, observation.schedule
        order = np.argsort(schedule.place_of, kind="stable")
        self._rows = np.split(order, np.cumsum(np.bincount(schedule.place_of))[:-1])
        self._factors = agreed(observation.system.comm, lambda: list(map(self._factor, self._rows)))
        self.count = sum(len(mixing) for _, mixing in self._factors)

    def _factor(self, rows: Indices) -> tuple[Array, Array]:
        observation = self._observation
        coefficients = observation.evolution.coefficients[observation.schedule.moment_of[rows]]
        left, values, right = np.linalg.svd(coefficients, full_matrices=False)
        kept = values > 10 * NEGLIGIBLE * values[0]
        return left.T[kept], values[kept, None] * right[kept]

    def probes_and_states(self) -> tuple[Array, Array]:
        system, schedule = self._observation.system, self._observation.schedule
        if schedule.times is None:
            # One time needs no store of terms, which on a large mesh would narrow the blocks.
            probes = np.eye(self.count)
            return probes, in_batches(system, "adjoint solves", self._observation.adjoint, probes)
        evolution, places = self._observation.evolution.adjoint, len(self._rows)
        probes = np.zeros((self.count, len(schedule)))
        states = np.empty((self.count, system.space.owned))
        per_place = evolution.coefficients.shape[1] * system.space.size / system.comm.size
        step, row = int(np.clip(_TERMS_IN_MEMORY / per_place, 1, BATCH)), 0
        terms = np.empty((min(step, places), evolution.coefficients.shape[1], system.space.owned))
        for start in range(0, places, step):
            report(system.comm, f"adjoint solves: {start} of {places}")
            deltas = schedule.sensors.spread(np.eye(min(step, places - start), places, start))
            for j, term in enumerate(evolution.terms(deltas)):
                terms[: len(term), j] = term
            for place in range(start, start + len(deltas)):
                weights, mixing = self._factors[place]
                probes[row : row + len(mixing), self._rows[place]] = weights
                np.matmul(mixing, terms[place - start], out=states[row : row + len(mixing)])
                row += len(mixing)
        return probes, states
