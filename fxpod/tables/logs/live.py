"""A log that is still being written: its rows are read as they arrive."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fxpod.errors import InputError, printable
from fxpod.study.log import LogOptions
from fxpod.tables.formats.clean import read_clean
from fxpod.tables.formats.decoding import Line, text_lines
from fxpod.tables.formats.delimited import find_separator, split_rows
from fxpod.tables.grid import gather
from fxpod.tables.header import find_layout
from fxpod.tables.limits import HEAD_LINES
from fxpod.tables.logs.channels import Wanted
from fxpod.tables.logs.records import Account, Records, describe, read_records
from fxpod.tables.logs.varying import Log, check_start, require_increasing, timed_channels
from fxpod.tables.reader import naming, wanted_names
from fxpod.tables.table import TableError
from fxpod.tables.times.clock import Clock

_INPUT = Path("standard input")
_MANY_LINES = 20
_ROW = re.compile(r'[\s"]*(?:[-+.]?\d|[A-Za-z]{3,9},? \d)')


def follow_log(
    blocks: Iterable[bytes], wanted: Wanted, log: LogOptions, complain: Callable[[str], None]
) -> Iterator[Log]:
    """The rows in each block of whole lines. A bad row is left out, with a complaint."""
    head: list[Line] = []
    reader, failure, count = None, InputError(f"{_INPUT}: there are no rows"), 0
    for block in blocks:
        first, count = count + 1, count + block.count(b"\n")
        while reader is None and block:
            line, _, block = block.partition(b"\n")
            with naming(_INPUT):
                head += text_lines(line, first)
            first += 1
            if not head or not _ROW.match(head[-1][1]):
                if len(head) > HEAD_LINES:
                    raise failure
                continue
            try:
                with naming(_INPUT):
                    reader = _Reader(head, wanted, log)
            except InputError as error:
                # A title may begin like a row, so only the second failure is final.
                if len(head) > 1 and _ROW.match(head[-2][1]):
                    raise
                failure = error
            else:
                yield reader.first
        if reader is not None and block:
            yield from reader.read(block, first, complain)
    if reader is None:
        raise failure


def _with_date_order(clock: Clock, log: LogOptions) -> LogOptions:
    """The order of day and month cannot wait for later rows to show it."""
    date = re.match(r"(\d\d?)[-/.](\d\d?)(?:[-/]|\.\d\d\b)", clock.text(0))
    if log.dates or not date or clock.kind != "typed":
        return log
    if max(map(int, date.groups())) <= 12:
        raise TableError(f"'{clock.text(0)}' is ambiguous; give --dates day-first or month-first")
    return replace(log, dates="day-first" if int(date[1]) > 12 else "month-first")


class _Reader:
    """Keeps what the header and the first row showed. Each block is read below the last row."""

    def __init__(self, head: list[Line], wanted: Wanted, log: LogOptions) -> None:
        self._wanted, self._separator = wanted, find_separator(head)
        self._head = list(split_rows(head, self._separator))
        names = wanted_names(log.table, [*wanted.names, *log.columns.values()])
        self._layout = find_layout(self._head, names)
        grid = gather(self._head, self._layout, self._head[self._layout.start :], True)
        self._channels = timed_channels(grid, wanted, log, needs_sensors=True)
        assert self._channels.clock is not None
        if self._channels.roles or not self._channels.clock.columns[0].number:
            raise TableError("a live log needs a column of times, and a column for each sensor")
        account, log = Account(), _with_date_order(self._channels.clock, log)
        records = read_records(_INPUT, grid, self._channels, wanted, log, account)
        check_start(records, log)
        describe(records, wanted, log, account)
        if absent := [
            n for n in wanted.sensors if n not in (*self._channels.sensors, *log.columns)
        ]:
            account.doubts.append(f"no column for {printable(', '.join(absent))}; see --column")
        assert records.times is not None
        self._last_line, self._last_time = head[-1], records.times.values[-1]
        has_date = not re.match(r"\d+:", self._channels.clock.text(0))
        # Later times are counted from the row before, which carries a clock past midnight.
        # In a time zone they need a fixed origin, as the row before may be in the repeated hour.
        self._is_zoned = bool(log.time_zone) and records.times.are_stamps and has_date
        self._log = replace(log, start=self._channels.clock.text(-1) if self._is_zoned else "first")
        again = read_records(_INPUT, grid, self._channels, wanted, self._log, Account()).times
        self._origin = self._last_time - (again.values[-1] if again else 0)
        self._held = dict.fromkeys(records.inputs, np.nan)
        self.first = self._as_log(records.times.values, records, slice(None), account)

    def read(self, block: bytes, first: int, complain: Callable[[str], None]) -> Iterator[Log]:
        try:
            with naming(_INPUT):
                rows = self._read(block, first)
        except InputError as error:
            lines = block.splitlines(keepends=True)
            if len(lines) == 1:
                complain(f"{error}. The row is left out")
                return
            half = len(lines) // 2
            yield from self.read(b"".join(lines[:half]), first, complain)
            yield from self.read(b"".join(lines[half:]), first + half, complain)
        else:
            yield rows

    def _read(self, block: bytes, first: int) -> Log:
        raw, count = self._last_line[1].encode() + b"\n" + block, block.count(b"\n") + 1
        grid, options = None, self._log.table
        if count > _MANY_LINES:
            start = list(split_rows([(1, self._last_line[1])], self._separator))
            layout = replace(self._layout, start=0, header=0)
            grid = read_clean(raw, count, start, layout, self._separator, options)
        if grid is None:
            rows = split_rows([self._last_line, *text_lines(block, first)], self._separator)
            grid = gather(self._head, self._layout, rows, True)
        else:
            grid = replace(grid, lines=np.append(self._last_line[0], grid.lines[:-1] + first - 1))
        log, account = self._log, Account()
        channels = self._channels.within(grid)
        records = read_records(_INPUT, grid, channels, self._wanted, log, account)
        require_increasing(records, np.arange(len(records.values)), log)
        assert records.times is not None
        times = records.times.values
        times = times + (self._origin if self._is_zoned else 0)
        is_shifted = times <= self._last_time if self._is_zoned else True
        times = (times + is_shifted * (self._last_time - times[0])).round(9)
        rows_read = self._as_log(times, records, slice(1, None), account)
        if (line := int(records.grid.lines[-1])) >= first:
            self._last_line = next(text_lines(block.splitlines()[line - first], line))
            self._last_time = times[-1]
        return rows_read

    def _as_log(self, times: np.ndarray, records: Records, rows: slice, account: Account) -> Log:
        """An input that is missing keeps its last value."""
        readings = np.full((len(times), len(self._wanted.sensors)), np.nan)
        readings[:, records.sensors[0]] = records.values
        known: dict[str, np.ndarray | float] = {}
        for name, values in records.inputs.items():
            values = np.append(self._held[name], values)
            values = values[np.maximum.accumulate(np.arange(len(values)) * ~np.isnan(values))][1:]
            if np.isnan(values[0]):
                raise TableError(f"{printable(name)} has no value yet", int(records.grid.lines[0]))
            known[name], self._held[name] = values[rows], values[-1]
        known |= {name: x for name, x in self._log.known.items() if x is not None}
        return Log(times[rows], readings[rows], None, known, account)
