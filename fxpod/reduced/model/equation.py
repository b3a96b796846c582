"""The reduced equation, whose operators are polynomials in the parameters θ.

    C(θ) q' + K(θ) q = F(θ) x(t),    q = (z, D(θ) x(t)),    u = V q,    readings = H q

The inputs x are the sources' strengths, then the signals, then a constant 1. Of the coordinates
q, the first r are unknown; the last l are those of the liftings, which carry the initial and the
fixed values. So C and K have r rows and r + l columns.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.model.state_space import StateSpace, solved_for_rate


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Σ_k θ^powers[k] · terms[k]. Projecting it projects each term."""

    powers: Indices
    terms: Array

    def __call__(self, values: Array) -> Array:
        factors = (values**self.powers).prod(axis=1)
        shape = self.terms.shape[1:]
        return (factors @ self.terms.reshape(len(factors), math.prod(shape))).reshape(shape)

    def substituted(self, values: Array) -> "Polynomial":
        """With numbers for some parameters. NaN marks those that stay."""
        free = np.isnan(values)
        factors = (values[~free] ** self.powers[:, ~free]).prod(axis=1)
        rows = [tuple(row) for row in self.powers[:, free].tolist()]
        distinct = list(dict.fromkeys(rows))
        mixes = np.eye(len(distinct))[:, [distinct.index(row) for row in rows]] * factors
        powers = np.array(distinct, dtype=self.powers.dtype).reshape(len(distinct), free.sum())
        return Polynomial(powers, np.tensordot(mixes, self.terms, 1))


@dataclass(frozen=True, eq=False)
class ReducedEquation:
    """The operators of the module's formula.

    Attributes:
        capacity, stiffness, loads, lifts, sensors: C, K, F, D and H.
        initial: The liftings' coordinates of the initial value.
        gains: Each source's factor, where its `value` holds parameters: f = Φ (gains · w).
        ranges: The lower and upper end of each parameter.
        error: The largest relative error of the readings against full order that the build saw.
        time_scales: The shortest and the longest time at which the build compared them.
        lags: Each sensor's time constant τ, if any lags: τ s' + s = H q, and it reads s.
    """

    SHAPES: ClassVar = {
        "capacity": "RQ",
        "stiffness": "RQ",
        "loads": "Rm",
        "lifts": "lm",
        "initial": "l",
        "gains": "r",
        "sensors": "nQ",
        "ranges": "p2",
        "time_scales": "2",
        "lags": "n",
    }

    capacity: Polynomial
    stiffness: Polynomial
    loads: Polynomial
    lifts: Polynomial
    initial: Polynomial
    gains: Polynomial
    sensors: Array
    ranges: Array
    time_scales: Array
    parameters: list[str]
    signals: list[str]
    symmetric: bool
    error: float
    lags: Polynomial | None = None

    @property
    def states(self) -> int:
        return self.loads.terms.shape[1]

    def values(self, shares: Array) -> Array:
        """θ at these shares of its ranges."""
        return values_at(self.ranges, shares)

    def substituted(self, values: Array) -> "ReducedEquation":
        """With numbers for some parameters. NaN marks those that stay."""
        free = np.isnan(values)
        parts = {key: part for key, part in vars(self).items() if isinstance(part, Polynomial)}
        changes: dict[str, Any] = {key: part.substituted(values) for key, part in parts.items()}
        names = [name for name, stays in zip(self.parameters, free, strict=True) if stays]
        return replace(self, **changes, ranges=self.ranges[free], parameters=names)

    def steady_readings(self, values: Array) -> Array:
        """The readings at rest for each input alone, (readings, inputs). It needs no capacity."""
        lifts = self.lifts(values)
        stiffness, lifted = np.hsplit(self.stiffness(values), [self.states])
        states = np.linalg.solve(stiffness, self.loads(values) - lifted @ lifts)
        return self.sensors @ np.vstack([states, lifts])

    def at(self, values: Array, dt: float | None) -> StateSpace:
        """The equation for these parameters, solved for the rate of change.

        With y = z + C⁻¹ E D x, where E holds the last columns of C, the inputs' own rate of change
        drops out, and y stays continuous where they jump.
        """
        import scipy.linalg

        r, lifts = self.states, self.lifts(values)
        capacity, lifted_capacity = np.hsplit(self.capacity(values), [r])
        stiffness, lifted_stiffness = np.hsplit(self.stiffness(values), [r])
        if self.symmetric:
            rates, shapes = scipy.linalg.eigh(stiffness, capacity, check_finite=False)
            rates = np.maximum(rates, 0)
            A, inverse = np.diag(-rates), shapes.T
        else:
            rates, (shapes, inverse, A) = None, solved_for_rate(capacity, stiffness)
        carried = inverse @ lifted_capacity
        space = StateSpace(
            A=A,
            rates=rates,
            B=inverse @ (self.loads(values) - lifted_stiffness @ lifts) - A @ carried @ lifts,
            start=carried @ self.initial(values),
            expansion=np.vstack([shapes, np.zeros((len(lifts), r))]),
            bypass=np.vstack([-shapes @ (carried @ lifts), lifts]),
            sensors=self.sensors,
            dt=dt,
        )
        if self.lags is None:
            return space
        return space.lagged(self.lags(values), self.sensors[:, r:] @ self.initial(values))

    def of_rows(self, rows: Indices) -> "ReducedEquation":
        """With only these sensors."""
        lags = self.lags and Polynomial(self.lags.powers, self.lags.terms[:, rows])
        return replace(self, sensors=self.sensors[rows], lags=lags)


def values_at(ranges: Array, shares: Array) -> Array:
    """Parameters at shares from 0 to 1 of their ranges; of the logarithm's, if it has one."""
    lower, upper = ranges.T
    ratios = np.divide(upper, lower, out=np.ones(len(lower)), where=lower > 0)
    return np.where(lower > 0, lower * ratios**shares, lower + shares * (upper - lower))


def shares_of(ranges: Array, values: Array) -> Array:
    """The inverse of `values_at`."""
    rows = np.vstack([ranges.T, values])
    lower, upper, values = np.log(rows, out=rows, where=ranges[:, 0] > 0)
    return (values - lower) / (upper - lower)
