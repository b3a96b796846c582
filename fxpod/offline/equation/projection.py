"""The Galerkin projection of each term of the equation."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.fem.terms import Term
from fxpod.offline.bases.common import Job
from fxpod.offline.equation.inputs import Entry, Inputs
from fxpod.offline.training import BATCH
from fxpod.parallel.blocks import inner
from fxpod.reduced.model.equation import Polynomial, ReducedEquation
from fxpod.study.symbols import Parameter, Symbols


def project(
    job: Job, inputs: Inputs, liftings: list[Entry], states: Array, count: int
) -> ReducedEquation:
    """The equation on `states`: so many modes, and then the liftings. Collective."""
    system, parameters, modes = job.system, job.settings.parameters, states[:count]
    comm, width = system.comm, len(inputs.families)

    def operator(terms: list[Term]) -> Polynomial:
        batches = np.array_split(states, -(-len(states) // BATCH))
        return polynomial(
            parameters,
            (count, len(states)),
            (
                (symbols, ..., np.hstack([inner(comm, modes, matrix(rows)) for rows in batches]))
                for _, symbols, matrix in terms
            ),
        )

    vectors = np.array([entry.vector for entry in inputs.loads])
    loads, gains = inner(comm, vectors.reshape(len(vectors), states.shape[1]), modes), inputs.gains
    return ReducedEquation(
        capacity=operator(system.equation.capacity),
        stiffness=operator(system.equation.stiffness),
        loads=polynomial(
            parameters,
            (count, width),
            (
                (entry.parameters, np.s_[:, entry.column], load)
                for entry, load in zip(inputs.loads, loads, strict=True)
            ),
        ),
        lifts=polynomial(
            parameters,
            (len(liftings), width),
            ((entry.parameters, (row, entry.column), 1) for row, entry in enumerate(liftings)),
        ),
        initial=polynomial(
            parameters,
            (len(liftings),),
            ((entry.parameters, row, 1) for row, entry in enumerate(inputs.initial)),
        ),
        gains=polynomial(
            parameters,
            (len(gains),),
            ((key, column, gain[key]) for column, gain in enumerate(gains) for key in gain),
        ),
        sensors=job.read(states).T,
        ranges=np.array([parameter.range for parameter in parameters]).reshape(-1, 2),
        time_scales=np.zeros(2),
        parameters=[parameter.name for parameter in parameters],
        signals=[signal.name for signal in job.settings.signals],
        symmetric=system.adjoint is system,
        error=0.0,
    )


def polynomial(
    parameters: list[Parameter],
    shape: tuple[int, ...],
    entries: Iterable[tuple[Symbols, object, object]],
) -> Polynomial:
    """From entries that each give a product of parameters, an index, and what stands there."""
    terms: dict[tuple[int, ...], Array] = {}
    for symbols, index, value in entries:
        powers = tuple(symbols.count(parameter) for parameter in parameters)
        terms.setdefault(powers, np.zeros(shape))[index] += value  # type: ignore[call-overload]
    return Polynomial(
        np.array([*terms], dtype=int).reshape(len(terms), len(parameters)),
        np.array([*terms.values()]).reshape(len(terms), *shape),
    )


def restricted(equation: ReducedEquation, count: int) -> ReducedEquation:
    """The same equation on its first modes."""
    kept = np.r_[:count, equation.states : equation.sensors.shape[1]]
    capacity, stiffness = (
        Polynomial(each.powers, each.terms[:, :count, kept])
        for each in (equation.capacity, equation.stiffness)
    )
    loads = Polynomial(equation.loads.powers, equation.loads.terms[:, :count])
    return replace(
        equation,
        capacity=capacity,
        stiffness=stiffness,
        loads=loads,
        sensors=equation.sensors[:, kept],
    )
