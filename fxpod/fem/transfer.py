"""From a model's nodal values to DOLFINx functions, on any mesh of the same domain."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from fxpod.arrays import Array, format_point, sparse_rows
from fxpod.errors import InputError, printable
from fxpod.parallel.failure import together
from fxpod.reduced.model.data import Nodal
from fxpod.simplices import interpolation_matrix

# In cells of the model: a finer mesh of a curved domain sticks out a little.
_SLACK = 0.5


def transfer_matrix(nodal: Nodal, targets: Array) -> Any:
    """Maps a model's nodal values to the (n, d) targets: exactly at nodes, linearly between."""
    from scipy.spatial import cKDTree

    points = nodal.points
    if targets.shape[1] != points.shape[1]:
        raise InputError(
            f"the result is in {points.shape[1]}D, but the space in {targets.shape[1]}D"
        )
    distances, nearest = cKDTree(points).query(targets)
    if (distances <= 1e-13 * np.abs(points).max()).all():
        return sparse_rows(np.ones((len(targets), 1)), nearest, len(points))
    matrix, outside = interpolation_matrix(points, nodal.cells, targets)
    if outside.max() > _SLACK:
        place = format_point(targets[outside.argmax()])
        raise InputError(f"the space has a node at {place}, outside the model's mesh")
    return matrix


def to_functions(nodal: Nodal, fields: Iterable[tuple[str, Array]], space: Any) -> list[Any]:
    """A `Function` for each named field of nodal values. Collective on the space's communicator."""
    if not isinstance(space, fem.FunctionSpace) or space.ufl_element().reference_value_shape:
        raise InputError(f"V must be a scalar DOLFINx function space, not {printable(repr(space))}")
    pairs = [(fem.Function(space, name=name), values) for name, values in fields]
    with together(space.mesh.comm, "to_function"):
        targets = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
        matrix = transfer_matrix(nodal, targets)
        for function, values in pairs:
            function.x.array[:] = matrix @ values
    return [function for function, _ in pairs]
