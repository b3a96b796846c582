"""Turning whatever a user gives as a field into checked numbers and UFL coefficients."""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fxpod.arrays import Array, Indices, as_array, format_point, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.fem.space import Space
from fxpod.meshes.domain import region_cells
from fxpod.parallel.failure import together
from fxpod.study.symbols import Symbols, extremes, parts_of, product_at

# A number, a callable of x, a Function, a UFL expression, or a mapping from region to number.
Field = Any

_RULES: dict[str, Callable[[Array], Any]] = {
    "finite": np.isfinite,
    "positive": lambda values: values > 0,
    "non-negative": lambda values: values >= 0,
}


def is_ufl(field: Field) -> bool:
    return isinstance(field, ufl.core.expr.Expr)


def unfolded(field: Field) -> Field:
    """UFL folds 0 · anything into a zero that no form can hold; give the number instead."""
    return 0.0 if isinstance(field, ufl.classes.Zero) else field


def require_on_mesh(space: Space, field: Any, name: str, shapes: tuple = ((),)) -> None:
    """Check that a Function or UFL expression has a fitting shape and belongs to the mesh."""
    if field.ufl_shape not in shapes:
        raise InputError(f"{name} must be a scalar, but has the shape {field.ufl_shape}")
    if any(mesh != space.mesh.ufl_domain() for mesh in ufl.domain.extract_domains(field)):
        if space.domain.joints:
            raise InputError(
                f"{name} is not on the mesh that the Contact has opened; give it by region or as a "
                "callable of x, or, for a source, on problem.space.mesh"
            )
        raise InputError(f"{name} is defined on another mesh; interpolate it on the problem's")


def refuse(field: Field, name: str) -> InputError:
    return InputError(
        f"{name} must be a number, a callable of x, a Function, a UFL expression or a mapping "
        f"from region to number, not {printable(repr(field))}"
    )


def call(field: Callable, x: Array, name: str, matrix_size: int = 0) -> Array:
    """A callable's values at the points x, (3, n): shape (n,), or (n, d, d) if allowed."""
    if isinstance(field, ufl.Form):
        raise InputError(f"{name} cannot be a UFL form; give the expression that it integrates")
    n, d = x.shape[1], matrix_size
    if not n:
        return np.empty(0)
    with np.errstate(all="ignore"):
        values = as_array(field(x), f"the values of {name}")
    if values.shape in ((), (n,), (1, n)):
        return np.broadcast_to(values.reshape(-1), n)
    if d and values.shape in ((d, d, n), (d * d, n)):
        return values.reshape(d, d, n).transpose(2, 0, 1)
    raise InputError(f"{name} must return one value per column of x, not the shape {values.shape}")


def require(values: Array, rule: str, name: str, where: Callable[[int], Any] | None) -> None:
    """Check values, (n,) or (n, d, d), against a rule; `where` gives the point of an index."""

    def check(valid: Any, demand: str) -> None:
        if not valid.all():
            index = int(np.argmin(valid.reshape(len(values), -1).all(axis=1)))
            place = f" at {format_point(where(index))}" if where else ""
            found = f"{values[index]:g}" if values.ndim == 1 else values[index].tolist()
            raise InputError(f"{name} must be {demand}, but is {found}{place}")

    check(np.isfinite(values), "finite")
    if values.ndim == 1:
        check(_RULES[rule](values), rule)
    else:
        size = np.abs(values).max(axis=(1, 2), keepdims=True)
        check(np.abs(values - values.transpose(0, 2, 1)) <= 1e-10 * size, "symmetric")
        check(np.linalg.eigvalsh(values)[:, 0] > 0, "positive definite")


def require_over_ranges(
    sums: Mapping[Symbols, Array], rule: str, name: str, where: Callable[[int], Any] | None
) -> None:
    """`require` for a sum of products of parameters, at the ends of their ranges."""
    for ends in extremes(sums):
        whole = reduce(np.add, (product_at(symbols, ends) * each for symbols, each in sums.items()))
        at = listing(f"{key} = {end:g}" for key, end in ends.items() if rule != "finite")
        require(whole, rule, f"{name}, for {at}," if at else name, where)


def by_region(space: Space, field: Mapping, name: str, default: float | None = 0.0) -> Array:
    """One value, or one matrix, per owned cell. Later regions win. Collective."""
    d, count = space.gdim, space.cells.count
    entries = {
        key: as_array(value, f"{name} on '{printable(key)}'") for key, value in field.items()
    }
    shapes = {entry.shape for entry in entries.values()}
    if not shapes <= {(), (d, d) if name == "a" else ()}:
        raise InputError(f"{name} must give each region one number")
    shape = max(shapes, default=())
    values, covered = np.full((count, *shape), default or 0.0), np.zeros(count, dtype=bool)
    for key, entry in entries.items():
        try:
            cells = region_cells(space.domain, key)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        require(entry.reshape(-1), "finite", f"{name} on '{printable(key)}'", None)
        cells = cells[cells < count]
        values[cells] = entry * np.eye(d) if entry.shape != shape else entry
        covered[cells] = True
    missed = space.comm.allreduce(int((~covered).sum()))
    if default is None and missed:
        others = [region for region in space.domain.regions if region not in field]
        hint = f"; the other regions are {listing(others)}" if others else ""
        raise InputError(f"{name} has no value on {missed} cells{hint}")
    return values


