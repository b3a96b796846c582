"""The sensors' lags, from what a user gives to a polynomial in the parameters."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fxpod.arrays import is_number
from fxpod.errors import InputError, listing, printable, unknown
from fxpod.offline.equation.projection import polynomial
from fxpod.reduced.model.constant import at_parameters, equation_of, without_equation
from fxpod.reduced.model.data import Layout, ModelData
from fxpod.reduced.model.equation import Polynomial
from fxpod.study.symbols import Parameter, extremes, parts_of, product_at, require_constant

# Each adds a state to the reduced equation, whose exponential then costs their cube.
MOST_LAGGING = 400


def lag_entries(lag: Any) -> list[Any]:
    """Each time constant that is given, checked. None of them if all are 0."""
    lag = lag.tolist() if isinstance(lag, np.ndarray | np.generic) else lag
    if isinstance(lag, Mapping):
        entries = [*lag.values()]
    else:
        entries = list(lag) if isinstance(lag, list | tuple) else [0 if lag is None else lag]
    for entry in entries:
        require_constant(entry, "lag")
        parts = parts_of(entry)
        if not all(is_number(part.field) for part in parts) or not all(
            0 <= sum(part.factor * product_at(part.symbols, ends) for part in parts) < math.inf
            for ends in extremes(part.symbols for part in parts)
        ):
            raise InputError(
                "lag must be a time that is not negative, or a Parameter; or one of those per "
                f"sensor, not {printable(repr(entry))}"
            )
    return [] if all(is_number(entry) and not entry for entry in entries) else entries


def lags_of(lag: Any, layout: Layout, parameters: list[Parameter], varying: bool) -> Polynomial:
    """One per row of the model's sensors."""
    entries, rows, ids = lag_entries(lag), len(layout.sensors), layout.ids or []
    sensor_of = np.arange(rows) if varying else layout.sensor_of
    if isinstance(lag, Mapping):
        for name in (name for name in map(str, lag) if name not in ids):
            raise InputError(f"lag: {unknown('sensor', name, [*dict.fromkeys(ids)][:2000])}")
        numbers = {str(name): number for number, name in enumerate(lag)}
        index, entries = np.array([numbers.get(name, len(lag)) for name in ids]), [*entries, 0]
    elif len(entries) in (1, rows, sensor_of.max() + 1):
        index = np.arange(rows) % len(entries) if len(entries) in (1, rows) else sensor_of
    else:
        counts = listing(sorted({int(sensor_of.max()) + 1, rows}))
        raise InputError(f"lag must hold one time per sensor or row ({counts}), not {len(entries)}")
    found = polynomial(
        parameters,
        (len(entries),),
        ((p.symbols, k, p.factor) for k, entry in enumerate(entries) for p in parts_of(entry)),
    )
    if (count := len(np.unique(sensor_of[found.terms.any(axis=0)[index]]))) > MOST_LAGGING:
        raise InputError(f"at most {MOST_LAGGING} sensors may lag, not {count:,}; use fewer")
    return Polynomial(found.powers, found.terms[:, index])


def with_lags(data: ModelData, lags: Polynomial) -> ModelData:
    """The same model, with sensors that lag."""
    equation = replace(equation_of(data), lags=lags)
    data = at_parameters(replace(data, equation=equation), equation.values(data.shares))
    return data if data.varying or equation.parameters else without_equation(data)
