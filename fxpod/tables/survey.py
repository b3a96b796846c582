"""How a table or a log is read, as far as that shows without a model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.errors import InputError, listing
from fxpod.study.log import LogOptions
from fxpod.tables.cells import EMPTY, NUMERIC, STAMPED, WORD, is_missing, is_stamp
from fxpod.tables.contents import check_codes
from fxpod.tables.grid import Column, Grid
from fxpod.tables.logs.channels import Channels, unnamed_clock
from fxpod.tables.logs.records import events_in
from fxpod.tables.names import AXES, meaning, time_unit_of, unit
from fxpod.tables.numbers import NumberReader
from fxpod.tables.reader import naming, opened
from fxpod.tables.roles import look_up
from fxpod.tables.table import TableError
from fxpod.tables.times.clock import Clock, find_clock, read_times

_FIRST_ROWS = 5


def survey(path: Path, log: LogOptions) -> tuple[dict[str, Any], InputError | None]:
    """The facts of a file, and a fault in its times, which they may help to mend."""
    with opened(path, log, is_log=True) as grid:
        facts: dict[str, Any] = {"read": list(grid.notes), "time": None}
    fault, times = None, None
    try:
        with naming(path, grid.line_word):
            if clock := _clock(grid, log):
                data = [c for c in grid.columns if c.numeric and c not in clock.columns]
                channels = Channels(clock, {str(column.number): column for column in data}, {})
                if 0 < (events := events_in(grid, channels)).sum() < len(events):
                    facts["read"].append(f"events on the lines {listing(grid.lines[events], 5)}")
                    grid = grid.take(~events)
                    clock = channels.within(grid).clock or clock
                facts["time"], times = _time(grid, clock, log)
    except InputError as error:
        fault = error
    reader = NumberReader(grid, log.table.decimal, log.missing)
    columns, cells = zip(*(_column(grid, reader, column) for column in grid.columns), strict=True)
    rows = [
        {"line": line, "t": None if times is None else times[row], "cells": [x[row] for x in cells]}
        for row, line in enumerate(grid.lines[:_FIRST_ROWS].tolist())
    ]
    extent = {"rows": len(grid.lines), "lines": grid.lines[[0, -1]].tolist()}
    return extent | facts | {"columns": list(columns), "first_rows": rows}, fault


def _clock(grid: Grid, log: LogOptions) -> Clock | None:
    """Only in a log is the first column the time, for want of a name."""
    if (choice := log.table.t) is not None:
        is_none = choice.lower() == "none"
        return None if is_none else find_clock(grid, log, [], look_up(grid, "--t", choice))
    roles = {found[0] for column in grid.columns if (found := meaning(column.name))}
    is_log = grid.has_header and roles.isdisjoint((*AXES, "id"))
    return find_clock(grid, log, [], None) or (unnamed_clock(grid, [], log) if is_log else None)


def _time(grid: Grid, clock: Clock, log: LogOptions) -> tuple[dict[str, Any], list[float]]:
    column = clock.columns[0]
    own = "s" if clock.has_stamps else column.suffix or time_unit_of(column.name)
    if clock.has_stamps:
        log = replace(log, time_unit=log.time_unit or own)
    times = read_times(grid, NumberReader(grid, log.table.decimal, log.missing), clock, log)
    steps = np.diff(np.unique(times.values))
    facts = {
        "source": str(clock),
        "unit": own and (log.time_unit or own),
        "from": float(times.values.min()),
        "to": float(times.values.max()),
        "step": float(np.median(steps)) if len(steps) else None,
        "rises": bool((np.diff(times.values) > 0).all()),
        "stamps": [clock.text(0), clock.text(-1)] if clock.has_stamps else None,
        "doubt": times.warning,
    }
    return facts, times.values[:_FIRST_ROWS].tolist()


def _column(grid: Grid, reader: NumberReader, column: Column) -> tuple[dict[str, Any], list[Any]]:
    """A column's facts, and its first cells as they are understood."""
    cells: list[Any] = column.take(np.arange(min(len(grid.lines), _FIRST_ROWS))).texts()
    facts: dict[str, Any] = {"number": column.number, "name": column.name}
    facts |= {"unit": column.suffix or unit(column.name), "from": None, "to": None, "fault": None}
    if is_stamp(column.first()) or not column.numeric:
        missing = sum(map(is_missing, column.texts()))
        kind = STAMPED if is_stamp(column.first()) else WORD if missing < len(grid.lines) else EMPTY
        return facts | {"holds": kind, "missing": missing}, cells
    facts |= {"holds": NUMERIC, "missing": None}
    try:
        numbers = reader.read_limited(column)[0]
        cells = numbers[:_FIRST_ROWS].tolist()
        facts |= {"from": float(np.fmin.reduce(numbers)), "to": float(np.fmax.reduce(numbers))}
        facts["missing"] = int(np.isnan(numbers).sum())
        check_codes(numbers, grid.lines, str(column))
    except TableError as error:
        facts["fault"] = f"{grid.line_word} {error.line}: {error}"
    return facts, cells