class Coefficients:
    """Samples the equation's coefficients at the quadrature points of its forms.

    So a jump along cell edges stays sharp, and every value that enters a matrix is checked.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        degree = 2 * space.degree + 2 * (space.cells.element.degree - 1) + space.axisymmetric
        self._points, self._weights = basix.make_quadrature(space.cells.type, degree)
        self._spaces: dict[tuple, Any] = {}

    def __call__(self, field: Field, name: str, rule: str) -> dict[Symbols, Any]:
        """What multiplies each product of symbols in `field`, as UFL coefficients. Collective.

        Their sum obeys `rule` over the ranges of the parameters.
        """
        space, parts = self._space, parts_of(field)
        default = None if rule == "positive" and len(parts) == 1 else 0.0
        by_cell = space.is_matrix_free and is_by_cell(field)
        samples = [
            part.factor * self._sample(unfolded(part.field), name, default, by_cell)
            for part in parts
        ]
        is_uniform = all(_is_uniform(unfolded(part.field)) for part in parts)
        if max(space.comm.allgather(max(each.ndim for each in samples))) == 3:
            samples = [_as_matrices(each, space.gdim) for each in samples]
        sums: dict[Symbols, Array] = {}
        for part, values in zip(parts, samples, strict=True):
            sums[part.symbols] = sums.get(part.symbols, 0) + values
        where = None if is_uniform else lambda index: self._x[: space.gdim, index]
        with together(space.comm, name):
            require_over_ranges(sums, rule, name, where)
        return {
            symbols: space.constant(values[0]) if is_uniform else self._function(values, by_cell)
            for symbols, values in sums.items()
        }

    def _function(self, values: Array, by_cell: bool = False) -> Any:
        shape = values.shape[1:]
        if by_cell:
            function = fem.Function(fem.functionspace(self._space.mesh, ("DG", 0, shape)))
        else:
            function = fem.Function(self._quadrature_space(shape))
        rows = function.function_space.dofmap.list[: self._space.cells.count].ravel()
        function.x.array.reshape(-1, *shape)[rows] = values
        return function

    def _sample(self, field: Field, name: str, default: float | None, by_cell: bool) -> Array:
        """One number or matrix per quadrature point or per cell, or a single one for all."""
        space = self._space
        d = space.gdim if name == "a" else 0
        if _is_uniform(field):
            value = as_array(field, name)
            if value.shape not in ((), (d, d)):
                raise refuse(field, name)
            return value[None]
        if isinstance(field, Mapping):
            values = by_region(space, field, name, default)
            return values if by_cell else np.repeat(values, len(self._points), axis=0)
        if is_ufl(field):
            require_on_mesh(space, field, name, ((), (d, d)))
            return sample_ufl(space, field, self._points, space.cells.all)
        if not callable(field):
            raise refuse(field, name)
        with together(space.comm, f"evaluating {name}"):
            values = call(field, self._x, name, d)
        return values

    @cached_property
    def _x(self) -> Array:
        cells = self._space.cells
        return cells.push_forward(cells.all, self._points[None]).reshape(3, -1)

    def _quadrature_space(self, shape: tuple) -> Any:
        if shape not in self._spaces:
            element = basix.ufl.quadrature_element(
                self._space.cells.type, shape, points=self._points, weights=self._weights
            )
            self._spaces[shape] = fem.functionspace(self._space.mesh, element)
        return self._spaces[shape]


def is_by_cell(field: Field) -> bool:
    """Whether all its parts are numbers, matrices or given by region."""
    return all(
        _is_uniform(unfolded(part.field)) or isinstance(part.field, Mapping)
        for part in parts_of(field)
    )


def _is_uniform(field: Field) -> bool:
    return is_number(field) or isinstance(field, list | tuple | np.ndarray)


def _as_matrices(values: Array, size: int) -> Array:
    return values if values.ndim == 3 else values[:, None, None] * np.eye(size)


def sample_ufl(space: Space, field: Any, reference: Array, cells: Indices) -> Array:
    """A UFL expression at reference points of cells, (cells · points, *shape). Collective."""
    # The factor ties an expression that is constant to the mesh.
    tied = fem.Constant(space.mesh, 1.0) * field
    expression = fem.Expression(tied, reference, comm=space.mesh.comm)
    if not len(cells):
        return np.empty((0, *field.ufl_shape))
    return expression.eval(space.mesh, cells).reshape(-1, *field.ufl_shape)


def nodal_values(space: Space, field: Field, name: str, dofs: Indices) -> Array:
    """A field's values at some owned or ghost nodes. Collective."""
    field = unfolded(field)
    if is_number(field):
        values = np.full(len(dofs), float(field))
    elif is_ufl(field) or isinstance(field, Mapping):
        touching = np.flatnonzero(np.isin(space.dofs, dofs).any(axis=1)).astype(np.int32)
        if is_ufl(field):
            require_on_mesh(space, field, name)
            samples = sample_ufl(space, field, space.element.points, touching)
        else:
            samples = np.repeat(by_region(space, field, name)[touching], space.element.dim)
        # Averaged over the cells around a node, so that the partition does not matter.
        sums = space.summed(space.scatter(touching, samples))
        counts = space.summed(space.scatter(touching, np.ones_like(samples)))
        values = space.function(sums / np.maximum(counts, 1), name).x.array[dofs]
    elif callable(field):
        with together(space.comm, f"evaluating {name}"):
            values = call(field, space.points[:, dofs], name)
    else:
        raise refuse(field, name)
    with together(space.comm, name):
        require(values, "finite", name, lambda index: space.points[: space.gdim, dofs[index]])
    return values
