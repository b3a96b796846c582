"""The errors of the mesh and of the time step, as the build estimated them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.parameters import ParameterPosterior

# Rows of `errors`.
MESH_ROW, STEP_ROW = 0, 1
# In fitting, a probe's readings count down to this share of their largest.
_FAINT = 0.03


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A few probe sources, at each of a few values of the parameters.

    Attributes:
        shares: The parameters, as shares of their ranges.
        readings: Each probe's; for a varying model, at one time after another.
        errors: What the exact equation would read more, because of the mesh and of the step. The
            last row is that of the offset.
        slopes: For a varying model, the rate of change of `readings`.
        degree, peclet: The elements' degree, and the largest cell Péclet number.
    """

    SHAPES: ClassVar = {"shares": "sp", "readings": "skn", "errors": "s2Kn", "slopes": "skn"}

    shares: Array
    readings: Array
    errors: Array
    degree: int
    peclet: float
    slopes: Array | None = None

    def nearest(self, posterior: ParameterPosterior | None) -> int:
        """The sample for what is known of the parameters."""
        return (
            int(np.linalg.norm(self.shares - posterior.shares, axis=1).argmin()) if posterior else 0
        )

    def fixed(self, shares: Array) -> "Discretisation":
        """For a model whose parameters are now at these shares, or free where they are NaN."""
        free = np.isnan(shares)
        distances = np.linalg.norm((self.shares - shares)[:, ~free], axis=1)
        kept = np.argsort(distances)[: 1 + 2 * free.sum()]
        return replace(
            self,
            shares=self.shares[kept][:, free],
            readings=self.readings[kept],
            errors=self.errors[kept],
            slopes=None if self.slopes is None else self.slopes[kept],
        )

    def response(self, sample: int) -> "Response":
        if sample not in self._responses:
            self._responses[sample] = Response(self, sample)
        return self._responses[sample]

    @cached_property
    def _responses(self) -> dict[int, "Response"]:
        return {}

    def relative(self, sample: int) -> Array:
        """For the mesh and the step, the root mean square of the probes' relative errors."""
        readings, errors = self.readings[sample], self.errors[sample, :, :-1]
        return np.sqrt((errors**2).sum(axis=(1, 2)) / max((readings**2).sum(), 1e-300))


class Response:
    """The errors that go with any readings of a constant model.

    The readings are split into a mix of the probes', whose errors are known, and a rest, which
    gets each sensor's usual relative error.
    """

    def __init__(self, found: Discretisation, sample: int) -> None:
        readings, errors = found.readings[sample], found.errors[sample]
        self.offsets = errors[:, -1]
        weights = readings**2 + (_FAINT * np.abs(readings).max(axis=1, keepdims=True)) ** 2
        self._ratios = (errors[:, :-1] * readings).sum(axis=1) / (weights.sum(axis=0) + 1e-300)
        left, values, right = np.linalg.svd(readings, full_matrices=False)
        kept = values > _FAINT * values[0]
        self._patterns = right[kept]
        self._excess = (left[:, kept] / values[kept]).T @ errors[:, :-1]
        self._excess -= self._ratios[:, None] * self._patterns
        # No readings of length 1 have longer errors than this.
        excess = np.linalg.norm(self._excess, axis=(1, 2))
        self._most = (np.abs(self._ratios).max(axis=1) + excess).tolist()
        self._offset_sizes = np.linalg.norm(self.offsets, axis=1).tolist()

    def __call__(self, signal: Array) -> Array:
        """For the mesh and the step, given the readings less the offset."""
        return self.offsets + self._ratios * signal + (self._patterns @ signal) @ self._excess

    def bound(self, row: int, length: float) -> float:
        """On the length of the errors of any signal of this length."""
        return self._most[row] * length + self._offset_sizes[row]


def gains_and_lags(found: Discretisation, sample: int) -> Array:
    """A varying model's errors, as gain · signal + lag · signal' of each sensor.

    The shape is (gain or lag, mesh or step, sensors).
    """
    assert found.slopes is not None
    terms = np.stack([found.readings[sample], found.slopes[sample]], axis=-1).transpose(1, 0, 2)
    units = np.linalg.norm(terms, axis=1).max(axis=0) + 1e-300
    terms = terms / units
    normal = terms.transpose(0, 2, 1) @ terms + _FAINT**2 * np.eye(2)
    pull = np.einsum("nkj,ekn->nje", terms, found.errors[sample, :, :-1])
    return (np.linalg.solve(normal, pull) / units[:, None]).transpose(1, 2, 0)
