"""The reduced equation at fixed parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.response import response

_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class StateSpace:
    """y' = drift y + drive x, from y(0) = start. The readings are output y + feedthrough x.

    The state y is scaled so that |y|² is the energy ∫ capacity · u².

    Attributes:
        rates: Without flow, drift is −diag(rates); an insulated body has a rate of 0. Else None.
        expansion, bypass: u = V (expansion y + bypass x).
        sensors: The readings of the columns of V.
        dt: The step of backward Euler, or None for a solution that is exact in time.
    """

    drift: Array
    rates: Array | None
    drive: Array
    start: Array
    expansion: Array
    bypass: Array
    sensors: Array
    dt: float | None

    @cached_property
    def output(self) -> Array:
        return self.sensors @ self.expansion

    @cached_property
    def feedthrough(self) -> Array:
        return self.sensors @ self.bypass

    def step_states(self, times: Array) -> Array:
        """y at rising `times` for each input alone, held at 1 from t = 0, as (times, r, inputs).

        The last input is the constant, so its column also holds the answer to the initial value.
        """
        pull = self.drive.copy()
        pull[:, -1] += self.drift @ self.start
        if self.rates is not None:
            states = response(self.rates, times, self.dt)[:, :, None] * pull
        elif math.isinf(times[-1]):
            states = -np.linalg.solve(self.drift, pull)[None]
        else:
            states = self._marched(times, pull)
        states[:, :, -1] += self.start
        return states

    def step_readings(self, times: Array) -> Array:
        """The readings of `step_states`, as (times, sensors, inputs)."""
        return self.output @ self.step_states(times) + self.feedthrough

    def _marched(self, times: Array, pull: Array) -> Array:
        from scipy.linalg import expm

        r, m = pull.shape
        sizes = np.maximum(np.linalg.norm(pull, axis=0) * times[-1], 1e-300)
        joint = np.pad(np.hstack([self.drift, pull / sizes]), ((0, m), (0, 0)))
        identity, state, states = np.eye(r + m), np.eye(r + m)[:, r:], []
        if self.dt is None:
            last, advance = math.nan, identity
            for gap in np.diff(times, prepend=0):
                if not math.isclose(gap, last, rel_tol=1e-10):
                    last, advance = gap, expm(gap * joint)
                state = advance @ state
                states.append(state)
        else:
            advance, steps = np.linalg.inv(identity - self.dt * joint), np.floor(times / self.dt)
            for more, rest in zip(np.diff(steps, prepend=0), times - steps * self.dt, strict=True):
                state = np.linalg.matrix_power(advance, int(more)) @ state
                states.append(np.linalg.solve(identity - max(rest, 0) * joint, state))
        return np.array(states)[:, :r] * sizes


def solved_for_rate(capacity: Array, stiffness: Array) -> tuple[Array, Array, Array]:
    """C z' + K z = b of a flow as y' = drift y + inverse b, with z = shapes y.

    It is never diagonalised, as the eigenvectors of a flow are nearly dependent.

    Returns:
        shapes, inverse and drift. The drift is stable.
    """
    # Upwinding can make the symmetric part of C indefinite, so its singular values give the scale.
    left, values, right = np.linalg.svd(capacity)
    shapes, inverse = right.T / np.sqrt(values) @ right, (left / np.sqrt(values) @ right).T
    return shapes, inverse, _stable(-inverse @ stiffness @ shapes)


def _stable(drift: Array) -> Array:
    """The drift with each growing mode made to decay as fast.

    The full equation has none. Its projection can, with upwinding or an open inflow, in directions
    that the snapshots barely hold. A build measures its error after this step.
    """
    from scipy.linalg import schur
    from scipy.linalg.lapack import dpotrf

    size = np.abs(drift).max(initial=0)
    if not size or not dpotrf(_ROUNDING * size * np.eye(len(drift)) - drift - drift.T)[1]:
        return drift  # the energy never rises
    triangle, basis = schur(drift)
    growth = np.maximum(triangle.diagonal(), 0)
    return drift - 2 * (basis * growth) @ basis.T
