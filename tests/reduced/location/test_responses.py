"""The responses to point sources that an adjoint model holds, against the solver's own."""

import math

import numpy as np
import pytest
from dolfinx.mesh import CellType

import fxpod
from cases import relative, scattered, small_model, unit_mesh
from fxpod.model import data_of
from fxpod.reduced.model.point_responses import point_weights


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "cells", "shape", "degree", "penalty", "error"),
    [
        (1, 20, None, 1, "h1", 1e-6),
        (2, 12, None, 1, "h1", 1e-6),
        (3, 6, None, 1, "h1", 1e-5),
        (2, 8, None, 2, "l2", 1e-9),
        (1, 20, None, 2, "h1", 0.01),
        (2, 24, None, 2, "h1", 0.02),
        (2, 24, CellType.quadrilateral, 1, "h1", 0.02),
        (2, 12, CellType.quadrilateral, 2, "h1", 0.02),
    ],
)
def test_the_weights_give_the_readings_of_a_point(dim, cells, shape, degree, penalty, error):
    domain = unit_mesh(dim, cells, **({"cell_type": shape} if shape else {}))
    problem, sensors = fxpod.Problem(domain, T=math.inf, degree=degree), scattered(9, dim)
    model = fxpod.build(problem, sensors, penalty=penalty)
    data = data_of(model)
    node = np.linalg.norm(model.points - [0.42, 0.57, 0.5][:dim], axis=1).argmin()
    found = data.reduction.coupling @ point_weights(data, "it")[node] @ data.reduction.patterns
    exact = problem.observe(fxpod.sources.point(model.points[node]), sensors)
    assert relative(found, exact) < error


def test_a_model_of_named_sources_is_refused_with_the_way_out():
    with pytest.raises(fxpod.InputError, match=r"locate needs .* basis 'adjoint' or 'hybrid'"):
        point_weights(data_of(small_model("sources")), "locate")
