"""Readings that come as a pandas DataFrame or Series. pandas itself is never imported here."""

import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array, as_array
from fxpod.errors import InputError, InversionWarning, listing, printable, unknown
from fxpod.study.log import SECONDS
from fxpod.tables.logs.constant import Schedule, matched_readings
from fxpod.tables.logs.records import Account
from fxpod.tables.names import is_about_time, loosely
from fxpod.tables.table import Table


def from_pandas(
    readings: Any,
    times: Any,
    model: Schedule,
    *,
    varying: bool,
    inputs: Collection[str] = (),
    time_unit: str | None = None,
) -> tuple[Any, Any, dict[str, Array]]:
    """The readings in the model's order, their times, and the columns that are named in `inputs`.

    A DataFrame has a column for each sensor, and its times in its index or in a column. A Series
    is one such column or, for a constant model, has the sensors' ids as its index. Sensors are
    taken in order if no label names one. Anything that is not pandas' comes back as it is.

    Args:
        times: In place of the frame's own, or None.
        model: Its sensors. A constant model takes the rows at its own times, and gets a vector.
        time_unit: The model's, for dates and time spans. Dates count from the earliest.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(readings, pandas.DataFrame | pandas.Series):
        return readings, times, {}
    ids = list(dict.fromkeys(model.ids or ()))
    is_series = isinstance(readings, pandas.Series)
    if is_series and not varying and [*map(str, readings.index)] == model.ids:
        return _numbers(readings, "readings"), times, {}
    if is_series and not varying and _places(readings.index, ids):
        frame, own = readings.to_frame().T, None
    else:
        frame = readings.to_frame() if is_series else readings
        if not varying and not _places(frame.columns, ids):
            return _numbers(readings, "readings"), times, {}
        frame, own = _timed(frame, times, time_unit)
    known = _places(frame.columns, inputs)
    values = by_sensor(frame.drop(columns=frame.columns[list(known.values())]), ids)
    if not varying:
        return _at_the_models_rows(values, own, ids, model), times, {}
    if own is None:
        raise InputError(
            "the frame has no times: make them its index, or a column t, or give times"
        )
    return values, own, {name: _numbers(frame.iloc[:, at], name) for name, at in known.items()}


def by_sensor(frame: Any, ids: list[str] | None) -> Array:
    """A DataFrame's columns in the order of `ids`, or as they stand if no label names a sensor."""
    if not ids or not (places := _places(frame.columns, ids)):
        return _numbers(frame, "readings")
    values = np.full((len(frame), len(ids)), np.nan)
    for name, at in places.items():
        values[:, ids.index(name)] = _numbers(frame.iloc[:, at], f"the readings of {name}")
    if absent := [name for name in ids if name not in places]:
        warnings.warn(f"no readings of {listing(absent)}", InversionWarning, stacklevel=5)
    return values


def _places(labels: Any, names: Collection[str]) -> dict[str, int]:
    """Where each name is among the labels: to the letter, or else without its case."""
    places: dict[str, int] = {}
    for name in names:
        found = [at for at, label in enumerate(labels) if str(label) == name] or [
            at
            for at, label in enumerate(map(str, labels))
            if loosely(label) == loosely(name) and label not in names and not is_about_time(label)
        ]
        if len(found) > 1:
            raise InputError(f"{len(found)} labels of the readings name {printable(name)}")
        if found:
            places[name] = found[0]
    return {} if _is_count(labels) else places


def _is_count(labels: Any) -> bool:
    """Whether these are the labels that pandas gives where there are none."""
    is_range = type(labels).__name__ == "RangeIndex"
    return is_range and labels.name is None and (labels.start, labels.step) == (0, 1)


def _numbers(data: Any, name: str) -> Array:
    """pandas' own marks of a missing value become NaN."""
    if any(kind.kind in "mM" for kind in ([*data.dtypes] if data.ndim == 2 else [data.dtype])):
        raise InputError(f"{printable(name)} must be numbers, not dates or spans")
    return as_array(np.where(data.isna(), np.nan, data.to_numpy()), printable(name))


def _timed(frame: Any, times: Any, time_unit: str | None) -> tuple[Any, Any]:
    """The frame without a column of times; and the times, if it has any."""
    timely = [label for label in frame.columns if is_about_time(str(label))]
    is_timed = frame.index.dtype.kind in "mM" or is_about_time(str(frame.index.name))
    if times is None and timely and not is_timed:
        if len(timely) > 1:
            raise InputError(f"the time could be {listing(timely)}; make one the frame's index")
        times, frame = frame[timely[0]], frame.drop(columns=timely)
    elif times is None and not _is_count(frame.index):
        times = frame.index
    kind = getattr(getattr(times, "dtype", None), "kind", "")
    if kind not in ("m", "M"):
        return frame, None if times is None else as_array(times, "times")
    if time_unit is None:
        raise InputError(
            "the times are dates or spans, so the model's unit of time is needed, as time_unit"
        )
    if time_unit not in SECONDS:
        raise InputError(unknown("time unit", time_unit, SECONDS))
    spans = times - times.min() if kind == "M" else times
    return frame, np.asarray(spans / np.timedelta64(1, "s"), float) / SECONDS[time_unit]


def _at_the_models_rows(values: Array, times: Any, ids: list[str], model: Schedule) -> Array:
    if times is None and len(values) > 1:
        raise InputError("the frame has several rows and no times; for many fields use invert_many")
    rows = np.repeat(np.arange(len(values)), len(ids))
    table = Table(
        *(Path("readings"), None, values.ravel(), None if times is None else times[rows], None),
        ids=ids * len(values),
        lines=rows,
        is_log=True,
        line_word="row",
    )
    read = matched_readings(table, model, Account())
    for warning in read.account.warnings:
        warnings.warn(warning.partition(". Check")[0], InversionWarning, stacklevel=4)
    return read.matched.values
