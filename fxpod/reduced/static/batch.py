"""Many sets of readings at once, by matrix products."""

from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, as_array
from fxpod.errors import InputError, listing
from fxpod.reduced.static import adequacy, options
from fxpod.reduced.static.estimate import Estimate, ModalEstimate
from fxpod.reduced.static.inverter import Inverter
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.static.options import Request
from fxpod.reduced.static.regularisation import (
    NO_DISCREPANCY,
    Regularisation,
    choose,
    outside_energies,
)

# Readings handled in one go, so that the residuals stay in the processor's cache.
_AT_ONCE = 2**18
_INADEQUATE = "the model does not explain the readings; see each result's warnings"


class Batch:
    """The answers for the rows of `frames`.

    Copying `frames` would cost more than inverting them, so it is kept by reference.

    Attributes:
        weights: w for each frame, or None where each frame needed an iteration of its own.
    """

    def __init__(self, inverter: Inverter, frames: Any, request: Request) -> None:
        self._inverter, self._request = inverter, deepcopy(request)
        self._frames = frames = as_array(frames, "frames")
        self.data, plain = inverter.data, inverter.plain
        if frames.ndim != 2 or frames.shape[1] != plain.count:
            raise InputError(
                f"frames must have the shape (sets, {plain.count}), not {frames.shape}"
            )
        lam = options.checked_lam(request.lam)
        self.lam = np.empty(len(frames))
        self.adequate: list[bool | None] = [None] * len(frames)
        self.weights: Array | None = None
        self._doubts: dict[str, list[int]] = {}
        self._wording: dict[Any, str] = {}
        self._estimates: dict[int, Estimate] = {}

        with np.errstate(invalid="ignore"):
            coordinates = (plain.patterns @ frames.T).T
        self._marks = coordinates[:, 0].copy()
        iterates = request.sharp or request.bounds is not None or lam == "fixed-point"
        iterates |= self.data.posterior is not None
        if iterates or (options.checked_bias(request.bias) and request.noise is None):
            self._one_by_one()
            return
        self.weights = np.empty((len(frames), plain.coupling.shape[1]))
        complete = np.isfinite(self._marks)
        if not complete.all():
            self._frames = frames.copy()
        coordinates = coordinates - plain.patterns @ self.data.offset
        groups: dict[Any, list[int]] = {None: np.flatnonzero(complete).tolist()}
        for index in np.flatnonzero(~complete).tolist():
            groups.setdefault(np.isfinite(frames[index]).tobytes(), []).append(index)
        for members in filter(None, groups.values()):
            self._together(np.array(members), coordinates, lam)

    def __len__(self) -> int:
        return len(self._frames)

    def estimate(self, index: int) -> Estimate:
        """The whole answer for one frame."""
        if index in self._estimates:
            return self._estimates[index]
        self._require_unchanged(slice(index, index + 1))
        return self._inverter.invert(self._frames[index], self._request)

    @property
    def warnings(self) -> list[str]:
        return [
            f"{len(sets)} of {len(self)} frames ({listing(sorted(sets), 8)}): {doubt}"
            for doubt, sets in self._doubts.items()
        ]

    @cached_property
    def source(self) -> Array:
        if self.weights is None:
            return self.collect("source")
        return self.data.layout.nodal.combine(self.weights.T).T

    @cached_property
    def predicted(self) -> Array:
        if self.weights is None:
            return self.collect("predicted")
        reduction = self.data.reduction
        return self.data.offset + self.weights @ reduction.coupling.T @ reduction.patterns

    @property
    def total(self) -> Array:
        if self.weights is None:
            return self.collect("total")
        return self.weights @ self.data.reduction.totals

    def collect(self, name: str) -> Array:
        return np.array([getattr(self.estimate(index), name) for index in range(len(self))])

    def _one_by_one(self) -> None:
        for index, frame in enumerate(self._frames):
            try:
                estimate = self._estimates[index] = self._inverter.invert(frame, self._request)
            except InputError as error:
                raise InputError(f"frame {index}: {error}") from None
            self.lam[index], self.adequate[index] = estimate.lam, estimate.adequate
            for doubt in estimate.warnings:
                self._doubt(doubt, [index])

    def _together(self, members: Indices, plain_coordinates: Array, lam: float | str) -> None:
        """Invert frames that miss the same readings."""
        inverter, request = self._inverter, self._request
        assert self.weights is not None
        try:
            used = options.used_rows(self._frames[members[0]])
        except InputError as error:
            raise InputError(f"frame {members[0]}: {error}") from None
        operator, noise = inverter.operator_for(used, request.noise, bias=request.bias)
        needs_signals = request.check or isinstance(lam, str) or len(operator.spectra) > 1
        needs_signals |= operator is not inverter.plain
        step = max(8, _AT_ONCE // operator.count) if needs_signals else len(members)
        for start in range(0, len(members), step):
            part = members[start : start + step]
            coordinates, outside = plain_coordinates[part], np.zeros((len(part), 1))
            if needs_signals:
                signals = operator.select(self._frames[part] - self.data.offset)
                if operator is not inverter.plain:
                    coordinates = signals @ operator.patterns.T
                outside = outside_energies(operator, signals, coordinates)
            for choice in choose(operator, operator.spectra, coordinates, outside, lam, noise):
                sets, spectrum, dampings = part[choice.sets], choice.spectrum, choice.dampings
                weights = (spectrum.gains(dampings[:, None]) * choice.spectral) @ spectrum.right.T
                self.weights[sets], self.lam[sets] = weights, dampings / operator.count
                if choice.fell_back is not None:
                    self._doubt(NO_DISCREPANCY, sets[choice.fell_back])
                self._doubt(inverter.more_modes(), sets[inverter.wants_modes(operator, dampings)])
                if request.check:
                    own = signals[choice.sets]
                    residuals = own - weights @ operator.coupling.T @ operator.patterns
                    self._check(operator, choice, sets, own, residuals, noise)
        if self.data.reduction.kind.named_strengths:
            first = inverter.invert(self._frames[members[0]], request._replace(check=False))
            for doubt in set(first.warnings) - {NO_DISCREPANCY}:
                self._doubt(doubt, members)

    def _check(
        self,
        operator: WeightedOperator,
        choice: Regularisation,
        sets: Indices,
        weighted: Array,
        residuals: Array,
        noise: float | None,
    ) -> None:
        """Each kind of caution is given once, in the words of the first frame that has it."""
        for row, index in enumerate(sets):
            signal, damping = self._frames[index] - self.data.offset, float(choice.dampings[row])
            fit = ModalEstimate(
                operator, choice.spectrum, signal, choice.spectral[row], damping, noise
            )
            fit.residuals = residuals[row]
            verdict = adequacy.judge(fit, weighted[row])
            may_be_source = verdict.outliers and fit.kind.nodal_fields
            self.adequate[index] = (self.estimate(index) if may_be_source else verdict).adequate
            if self.adequate[index] is False:
                self._doubt(_INADEQUATE, [index])
            for caution in self._inverter.cautions:
                if message := caution(fit):
                    self._doubt(self._wording.setdefault(caution, message), [index])

    def _doubt(self, doubt: str, sets: Any) -> None:
        if len(sets):
            self._doubts.setdefault(doubt, []).extend(map(int, sets))

    def _require_unchanged(self, rows: slice) -> None:
        frames, pattern = self._frames[rows], self._inverter.plain.patterns[0]
        slack = 1e-11 * np.abs(frames).max()
        if (np.abs(frames @ pattern - self._marks[rows]) > slack * len(pattern) ** 0.5).any():
            raise InputError(
                "the frames have changed since invert_many, which does not copy them; "
                "pass it frames.copy() if you reuse that array"
            )
