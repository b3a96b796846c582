"""The load vector ∫ f v of any kind of source."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import basix
import numpy as np
import ufl

from fxpod.arrays import Array, format_point, is_number
from fxpod.errors import InputError
from fxpod.fem import fields
from fxpod.fem.quadrature import Quadrature
from fxpod.fem.sensors import OutsideError, Sensors
from fxpod.fem.space import Space
from fxpod.parallel.blocks import total
from fxpod.study.shapes import Point, Shape

# UFL cannot be sampled adaptively. A jump in it gets the densest rule that Basix has, and so
# does a function such as exp on a mesh coarse enough for that to matter.
_COARSE_CELLS = 200_000
_DENSE_DEGREE = {1: 60, 2: 30, 3: 15}
_JUMPS = (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue)


class Load(NamedTuple):
    """The owned entries of ∫ f v, and ∫ f²."""

    vector: Array
    square: float


def assemble_load(space: Space, field: fields.Field, name: str) -> Load:
    """Integrate a field against the basis. Collective."""
    field = fields.unfolded(field)
    if isinstance(field, Point):
        return _point_load(space, field, name)
    if is_number(field):
        fields.require(np.array([float(field)]), "finite", name, None)
        return _cellwise_load(space, np.full(space.cells.count, float(field)))
    if isinstance(field, Mapping):
        return _cellwise_load(space, fields.by_region(space, field, name))
    if fields.is_ufl(field):
        return _ufl_load(space, field, name)
    if not callable(field):
        raise fields.refuse(field, name)
    if isinstance(field, Shape) and not (field.extrudes and space.dim == 3):
        _require_dimension(space, len(field.lower), name)
    return Load(*Quadrature(space).load(field, name))


def _require_dimension(space: Space, dim: int, name: str) -> None:
    if dim != space.dim:
        raise InputError(f"{name} is a shape in {dim}D, but the mesh is in {space.dim}D")


def _point_load(space: Space, point: Point, name: str) -> Load:
    position = point.position
    if not position[space.dim :].any():
        position = position[: space.dim]
    _require_dimension(space, len(position), name)
    try:
        sensors = Sensors(space, position[None])
    except OutsideError:
        raise InputError(f"{name}, at {format_point(position)}, is outside the mesh") from None
    return Load(sensors.spread(np.array([[point.value]]))[0], math.inf)


def _cellwise_load(space: Space, values: Array) -> Load:
    cells = np.flatnonzero(values)
    points, weights = basix.make_quadrature(space.cells.type, space.degree + 3)
    stretch = space.cells.stretch(cells, points[None])
    weighted_basis = weights[:, None] * space.basis(points)
    if space.cells.is_affine:
        weighted_basis = weighted_basis.sum(axis=0, keepdims=True)
    shares = values[cells, None] * stretch @ weighted_basis
    square = total(space.comm, values[cells] @ shares.sum(axis=1))
    return Load(space.summed(space.scatter(cells, shares)), float(square))


def _ufl_load(space: Space, field: fields.Field, name: str) -> Load:
    fields.require_on_mesh(space, field, name)
    is_coarse = space.mesh.topology.index_map(space.dim).size_global <= _COARSE_CELLS
    sharp = (*_JUMPS, ufl.classes.MathFunction) if is_coarse else _JUMPS
    nodes = ufl.corealg.traversal.unique_pre_traversal(field)
    may_be_sharp = any(isinstance(node, sharp) for node in nodes)
    metadata = {"quadrature_degree": _DENSE_DEGREE[space.dim]} if may_be_sharp else {}
    dx = ufl.Measure("dx", domain=space.mesh, metadata=metadata)
    square = space.number(field**2 * dx)
    if not math.isfinite(square):
        raise InputError(f"{name} must be finite, but is not on some cells")
    return Load(space.vector(field * space.test * dx), square)
