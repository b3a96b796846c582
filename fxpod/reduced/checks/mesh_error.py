"""The mesh's and the time step's errors, in a constant model's error bars and warnings."""

import math
from functools import partial

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.checks.discretisation import MESH_ROW, REACH, STEP_ROW, Response
from fxpod.reduced.estimate import ModalEstimate
from fxpod.reduced.operator import WeightedOperator
from fxpod.reduced.tikhonov.doubt import MESH, STEP, Doubt


def _response(operator: WeightedOperator) -> Response:
    found, belief = operator.data.discretisation, operator.data.belief
    assert found is not None
    return Response(found, found.nearest(belief))


def _signal(estimate: ModalEstimate) -> Array:
    return estimate.predicted - estimate.operator.data.offset


def doubts(estimate: ModalEstimate) -> list[Doubt]:
    errors = REACH * estimate.operator.derived(_response)(_signal(estimate))
    found = [Doubt(MESH, readings=errors[[MESH_ROW]]), Doubt(STEP, readings=errors[[STEP_ROW]])]
    return found if estimate.operator.data.dt else found[:1]


def _caution(row: int, estimate: ModalEstimate) -> str | None:
    operator, data = estimate.operator, estimate.operator.data
    response = operator.derived(_response)
    if not response.may_be_large(row, math.sqrt(estimate.spectral.dot(estimate.spectral))):
        return None
    signal = _signal(estimate)
    error, size = np.linalg.norm(operator.select(np.array([response(signal)[row], signal])), axis=1)
    # An error that the noise would hide calls for no finer mesh.
    if error < estimate.noise or not size:
        return None
    assert data.discretisation is not None
    return data.discretisation.advice(row, error / size, data.dt)


CAUTIONS = [partial(_caution, row) for row in (MESH_ROW, STEP_ROW)]
