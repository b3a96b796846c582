"""An experiment with constant sources."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fxpod.arrays import Array, as_array, finite_array
from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.calibration.experiment import Experiment, listed, remembered
from fxpod.reduced.model.constant import Reader, equation_of
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.discretisation import Discretisation, Response
from fxpod.reduced.static import options, rules
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.static.spectrum import Spectrum, prior_factor
from fxpod.reduced.statistics.batch_means import Where

Responses = Callable[[Array], tuple[Array, Array]]

FIELD = "field"
# A field is damped this much less than its evidence asks. What is left is then what no field
# could explain, and a source that is unlike the prior does not pass for a wrong parameter.
_LOOSER = 30.0
_NEGLIGIBLE = 1e-7


def responses_of(data: ModelData) -> Responses:
    """B and the offset, as a function of the shares."""
    size = len(data.offset) * (len(data.reduction.totals) + 1)
    return remembered(equation_of(data), Reader(data), size)


class ConstantExperiment(Experiment):
    """Unknown named sources are fitted by least squares, and a field at a fixed complexity."""

    def __init__(
        self,
        data: ModelData,
        responses: Responses,
        readings: Any,
        known: Mapping[str, Any] | None = None,
        noise: Any = None,
        bias: Any = None,
    ) -> None:
        layout, reduction = data.layout, data.reduction
        self._responses, self._known = responses, dict(known or {})
        self._readings = options.checked_readings(readings, len(data.offset))
        self._used, self._sigma = options.used_rows(self._readings), noise
        self._weights, given = options.weighting(noise, len(data.offset), self._used)
        self._bias, strengths = options.checked_bias(bias), _known_weights(data, self._known)
        self._given_weights = np.nan_to_num(strengths)
        self._operator = WeightedOperator(data, self._used, self._weights)

        general = self._operator.general_modes
        self._named = general + np.flatnonzero(np.isnan(strengths[general:]))
        self._prior = np.empty((general, 0))
        if general and np.isnan(strengths[0]):
            self._prior = prior_factor(reduction.penalty_gram[:general, :general])
        self._rank = len(self._named)

        rows = slice(None) if self._used is None else self._used
        times = np.zeros(len(data.offset)) if layout.times is None else layout.times
        places, place_of = np.unique(layout.sensors[rows], axis=0, return_inverse=True)
        where = Where(places, place_of.ravel(), *np.unique(times[rows], return_inverse=True))
        names = [reduction.names[mode - general] for mode in self._named]
        super().__init__(data, self._readings[rows], where, given, names)
        self.is_blind = bool(np.isnan(strengths).any())

    def misfit(self, shares: Array) -> Array:
        return self._fitted(shares)[0]

    def absorbed(self, shares: Array) -> Array:
        return self._fitted(shares)[1]

    def tune(self, shares: Array) -> None:
        if self._bias:
            ratio = self._bias / self.noise
            self._operator = WeightedOperator(self._data, self._used, self._weights, ratio)
        self._rank = int((_basis(self._weighted(shares)[1])[1] > _NEGLIGIBLE).sum())
        signal, _, field = self._separated(shares)
        if field.size:
            identity = np.eye(field.shape[1])
            spectrum = Spectrum(field, identity, identity)
            along = spectrum.left @ signal
            outside = ((signal - along @ spectrum.left) ** 2).sum().reshape(1, 1)
            energies = rules.Energies(along[None] ** 2, outside, self.count - self._rank)
            damping = rules.evidence(spectrum, energies, self.given)[0] / _LOOSER
            self.complexity = float((1 - spectrum.complements(damping)).sum())
        self.spent = self._rank + self.complexity

    def strengths(self, shares: Array) -> Array:
        signal, sources, _ = self._weighted(shares)
        return np.linalg.lstsq(sources, signal, rcond=None)[0]

    def mesh_errors(self, shares: Array, found: Discretisation, sample: int) -> Array:
        matrix, offset = self._responses(shares)
        # Where a reading is missing, that of the known sources stands in.
        signal = np.where(
            np.isnan(self._readings), matrix @ self._given_weights, self._readings - offset
        )
        return self._operator.select(Response(found, sample)(signal))

    def swing(self, shares: Array) -> float:
        caused = np.nanmean((self._readings - self._responses(shares)[1]) ** 2)
        return float(np.sqrt(max(caused, np.nanvar(self._readings))))

    def record(self) -> dict[str, Any]:
        return {
            "readings": listed(self._readings),
            "known": {name: listed(value) for name, value in self._known.items()},
            "noise": listed(self._sigma),
            "bias": self._bias,
        }

    def _weighted(self, shares: Array) -> tuple[Array, Array, Array]:
        """The readings less all that is known, and those of the unknown sources and field."""
        matrix, offset = self._responses(shares)
        signal = self._readings - offset - matrix @ self._given_weights
        field = matrix[:, : len(self._prior)] @ self._prior
        joined = self._operator.select(np.vstack([signal, matrix[:, self._named].T, field.T])).T
        return joined[:, 0], joined[:, 1 : 1 + len(self._named)], joined[:, 1 + len(self._named) :]

    def _separated(self, shares: Array) -> tuple[Array, Array, Array]:
        """`_weighted`, with an orthonormal basis for the sources, and the rest orthogonal to it."""
        signal, sources, field = self._weighted(shares)
        sources = _basis(sources)[0][:, : self._rank]
        return signal - sources @ (signal @ sources), sources, field - sources @ (sources.T @ field)

    def _fitted(self, shares: Array) -> tuple[Array, Array]:
        signal, sources, field = self._separated(shares)
        if not field.size:
            return signal, sources
        left, values, _ = np.linalg.svd(field, full_matrices=False)
        left = left * np.sqrt(_filter(values, self.complexity))
        return signal - left @ (signal @ left), np.hstack([sources, left])


def _basis(columns: Array) -> tuple[Array, Array]:
    """The left singular vectors and values, with each column on its own scale."""
    if not columns.size:
        return columns, np.empty(0)
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return np.linalg.svd(columns / sizes, full_matrices=False)[:2]


def _filter(values: Array, complexity: float) -> Array:
    """Tikhonov's filter factors, at the damping for which they add up to `complexity`."""
    from scipy.optimize import brentq

    squares = np.maximum(values / max(values[0], 1e-300), 1e-20) ** 2

    def factors(log_damping: float) -> Array:
        return squares / (squares + np.exp(log_damping))

    wanted = np.clip(complexity, 1e-6, len(values) - 1e-6)
    return factors(brentq(lambda trial: factors(trial).sum() - wanted, -130, 40))


