"""A log for a varying model: readings and known inputs at increasing times."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fxpod.errors import printable
from fxpod.study.log import SECONDS, LogOptions
from fxpod.tables.cells import is_stamp
from fxpod.tables.grid import Grid
from fxpod.tables.logs.channels import Channels, Wanted, find_channels
from fxpod.tables.logs.records import Account, Records, describe, read_records, require_readings
from fxpod.tables.reader import opened
from fxpod.tables.roles import labels
from fxpod.tables.table import TableError

# Numbers this large, and this many times the log's length, are more likely a date than a time.
_LATE_START, _LATE_RATIO = 1e4, 10


@dataclass(frozen=True)
class Log:
    """The arguments of `Model.track`. `readings`, `sigma` and `limits` are (times, sensors).

    For a reading such as "<0.01", `limits` has its limit, which is its value too; else NaN. It is
    None if no reading has one. In the first rows of a live log, `start` is the stamp or the number
    from which its times count.
    """

    times: np.ndarray
    readings: np.ndarray
    sigma: np.ndarray | None
    known: dict[str, np.ndarray | float]
    account: Account
    limits: np.ndarray | None = None
    start: str | None = None


def read_log(
    path: str | os.PathLike[str], wanted: Wanted, log: LogOptions, *, only_inputs: bool = False
) -> Log:
    """Read a log with one column per sensor, or one row per reading.

    Args:
        only_inputs: Whether the log needs no readings, and all the sources are known.

    Raises:
        InputError: The log is wrong or ambiguous.
    """
    if only_inputs:
        log = replace(log, known=dict.fromkeys(wanted.sources) | dict(log.known))
    with opened(Path(path), log, wanted.names, True) as grid:
        return log_of(Path(path), grid, wanted, log, only_inputs)


def log_of(path: Path, grid: Grid, wanted: Wanted, log: LogOptions, only_inputs: bool) -> Log:
    account = Account()
    if only_inputs:
        # A study's columns describe its measured log, and the inputs may be written by hand.
        own = {*wanted.sensors, *(column.name for column in grid.columns)}
        log = replace(log, columns={n: c for n, c in log.columns.items() if n not in own})
    channels = timed_channels(grid, wanted, log, needs_sensors=not only_inputs)
    is_stamped = channels.clock and channels.clock.has_stamps
    if only_inputs and is_stamp(log.start or "") and not is_stamped:
        log = replace(log, start=None)
    if only_inputs and not channels.roles:
        channels = replace(channels, sensors={})
    records = read_records(path, grid, channels, wanted, log, account)
    describe(records, wanted, log, account)
    if not only_inputs:
        require_readings(records, wanted, log, account)
    check_start(records, log)
    return _tabulated(records, wanted, log, account)


def timed_channels(grid: Grid, wanted: Wanted, log: LogOptions, needs_sensors: bool) -> Channels:
    channels = find_channels(grid, wanted, log, needs_sensors)
    if channels.clock is None:
        among = labels(grid.columns)
        raise TableError(f"no column tells the time; choose one with --t NAME among: {among}")
    return channels


def check_start(records: Records, log: LogOptions) -> None:
    """Times that are plain numbers count from the model's start, unless the user says otherwise."""
    assert records.times is not None
    times, clock = records.times.values, records.channels.clock
    first, line = times.min(), int(records.grid.lines[times.argmin()])
    if log.start is None and not 0 <= first <= max(_LATE_START, _LATE_RATIO * np.ptp(times)):
        raise TableError(
            f"{clock} starts at {first:.12g}, but the model starts at t = 0. For times in the "
            "model's unit, give --start first to count from here or --start 0 to keep them; for a "
            "spreadsheet's days, --dates spreadsheet; for seconds since 1970, --dates unix",
            line,
        )
    if times.max() < 0:
        raise TableError(f"every row is before --start {printable(log.start)}")


