"""A model as seen through the readings that are present, with their weights."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fxpod.arrays import Array, Indices, sparse_rows
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.static.spectrum import Spectrum, prior_factor
from fxpod.reduced.statistics.neighbours import Neighbours

# The strengths of a hybrid's sources, against its adjoint modes, among which the evidence picks.
_HYBRID_RATIOS = 10.0 ** np.arange(-3, 4.1, 0.5)

Value = TypeVar("Value")


class WeightedOperator:
    """The factors of W B, where W picks and weights readings.

    Args:
        used: The rows that have a reading; None for all.
        weights: One per used row, with a mean square of 1; None for equal ones.
        bias: The standard deviation of an offset that a sensor's readings share, over that of a
            weighted reading's noise. W then whitens their sum.
    """

    def __init__(
        self,
        data: ModelData,
        used: Indices | None = None,
        weights: Array | None = None,
        bias: float = 0.0,
    ) -> None:
        self.data, self.used, self.weights = data, used, weights
        self.patterns, self.coupling = data.reduction.patterns, data.reduction.coupling
        self._shared = self._shared_parts(bias) if bias else None
        if used is not None or weights is not None or bias:
            columns, triangle = np.linalg.qr(self.select(self.patterns).T)
            self.patterns = np.ascontiguousarray(columns.T)
            self.coupling = triangle @ self.coupling
        self.count = self.patterns.shape[1]
        self._shares: dict[Spectrum, tuple[Array, Array]] = {}
        self._derived: dict[Callable, Any] = {}

    def derived(self, make: Callable[["WeightedOperator"], Value]) -> Value:
        """make(self), made once."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def select(self, values: Array) -> Array:
        """W applied along the last axis."""
        picked = values if self.used is None else values[..., self.used]
        if self.weights is not None:
            picked = picked * self.weights
        if self._shared is not None:
            picked = picked - (self._shared.T @ (self._shared @ picked.T)).T
        return picked

    def _shared_parts(self, bias: float) -> Any:
        """The sparse Q with I − QᵀQ = (I + bias² Σ s sᵀ)^(−1/2), for each sensor's weights s."""
        place_of = self.place_of
        weights = np.ones(len(place_of)) if self.weights is None else self.weights
        squares = np.bincount(place_of, weights**2)[place_of]
        entries = weights * np.sqrt((1 - 1 / np.sqrt(1 + bias**2 * squares)) / squares)
        return sparse_rows(entries[:, None], place_of[:, None], place_of.max() + 1).T.tocsr()

    @cached_property
    def place_of(self) -> Indices:
        """The sensor of each used reading. A sensor is a position."""
        sensors = self.data.layout.sensors[slice(None) if self.used is None else self.used]
        return np.unique(sensors, axis=0, return_inverse=True)[1].ravel()

    def row(self, index: int) -> int:
        """The model's row for an index among the used readings."""
        return int(index if self.used is None else self.used[index])

    def index(self, row: int) -> int:
        """The inverse of `row`."""
        return row if self.used is None else int(np.searchsorted(self.used, row))

    def shares(self, spectrum: Spectrum) -> tuple[Array, Array]:
        """The squared entries of the left singular vectors, (p, readings), and what they leave."""
        if spectrum not in self._shares:
            squares = (spectrum.left @ self.patterns) ** 2
            self._shares[spectrum] = squares, np.maximum(1 - squares.sum(axis=0), 0) + 1e-14
        return self._shares[spectrum]

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """One per candidate prior. Only a hybrid has more than one."""
        reduction = self.data.reduction
        prior = prior_factor(reduction.penalty_gram)
        if not reduction.kind.mixes_priors:
            return [Spectrum(self.coupling, prior, reduction.mass_gram)]
        is_source = np.arange(len(prior)) >= self.general_modes
        sizes = np.linalg.norm(self.coupling @ prior, axis=0)
        parity = np.linalg.norm(sizes[~is_source]) / max(np.linalg.norm(sizes[is_source]), 1e-300)
        return [
            Spectrum(
                self.coupling, prior * np.where(is_source, ratio * parity, 1), reduction.mass_gram
            )
            for ratio in _HYBRID_RATIOS
        ]

    @property
    def general_modes(self) -> int:
        """How many of the first modes are not the user's own sources."""
        return self.coupling.shape[1] - len(self.data.reduction.names)

    @cached_property
    def neighbours(self) -> Neighbours:
        layout = self.data.layout
        rows = slice(None) if self.used is None else self.used
        return Neighbours(
            layout.sensors[rows], None if layout.times is None else layout.times[rows]
        )

    @cached_property
    def separations(self) -> Array:
        """For each mode, the sine of the angle between its readings and those of the others."""
        _, values, right = np.linalg.svd(self.unit_coupling)
        values = np.pad(values, (0, len(right) - len(values)))
        return 1 / np.linalg.norm(right / np.maximum(values, 1e-16)[:, None], axis=0)

    @cached_property
    def unit_coupling(self) -> Array:
        """`coupling` with columns of length 1; a column that is mere rounding error is zero."""
        sizes = np.linalg.norm(self.coupling, axis=0)
        per_unit_source = sizes / np.sqrt(np.diag(self.data.reduction.mass_gram))
        seen = per_unit_source > 1e-9 * per_unit_source.max()
        return self.coupling * seen / np.where(seen, sizes, 1)
