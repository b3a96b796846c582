"""The mesh's and the time step's errors, in a constant model's error bars and warnings."""

import math
from functools import partial

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.discretisation import MESH_ROW, REACH, STEP_ROW, Response
from fxpod.reduced.static.estimate import ModalEstimate
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.statistics.budget import MESH, STEP, Doubt

_ONE = np.ones(1)


def _response(operator: WeightedOperator) -> Response:
    found, posterior = operator.data.discretisation, operator.data.posterior
    assert found is not None
    return Response(found, found.nearest(posterior))


def _signal(estimate: ModalEstimate) -> Array:
    return estimate.predicted - estimate.operator.data.offset


def doubts(estimate: ModalEstimate) -> list[Doubt]:
    errors = REACH * estimate.operator.derived(_response)(_signal(estimate))
    found = [Doubt(MESH, readings=errors[[MESH_ROW]]), Doubt(STEP, readings=errors[[STEP_ROW]])]
    return found if estimate.operator.data.dt else found[:1]


def _grams(operator: WeightedOperator) -> list[Array]:
    """Each error's squared length in the used readings, as a quadratic form in (w, 1)."""
    response, reduction = operator.derived(_response), operator.data.reduction
    of_modes = [
        response(each) - response.offsets for each in reduction.coupling.T @ reduction.patterns
    ]
    errors = map(operator.select, np.stack([*of_modes, response.offsets], axis=1))
    return [rows @ rows.T for rows in errors]


def _caution(row: int, estimate: ModalEstimate) -> str | None:
    operator, data = estimate.operator, estimate.operator.data
    fitted = operator.coupling.dot(estimate.weights)
    size = math.sqrt(fitted.dot(fitted))
    if not operator.derived(_response).may_be_large(row, size):
        return None
    weights = np.concatenate([estimate.weights, _ONE])
    error = math.sqrt(max(weights.dot(operator.derived(_grams)[row].dot(weights)), 0))
    # An error that the noise would hide calls for no finer mesh.
    if error < estimate.noise or not size:
        return None
    assert data.discretisation is not None
    return data.discretisation.advice(row, error / size, data.dt)


CAUTIONS = [partial(_caution, row) for row in (MESH_ROW, STEP_ROW)]
