"""The terms that a velocity adds, with the streamline upwinding of Brooks and Hughes (SUPG).

Every term inside the domain is tested with w + b·∇w in place of w, where b = τ v. The stabilisation
parameter τ is 0 wherever a cell's Péclet number is below 1. b belongs to the middle of the
parameters' ranges, so that the equation stays polynomial in them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from fxpod.arrays import Array
from fxpod.fem.flow.velocity import Samples, Sums, as_tensors, sum_at
from fxpod.fem.space import Space
from fxpod.fem.terms import Term
from fxpod.parallel.blocks import Matrix
from fxpod.study.symbols import Symbols, extremes

# ‖u''‖² ≤ this · ‖u'‖² for a quadratic on an interval of length 1.
_INVERSE_ESTIMATE = 12


class Transport:
    """Everything here is collective.

    Args:
        a: The diffusion with the dispersion, as UFL coefficients.

    Attributes:
        peclet: The largest |v| h / (2 · degree · a), over all cells and the parameters' ranges.
        upwinding: ∫ u b·∇w, or None if no cell needs it.
        test: w + b·∇w.
    """

    def __init__(
        self, space: Space, sample: Samples, velocity: Sums, a: Mapping[Symbols, Any]
    ) -> None:
        self._space, self._a = space, a
        self._velocity = {key: sample.coefficient(each) for key, each in velocity.items()}
        self._corners = {key: sample.at_corners(each) for key, each in velocity.items()}
        b, peclet = _stabilisation(space, sample.per_cell, velocity, sample.arrays(a))
        self.peclet = space.comm.allreduce(peclet, MPI.MAX)
        self.upwinding: Matrix | None = None
        self.test = space.test
        if space.comm.allreduce(bool(b.any())):
            self._streamline_test = ufl.dot(sample.coefficient(b), ufl.grad(space.test))
            self.upwinding, self.test = (
                self._upwinded(space.trial),
                space.test + self._streamline_test,
            )

    def velocities(self, values: Mapping[str, float]) -> Array:
        """At each owned cell's vertices, (cells, vertices, d). Not collective."""
        return sum_at(self._corners, values)

    def stiffness(self, c: Mapping[Symbols, Any]) -> Iterator[Term]:
        space, gradient = self._space, ufl.grad(self._space.trial)
        for key, velocity in self._velocity.items():
            form = space.integral(ufl.dot(velocity, gradient) * self.test)
            yield Term("velocity", key, space.matrix(form))
        yield from self.weighted(c)
        if self.upwinding and (space.degree > 1 or space.axisymmetric or not space.cells.is_affine):
            # Within a cell `a` counts as constant, which errs by h² where a < |v| h.
            for key, a in self._a.items():
                hessian = ufl.grad(gradient)
                diffusion = ufl.inner(a, hessian) if a.ufl_shape else a * ufl.tr(hessian)
                if space.axisymmetric:
                    diffusion += (a * gradient)[0] / ufl.SpatialCoordinate(space.mesh)[0]
                yield Term("upwinding", key, self._upwinded(-diffusion))

    def weighted(self, weights: Mapping[Symbols, Any]) -> Iterator[Term]:
        """What upwinding adds to ∫ weight · u w."""
        for key, weight in weights.items() if self.upwinding else []:
            yield Term("upwinding", key, self._upwinded(weight * self._space.trial))

    def _upwinded(self, residual: Any) -> Matrix:
        return self._space.matrix(self._space.integral(residual * self._streamline_test))


def _stabilisation(space: Space, per_cell: int, velocity: Sums, a: Sums) -> tuple[Array, float]:
    """b at the quadrature points, and this rank's largest Péclet number."""
    edges = space.cells.edges(space.cells.all)
    inverse = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges).repeat(per_cell, axis=0)
    a = as_tensors(a, space.gdim)

    def crossing(values: Mapping[str, float]) -> tuple[Array, Array, Array]:
        """v, the time in which it goes from node to node, and the Péclet number."""
        v = sum_at(velocity, values)
        steps = np.einsum("nij,nj->ni", inverse, v)
        rates = np.abs(steps).max(axis=1)
        if space.cells.is_simplex:
            rates = (np.abs(steps).sum(axis=1) + np.abs(steps.sum(axis=1))) / 2
        time = np.divide(1, space.degree * rates, out=np.zeros(len(v)), where=rates > 0)
        squares = np.einsum("ni,ni->n", v, v)
        direction = v / np.maximum(np.sqrt(squares), 1e-300)[:, None]
        along = np.einsum("ni,nij,nj->n", direction, sum_at(a, values), direction)
        with np.errstate(divide="ignore", invalid="ignore"):
            return v, time, np.where(time > 0, squares * time / (2 * np.abs(along)), 0)

    middle = {each.name: each.typical for key in [*velocity, *a] for each in key}
    v, time, peclet = crossing(middle)
    # The least that keeps a steady layer on a line from oscillating.
    tau = time / 2 * (1 - 1 / np.maximum(peclet, 1))
    tau[peclet < 1 + 1e-9] = 0
    largest = peclet.max(initial=0)
    for ends in extremes([*velocity, *a]):
        if middle:
            other, _, peclet = crossing(ends)
            largest = max(largest, peclet.max(initial=0))
            tau[np.einsum("ni,ni->n", v, other) < 0] = 0  # where it would point upstream
        if space.degree > 1:
            # Beyond this, the upwinded diffusion would outweigh the diffusion itself.
            rate = np.einsum("nij,njk,nik->n", inverse, sum_at(a, ends), inverse, optimize=True)
            bound = _INVERSE_ESTIMATE * (space.degree / 2) ** 4
            tau = np.minimum(tau, 1 / np.maximum(bound * rate, 1e-300))
    return tau[:, None] * v, float(largest)
