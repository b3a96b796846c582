"""A user's velocity and dispersivity, as numbers at the quadrature points."""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from fxpod.arrays import Array, as_array, is_number
from fxpod.errors import InputError, printable
from fxpod.fem import fields
from fxpod.fem.cells import tabulate
from fxpod.fem.space import Space
from fxpod.study.symbols import Part, Sum, Symbols, extremes, parts_of, product_at

# What multiplies each product of parameters, with one row per quadrature point.
Sums = dict[Symbols, Array]


class Samples(fields.Coefficients):
    """Coefficients that can be turned into arrays, and back."""

    @property
    def per_cell(self) -> int:
        return len(self._points)

    def arrays(self, coefficients: Mapping[Symbols, Any]) -> Sums:
        return {key: self._array(each) for key, each in coefficients.items()}

    def coefficient(self, values: Array) -> Any:
        return self._function(values)

    def at_corners(self, values: Array) -> Array:
        """At each cell's vertices, (cells, vertices, d), the linear fit to its vectors."""
        hats = basix.create_element(basix.ElementFamily.P, self._space.cells.type, 1)
        fit = np.linalg.pinv(tabulate(hats, self._points))
        return fit @ values.reshape(self._space.cells.count, self.per_cell, self._space.gdim)

    def _array(self, coefficient: Any) -> Array:
        count, shape = self._space.cells.count, coefficient.ufl_shape
        if isinstance(coefficient, fem.Constant):
            return np.broadcast_to(coefficient.value, (count * self.per_cell, *shape))
        rows = coefficient.function_space.dofmap.list[:count].ravel()
        return coefficient.x.array.reshape(-1, *shape)[rows]


def components(space: Space, velocity: Any) -> list[fields.Field]:
    """One scalar field for each coordinate, or none for no velocity."""
    if velocity is None:
        return []
    d = space.gdim
    if isinstance(velocity, Sum):
        parts = [(Part(*part[:2]), components(space, part.field)) for part in velocity.parts]
        return [
            Sum(each for scale, own in parts for each in (Sum([scale]) * own[axis]).parts)
            for axis in range(d)
        ]
    if fields.is_ufl(velocity) and velocity.ufl_shape:
        if velocity.ufl_shape == (d,):
            return [velocity[axis] for axis in range(d)]
        raise _wrong_shape(d, f"has the shape {velocity.ufl_shape}")
    if isinstance(velocity, Mapping):
        entries = {key: components(space, entry) for key, entry in velocity.items()}
        return [{key: entry[axis] for key, entry in entries.items()} for axis in range(d)]
    if callable(velocity) and not fields.is_ufl(velocity):
        return [_component(velocity, axis, d) for axis in range(d)]
    listed = _entries(velocity)
    if len(listed) != d:
        raise _wrong_shape(d, f"is {printable(repr(velocity))}")
    return listed


def dispersivities(space: Space, dispersivity: Any) -> list[fields.Field]:
    """Those along and across the flow, or none. A line needs only the first."""
    listed = [] if dispersivity is None else _entries(dispersivity)
    if dispersivity is not None and len(listed) != 2 and (len(listed), space.dim) != (1, 1):
        raise InputError(
            f"dispersivity must be a pair, (along, across), not {printable(repr(dispersivity))}"
        )
    return listed * 2 if len(listed) == 1 else listed


def sampled_velocity(sample: Samples, space: Space, velocity: list[fields.Field]) -> Sums:
    """Without the products that are zero everywhere. Collective."""
    axes = [sample.arrays(sample(each, "velocity", "finite")) for each in velocity]
    zero = np.zeros(space.cells.count * sample.per_cell if axes else 0)
    vectors = {
        key: np.column_stack([each.get(key, zero) for each in axes])
        for key in dict.fromkeys(key for each in axes for key in each)
    }
    return {key: each for key, each in vectors.items() if space.comm.allreduce(bool(each.any()))}


def with_dispersion(
    sample: Samples, a: fields.Field, velocity: Sums, lengths: list[fields.Field]
) -> dict[Symbols, Any]:
    """a + across · |v| I + (along − across) v vᵀ/|v|. Collective."""
    (scale, vectors), *others = velocity.items()
    signs = {np.sign(product_at(scale, ends)) for ends in extremes([scale])} - {0}
    if others or len(signs) > 1:
        raise InputError(
            "with dispersivity, a parameter may only scale the whole velocity, and must keep its "
            "sign: dispersion grows with |velocity|, which is otherwise not linear in it"
        )
    speeds = np.linalg.norm(vectors, axis=1)[:, None, None]
    along = vectors[:, :, None] * vectors[:, None] / np.maximum(speeds, 1e-300)
    across, sign = speeds * np.eye(vectors.shape[1]) - along, signs.pop()
    tensors = as_tensors(sample.arrays(sample(a, "a", "non-negative")), vectors.shape[1])
    for length, tensor in zip(lengths, (along, across), strict=True):
        for key, values in sample.arrays(sample(length, "dispersivity", "non-negative")).items():
            tensors[scale + key] = (
                tensors.get(scale + key, 0) + sign * values[:, None, None] * tensor
            )
    return {key: sample.coefficient(each) for key, each in tensors.items()}


def as_tensors(sums: Sums, size: int) -> Sums:
    identity = np.eye(size)
    return {key: a if a.ndim > 1 else a[:, None, None] * identity for key, a in sums.items()}


def sum_at(sums: Sums, values: Mapping[str, float]) -> Array:
    return np.sum([product_at(key, values) * each for key, each in sums.items()], axis=0)


def _entries(given: Any) -> list[fields.Field]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Sum) and not all(is_number(part.field) for part in given.parts):
        # A parameter times a pair.
        rows = [[Sum([Part(*part[:2])]) * e for e in _entries(part.field)] for part in given.parts]
        if len({len(row) for row in rows}) == 1:
            columns = zip(*rows, strict=True)
            return [Sum(part for each in column for part in parts_of(each)) for column in columns]
    return list(given) if isinstance(given, list | tuple) else [given]


def _component(velocity: Any, axis: int, d: int) -> fields.Field:
    def field(x: Array) -> Any:
        rows = velocity(x)
        if not isinstance(rows, list | tuple):
            rows = np.atleast_2d(as_array(rows, "the values of velocity"))
        # Files often hold a third component, which is zero in a plane.
        if not d <= len(rows) <= 3 or any(np.any(row) for row in rows[d:]):
            raise _wrong_shape(d, f"returns {len(rows)} for {x.shape[1]} points")
        return rows[axis]

    return field


def _wrong_shape(d: int, found: str) -> InputError:
    return InputError(f"velocity must have one component for each of {d} coordinates, but {found}")
