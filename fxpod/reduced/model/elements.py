"""u between the nodes, by the finite elements' own basis functions."""

import itertools
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, format_point, sparse_rows
from fxpod.errors import InputError
from fxpod.reduced.model.data import Nodal
from fxpod.simplices import interpolation_matrix

# How far outside the mesh a point may lie, in cells: a curved boundary bulges beyond its facets.
_OUTSIDE = 0.25
_NEWTON_STEPS = 8
ON_JOINT = "is on a contact, across which u jumps; move it a little to the side that you mean"


def evaluation_matrix(nodal: Nodal, points: Array) -> Any:
    """Maps nodal values to values at `points`."""
    matrix, outside = interpolation_matrix(nodal.points, nodal.cells, points)
    if (outside > _OUTSIDE).any():
        raise InputError(f"the point {format_point(points[outside.argmax()])} is outside the mesh")
    if nodal.derived(_has_joints):
        _require_one_side(nodal, points)
    if "elements" not in nodal.arrays or not len(points):
        return matrix
    elements = nodal.arrays["elements"]
    # The simplices only approximate the cells, so try every cell around the nearest node.
    around = sparse_rows(np.ones(elements.shape), elements, len(nodal.points)).T.tocsr()
    rows, cells = around[np.ravel(matrix.argmax(axis=1))].nonzero()
    basis = _Lagrange(nodal.cells.shape[1] - 1, elements.shape[1])
    weights, gaps = basis.at(nodal.points[elements[cells]] - points[rows, None])
    order = np.lexsort([gaps, rows])
    best = order[np.searchsorted(rows[order], np.arange(len(points)))]
    return sparse_rows(weights[best], elements[cells[best]], len(nodal.points))


def _has_joints(nodal: Nodal) -> bool:
    """The nodes are sorted, so the two sides' are neighbours."""
    return bool((nodal.points[1:] == nodal.points[:-1]).all(axis=1).any())


def _require_one_side(nodal: Nodal, points: Array) -> None:
    """An erratic nodal field is continuous too, except across a joint."""
    dim, erratic = points.shape[1], np.sin(np.arange(len(nodal.points)) ** 2.0)
    steps = 1e-9 * np.ptp(nodal.points, axis=0).max() * np.vstack([np.eye(dim), -np.eye(dim)])
    around = (points[:, None] + steps).reshape(-1, dim)
    values = interpolation_matrix(nodal.points, nodal.cells, around)[0] @ erratic
    if (jumps := np.ptp(values.reshape(len(points), len(steps)), axis=1) > 1e-3).any():
        raise InputError(f"the point {format_point(points[jumps.argmax()])} {ON_JOINT}")


class _Lagrange:
    """The element with so many nodes, in the lexicographic order of their reference positions."""

    def __init__(self, dim: int, count: int) -> None:
        self._is_simplex = count not in (2**dim, 3**dim)
        degree = 1 if count == 2**dim else 2
        lattice = np.array([*itertools.product(range(degree + 1), repeat=dim)])
        self._powers = lattice[lattice.sum(axis=1) <= degree] if self._is_simplex else lattice
        self._nodes = self._powers / degree
        self._mixing = np.linalg.inv(self._monomials(self._nodes, self._powers))

    def at(self, nodes: Array) -> tuple[Array, Array]:
        """For cells' nodes, the basis at the place nearest to the origin, and its distance."""
        reference = np.tile(self._nodes.mean(axis=0), (len(nodes), 1))
        for _ in range(_NEWTON_STEPS):
            tangents = np.stack(
                [
                    self._mapped(power * self._monomials(reference, self._powers - unit), nodes)
                    for unit, power in zip(np.eye(reference.shape[1]), self._powers.T, strict=True)
                ],
                axis=2,
            )
            gaps = self._mapped(self._monomials(reference, self._powers), nodes)
            step = (np.linalg.pinv(tangents) @ gaps[..., None])[..., 0]
            reference = np.clip(reference - step, -0.25, 1.25)
        reference = reference.clip(0, 1)
        if self._is_simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        monomials = self._monomials(reference, self._powers)
        return monomials @ self._mixing, np.linalg.norm(self._mapped(monomials, nodes), axis=1)

    def _mapped(self, monomials: Array, nodes: Array) -> Array:
        return np.einsum("cv,cvg->cg", monomials @ self._mixing, nodes)

    @staticmethod
    def _monomials(reference: Array, powers: Indices) -> Array:
        return (reference[:, None] ** np.maximum(powers, 0)).prod(axis=2)
