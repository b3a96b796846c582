"""Boxes and balls, against their moments in closed form."""

import math

import numpy as np
import pytest
from dolfinx import mesh

from cases import unit_mesh
from fxpod import sources
from fxpod.fem.cells import Cells
from fxpod.fem.loads import assemble_load
from fxpod.fem.space import Space, lagrange_space
from fxpod.meshes.domain import as_domain
from fxpod.parallel.blocks import total

pytestmark = pytest.mark.parallel
KINDS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
LOWER, UPPER = np.array([0.31, 0.23, 0.4]), np.array([0.77, 0.58, 0.63])


def space_of(kind, degree=1, move=None, axisymmetric=False):
    dim = KINDS[kind]
    domain = unit_mesh(dim, 5, **({"cell_type": mesh.CellType[kind]} if dim > 1 else {}))
    if move:
        domain.geometry.x[:, 0] += move(domain.geometry.x.T)
    space = Space(as_domain(domain), lagrange_space(domain, domain, degree))
    space.cells = Cells(domain, axisymmetric)
    return space


def moments(space, field):
    """∫ f, ∫ f x for each coordinate, and ∫ f²."""
    load = assemble_load(space, field, "f")
    weights = np.vstack([np.ones(space.owned), space.points[: space.dim, : space.owned]])
    return np.append(total(space.comm, weights @ load.vector), load.square)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("move", [None, lambda x: 0.2 * x[1]], ids=["upright", "sheared"])
def test_a_box_is_exact(kind, degree, move):
    space = space_of(kind, degree, move)
    lower, upper = LOWER[: space.dim], UPPER[: space.dim]
    expected = 3 * np.prod(upper - lower) * np.array([1, *(lower + upper) / 2, 3])
    assert moments(space, sources.box([lower, upper], 3)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_a_box_on_distorted_cells(kind):
    space = space_of(kind, move=lambda x: 0.2 * x[0] * x[1])
    lower, upper = LOWER[: space.dim], UPPER[: space.dim]
    expected = np.prod(upper - lower) * np.array([1, *(lower + upper) / 2, 1])
    assert not space.cells.is_straight
    assert moments(space, sources.box([lower, upper])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("radius", [0.3, 1e-3])
def test_a_ball(kind, radius):
    space = space_of(kind)
    centre = np.array([0.413, 0.527, 0.6])[: space.dim]
    volume = [2, math.pi, 4 * math.pi / 3][space.dim - 1] * radius**space.dim
    expected = 2 * volume * np.array([1, *centre, 2])
    found = moments(space, sources.disc(centre, radius, 2))
    assert found == pytest.approx(expected, rel=5e-5, abs=0)


@pytest.mark.parametrize("kind", ["interval", "triangle", "quadrilateral"])
def test_bodies_of_revolution(kind):
    space = space_of(kind, axisymmetric=True)
    lower, upper = LOWER[: space.dim], UPPER[: space.dim]
    height = np.prod((upper - lower)[1:])
    ring = [2 * math.pi * height * (upper[0] ** n - lower[0] ** n) / n for n in (2, 3)]
    assert moments(space, sources.box([lower, upper]))[:2] == pytest.approx(ring, rel=1e-12)
    whole = [2 * math.pi / n for n in (3, 4)]
    assert moments(space, lambda x: x[0])[:2] == pytest.approx(whole, rel=1e-12)
    if space.dim == 2:
        torus = 2 * math.pi**2 * 0.6 * 0.2**2
        assert moments(space, sources.disc([0.6, 0.5], 0.2))[0] == pytest.approx(torus, rel=1e-5)