def _tabulated(records: Records, wanted: Wanted, log: LogOptions, account: Account) -> Log:
    assert records.times is not None
    rows = _without_copies(records, account)
    require_increasing(records, rows, log)
    row_times = records.times.values
    if (early := row_times[rows] < 0).any():
        account.notes.append(f"rows left out, before the start: {early.sum()}")
    kept = rows[~early & _is_used(records)[rows]]
    times, at = np.unique(row_times[kept], return_inverse=True)
    sensors = records.sensors[kept] if records.channels.roles else records.sensors

    def table(values: np.ndarray) -> np.ndarray:
        full = np.full((len(times), len(wanted.sensors) + 1), np.nan)
        full[at[:, None], sensors] = values[kept]
        return np.ascontiguousarray(full[:, :-1])

    known: dict[str, np.ndarray | float] = {n: x for n, x in log.known.items() if x is not None}
    for name, values in records.inputs.items():
        known[name] = _filled(name, times, row_times[rows], values[rows], name in log.hold, account)
    sigma, limits = (None if x is None else table(x) for x in (records.sigma, records.limits))
    return Log(times, table(records.values), sigma, known, account, limits)


def _is_used(records: Records) -> np.ndarray:
    """The rows of a sensor that the model lacks add no times."""
    is_used = np.broadcast_to((records.sensors >= 0).all(axis=1), len(records.series))
    return np.logical_or.reduce([is_used, *(~np.isnan(x) for x in records.inputs.values())])


def _without_copies(records: Records, account: Account) -> np.ndarray:
    """The rows, less exact copies of earlier ones: two downloads of a logger often overlap."""
    assert records.times is not None
    times = records.times.values
    if (np.diff(times) > 0).all():
        return np.arange(len(times))
    content = np.column_stack([records.series, times, records.values, *records.inputs.values()])
    rows = np.sort(np.unique(np.nan_to_num(content, nan=np.inf), axis=0, return_index=True)[1])
    # A steady reading must not hide the hour that a clock repeats.
    copies = np.setdiff1d(np.arange(len(times)), rows)
    if len(copies) and records.times.are_stamps and not records.grid.joints:
        previous = content[np.maximum(copies - 1, 0), 1]
        rows = np.union1d(rows, copies[previous != times[copies]])
    is_blank = np.isnan(content[rows, 2:]).all(axis=1)
    rows = rows[~(is_blank & np.isin(times[rows], times[rows[~is_blank]]))]
    if len(rows) < len(times):
        account.notes.append(f"rows left out, as repeats: {len(times) - len(rows)}")
    return rows


def require_increasing(records: Records, rows: np.ndarray, log: LogOptions) -> None:
    assert records.times is not None and records.channels.clock is not None
    rows = rows[np.argsort(records.series[rows], kind="stable")]
    steps = np.diff(records.times.values[rows])
    bad = np.flatnonzero((steps <= 0) & (np.diff(records.series[rows]) == 0))
    if not len(bad):
        return
    at = bad[rows[bad + 1].argmin()]
    clock, lines = records.channels.clock, records.grid.lines
    earlier = f"{records.grid.line_word} {lines[rows[at]]}"
    if steps[at] == 0:
        cause = f"repeats the time of {earlier}. Give the times more digits, or remove one row"
    else:
        cause = f"runs backward from '{clock.text(rows[at])}' on {earlier}. Sort the rows, oldest "
        cause += "first, or put each run in a file of its own"
    if records.times.are_stamps and -steps[at] * SECONDS[str(log.time_unit)] <= 3600:
        cause += (
            ". If the clock was put back from summer time, give --time-zone, as in Europe/Berlin"
        )
    raise TableError(f"'{clock.text(rows[at + 1])}' in {clock} {cause}", int(lines[rows[at + 1]]))


def _filled(
    name: str,
    times: np.ndarray,
    own_times: np.ndarray,
    values: np.ndarray,
    is_held: bool,
    account: Account,
) -> np.ndarray:
    """An input at every time: linear or held across its gaps, and held beyond its ends."""
    present = ~np.isnan(values)
    if not present.any():
        raise TableError(f"every value of {printable(name)} is missing")
    given, at = np.unique(own_times[present], return_inverse=True)
    means = np.bincount(at, values[present]) / np.bincount(at)
    if is_held:
        return means[np.maximum(np.searchsorted(given, times, "right") - 1, 0)]
    if gaps := np.count_nonzero(~np.isin(times, given)):
        account.notes.append(
            f"{printable(name)} is interpolated at {gaps} of {len(times)} times; if it keeps its "
            f"value until the next, give --hold {printable(name)}"
        )
    if len(given) > 1 and times[-1] - given[-1] > np.diff(given).max():
        account.warnings.append(
            f"{printable(name)} ends at t = {given[-1]:g}, and is held from there"
        )
    return np.interp(times, given, means)
