"""Matrices that are applied cell by cell, against those that DOLFINx assembles."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType

from cases import unit_mesh
from fxpod import Problem
from fxpod.fem.fields import Coefficients
from fxpod.fem.matrix_free import MatrixFreeSpace
from fxpod.fem.space import Space

pytestmark = pytest.mark.parallel
SHEAR = np.array([[1, 0.3, 0.1], [-0.2, 0.5, 0.2], [0.4, 0.1, -2]])


@pytest.mark.parametrize(
    ("dim", "cell_type", "degree"),
    [(2, CellType.triangle, 3), (2, CellType.quadrilateral, 2), (3, CellType.tetrahedron, 2)],
)
@pytest.mark.parametrize("varies", [False, True])
def test_products_and_diagonals(comm, dim, cell_type, degree, varies):
    mesh, shear = unit_mesh(dim, 3, cell_type=cell_type), SHEAR[:dim, :dim]
    mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ shear
    domain = Problem(mesh, T=1)._system.space.domain
    functions, found = fem.functionspace(mesh, ("Lagrange", degree)), []
    for kind in (Space, MatrixFreeSpace):
        space = kind(domain, functions)
        weight = Coefficients(space)(lambda x: 5 + varies * x[0], "c", "positive")[()]
        matrix = space.stiffness_matrix(space.constant(shear @ shear.T), weight).scaled(2)
        matrix = matrix.plus(3, space.mass_matrix(space.constant(7)))
        block = np.random.default_rng(comm.rank).normal(size=(2, space.owned))
        found.append(np.vstack([matrix(block), matrix.diagonal()]))
    assert found[1] == pytest.approx(found[0], abs=1e-10)
    assert len(matrix.assembled) == varies
