"""Maps like an `Observation` at one time, which take one or two solves for each load, not twenty.

An eigenmode with the rate μ answers a constant load with (1 − e^(−μT))/μ.
"""

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.observation import Schedule
from fxpod.forward.system import System
from fxpod.offline.training import BATCH
from fxpod.parallel.blocks import agreed, inner, orthonormalise, subtract, total
from fxpod.reduced.model.propagator import rates_of, response

ACCURACY = 1e-8
# For a settled mode, μT > 18. With γ so many times T, two terms of 1/μ = γ (z + z² + …) suffice.
_LONG_SHIFT = 1000
_MOST_SWEEPS = 30


class OneStep:
    """One step of backward Euler to T, T/(1 + μT): right within a factor of 1.3 for every mode."""

    solves = 1

    def __init__(self, system: System, schedule: Schedule) -> None:
        self.system, self.schedule = system, schedule

    def readings(self, loads: Array) -> Array:
        return self.schedule.sensors.read(self._states(loads.copy()))

    def adjoint(self, weights: Array) -> Array:
        return self._states(self.schedule.sensors.spread(weights))

    def _states(self, loads: Array) -> Array:
        return self.schedule.final_time * self.system.solve(self.schedule.final_time, loads, 1e-6)


class NearlySteady:
    """The steady state of all modes but the slowest few, which get their exact response."""

    solves = 2

    def __init__(self, system: System, schedule: Schedule, modes: Array, responses: Array) -> None:
        self.system, self.schedule = system, schedule
        self._modes, self._weighted, self._responses = modes, system.capacity(modes), responses

    def adjoint(self, weights: Array) -> Array:
        system, shift = self.system, _LONG_SHIFT * self.schedule.final_time
        loads = self.schedule.sensors.spread(weights)
        slow = inner(system.comm, loads, self._modes)
        subtract(loads, slow, self._weighted)
        states = system.solve(shift, loads, 0.1 * ACCURACY)
        states += system.solve(shift, system.capacity(states), 1e-5)
        states *= shift
        stray = inner(system.comm, states, self._weighted)
        subtract(states, stray - slow * self._responses, self._modes)
        return states


def nearly_steady(system: System, schedule: Schedule, dt: float | None) -> NearlySteady | None:
    """Find the modes that have not settled by T, by subspace iteration; None if they are many.

    The matrices must be symmetric. Collective.
    """
    comm, time, capacity = system.comm, schedule.final_time, system.capacity
    start = np.random.default_rng(0).standard_normal((BATCH, len(schedule)))
    image = system.solve(time, schedule.sensors.spread(start))
    for _ in range(_MOST_SWEEPS):
        size = float(total(comm, np.vdot(image, capacity(image)))) ** 0.5
        basis = orthonormalise(comm, image, capacity, 1e-12 * size)
        weighted = capacity(basis)
        image = system.solve(time, weighted.copy())
        values, vectors = agreed(comm, np.linalg.eigh, inner(comm, image, weighted))
        modes, image = vectors.T @ basis, vectors.T @ image
        rates = np.maximum(rates_of(values, time), 0)
        responses = response(rates, schedule.moments, dt)[0]
        is_slow = 1 - rates * responses > ACCURACY
        if not len(basis) or 2 * is_slow.sum() > len(basis):
            break
        residuals = image - values[:, None] * modes
        errors = np.sqrt(total(comm, (residuals * capacity(residuals)).sum(axis=1))) / values
        # The slowest of the others must be sharp too, or a slow mode could still hide in it.
        if errors[is_slow].max(initial=0) < ACCURACY and errors[~is_slow][-1] < 1e-3:
            return NearlySteady(system, schedule, modes[is_slow], responses[is_slow])
    return None
