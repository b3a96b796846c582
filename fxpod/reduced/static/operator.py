"""A model as seen through the readings that are present, with their weights."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.static.spectrum import Spectrum, prior_factor
from fxpod.reduced.statistics.observations import Whitening

# The strengths of a hybrid's sources, against its adjoint modes, among which the evidence picks.
_HYBRID_RATIOS = 10.0 ** np.arange(-3, 4.1, 0.5)

Value = TypeVar("Value")


class WeightedOperator:
    """The factors of W B = patternsᵀ coupling, where W is `whiten`.

    Attributes:
        is_free: Which weights are sought. `known` holds the others, and 0 for these; or it is None.
    """

    def __init__(self, data: ModelData, whiten: Whitening, known: Array | None = None) -> None:
        """`known` is w, with NaN where it is sought."""
        self.data, self.whiten, self.sampling = data, whiten, whiten.sampling
        self.patterns, self.coupling = data.reduction.patterns, data.reduction.coupling
        if not whiten.is_identity:
            columns, triangle = np.linalg.qr(whiten(self.patterns).T)
            self.patterns = np.ascontiguousarray(columns.T)
            self.coupling = triangle @ self.coupling
        self.count = self.patterns.shape[1]
        self.is_free = np.ones(self.coupling.shape[1], bool) if known is None else np.isnan(known)
        self.known = None if known is None else np.nan_to_num(known)
        self._shares: dict[Spectrum, tuple[Array, Array]] = {}
        self._derived: dict[Callable, Any] = {}

    def derived(self, make: Callable[["WeightedOperator"], Value]) -> Value:
        """make(self), made once."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def without_known(self, signals: Array) -> Array:
        """Weighted signals, less the part that the known sources give."""
        return (
            signals if self.known is None else signals - self.coupling @ self.known @ self.patterns
        )

    def shares(self, spectrum: Spectrum) -> tuple[Array, Array]:
        """The squared entries of the left singular vectors, (p, readings), and what they leave."""
        if spectrum not in self._shares:
            squares = (spectrum.left @ self.patterns) ** 2
            self._shares[spectrum] = squares, np.maximum(1 - squares.sum(axis=0), 0) + 1e-14
        return self._shares[spectrum]

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """One per candidate prior. Only a hybrid has more than one."""
        reduction, free = self.data.reduction, self.is_free
        factor = prior_factor(reduction.penalty_gram[np.ix_(free, free)])
        prior = np.eye(len(free))[:, free] @ factor
        is_source = np.flatnonzero(free) >= self.general_modes
        if not (reduction.kind.mixes_priors and is_source.any()):
            return [Spectrum(self.coupling, prior, reduction.mass_gram)]
        sizes = np.linalg.norm(self.coupling @ prior, axis=0)
        parity = np.linalg.norm(sizes[~is_source]) / max(np.linalg.norm(sizes[is_source]), 1e-300)
        priors = (prior * np.where(is_source, ratio * parity, 1) for ratio in _HYBRID_RATIOS)
        return [Spectrum(self.coupling, each, reduction.mass_gram) for each in priors]

    @property
    def general_modes(self) -> int:
        """How many of the first modes are not the user's own sources."""
        return self.coupling.shape[1] - len(self.data.reduction.names)

    @cached_property
    def separations(self) -> Array:
        """For each free mode, the sine of the angle between its readings and the others'."""
        _, values, right = np.linalg.svd(self.unit_coupling)
        values = np.pad(values, (0, len(right) - len(values)))
        return 1 / np.linalg.norm(right / np.maximum(values, 1e-16)[:, None], axis=0)

    @cached_property
    def unit_coupling(self) -> Array:
        """The free columns of `coupling`, of length 1; one that is mere rounding error is zero."""
        sizes = np.linalg.norm(self.coupling, axis=0)
        per_unit_source = sizes / np.sqrt(np.diag(self.data.reduction.mass_gram))
        seen = per_unit_source > 1e-9 * per_unit_source.max()
        return (self.coupling * seen / np.where(seen, sizes, 1))[:, self.is_free]