def _known_weights(data: ModelData, known: Mapping[str, Any]) -> Array:
    """w, with NaN where it is unknown. Where every named source is known, there is no other."""
    names, nodal = data.reduction.names, data.layout.nodal
    weights = np.full(len(data.reduction.totals), np.nan)
    general = len(weights) - len(names)
    takes_field = data.reduction.kind.nodal_fields and FIELD not in names
    for name, value in known.items():
        if name in names:
            strength = finite_array(value, f"the known strength of '{printable(name)}'")
            if strength.ndim:
                raise InputError(
                    f"this model's sources are constant, so '{printable(name)}' needs one number; "
                    "for a history, build the model with varying=True"
                )
            weights[general + names.index(name)] = strength
        elif not (name == FIELD and takes_field):
            raise InputError(unknown("source", name, [*names, *[FIELD] * takes_field]))
    if takes_field and known.get(FIELD) is not None:
        field = as_array(known[FIELD], "the known field")
        if field.shape not in ((), (len(nodal.points),)) or not np.isfinite(field).all():
            raise InputError(
                f"the known field must be a number, or one for each of the {len(nodal.points)} "
                "rows of model.points"
            )
        loads = nodal.penalty @ np.broadcast_to(field, len(nodal.points))
        weights[:general] = loads @ nodal.modes[:, :general]
    elif names and FIELD not in known and set(names) <= set(known):
        weights[:general] = 0
    return weights
