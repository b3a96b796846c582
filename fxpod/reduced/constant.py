"""The first form from the second: the reduced equation at fixed θ and constant strengths."""

from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.equation import ReducedEquation
from fxpod.reduced.model_data import ModelData, factored


def constant_readings(data: ModelData, values: Array) -> tuple[Array, Array]:
    """B, as (readings, modes), and the offset, for these parameters."""
    layout, equation = data.layout, _equation(data)
    space = equation.at(values, data.dt)
    if layout.times is None:
        readings = space.step_readings(np.array([layout.final_time]))[0]
    else:
        moments, moment_of = np.unique(layout.times, return_inverse=True)
        rows = np.split(np.argsort(moment_of), np.cumsum(np.bincount(moment_of))[:-1])
        readings = space.feedthrough.copy()
        for part, states in zip(rows, space.step_states(moments), strict=True):
            readings[part] += space.output[part] @ states
    return readings[:, :-1], readings[:, -1]


def at_parameters(data: ModelData, values: Array) -> ModelData:
    """The same model, with the matrix and the offset of these parameters."""
    matrix, offset = constant_readings(data, values)
    patterns, coupling = factored(matrix.T)
    reduction = replace(data.reduction, patterns=patterns, coupling=coupling)
    return replace(data, reduction=reduction, offset=offset)


def _equation(data: ModelData) -> ReducedEquation:
    assert data.equation is not None
    return data.equation
