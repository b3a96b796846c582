"""Sensors that lag, as further unknowns of a nonlinear reduced equation.

A sensor reads s, with τ s' + s = H_z z + H_l l, where l are the liftings' coordinates. The new
unknown is σ = s − H_l l, which starts at 0 as z does:

    τ (σ + H_l l)' + σ − H_z z = 0

That is linear, so it is only more rows of the capacity and of the stiffness.
"""

from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.model.equation import Polynomial, ReducedEquation
from fxpod.reduced.model.nonlinear import NonlinearTerms


def with_lag_states(
    equation: ReducedEquation, terms: NonlinearTerms, states: Array, lags: Polynomial
) -> tuple[ReducedEquation, NonlinearTerms, Array]:
    """The equation, its terms and V, with σ after z. The new rows of V are 0."""
    r, middle = equation.states, equation.values(np.full(len(equation.ranges), 0.5))
    slow = np.flatnonzero(lags.terms.any(axis=0))
    count, rows = len(slow), slice(r, r + len(slow))

    if lags(equation.ranges[:, 0])[slow].min() <= 0:
        raise InputError("with laws or varying coefficients, a lag's range must start above 0")

    def widened(array: Array, axis: int = -1) -> Array:
        return np.insert(array, [r] * count, 0, axis)

    # σ and its rows are scaled to the sizes that z and its rows have.
    unit = np.linalg.norm(equation.sensors[:, :r], axis=1).max()
    scales = np.abs(equation.capacity(middle).diagonal()).mean() / unit / lags(middle)[slow, None]
    sensors = widened(equation.sensors)
    prompt = sensors[slow]
    sensors[slow, :r], sensors[slow, rows] = 0, unit * np.eye(count)
    capacity = Polynomial(lags.powers, lags.terms[:, slow, None] * scales * sensors[slow])
    stiffness = Polynomial(0 * lags.powers[:1], (scales * (sensors[slow] - prompt))[None])

    def joined(old: Polynomial, new: Polynomial) -> Polynomial:
        added = np.pad(new.terms, ((0, 0), (r, 0), (0, 0)))
        return Polynomial(
            np.vstack([old.powers, new.powers]),
            np.concatenate([widened(widened(old.terms), 1), added]),
        )

    operators, powers = widened(widened(terms.operators), 2), [capacity.powers, stiffness.powers]
    added = np.zeros((len(capacity.terms) + 1, *operators.shape[1:]))
    added[:-1, 0, rows, : sensors.shape[1]] = capacity.terms
    added[-1:, 1, rows, : sensors.shape[1]] = stiffness.terms
    exponents = np.pad(np.vstack(powers), ((0, 0), (0, len(equation.signals))))
    return (
        replace(
            equation,
            capacity=joined(equation.capacity, capacity),
            stiffness=joined(equation.stiffness, stiffness),
            loads=Polynomial(equation.loads.powers, widened(equation.loads.terms, 1)),
            sensors=sensors,
            symmetric=False,
        ),
        replace(
            terms,
            operators=np.concatenate([operators, added]),
            exponents=np.vstack([terms.exponents, exponents]),
            nodes=widened(terms.nodes),
        ),
        widened(states, 0),
    )
