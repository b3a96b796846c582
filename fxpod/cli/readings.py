"""The flags that say how to read a table or a log, and the way from the file to arrays."""

import argparse
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from fxpod.cli import terminal
from fxpod.errors import InputError, printable
from fxpod.reduced.model.data import Layout, ModelData
from fxpod.study.log import DATE_ORDERS, TIME_KEYS, LogOptions
from fxpod.tables import TableOptions
from fxpod.tables.logs.channels import Wanted
from fxpod.tables.logs.constant import Readings, Schedule, read_readings
from fxpod.tables.logs.records import Account

_COLUMNS = {
    "value": "the readings",
    "x": "x",
    "y": "y",
    "z": "z",
    "t": "the times",
    "sigma": "each reading's noise",
    "id": "the sensors' names",
}


def add_arguments(
    parser: argparse.ArgumentParser, *, only_logs: bool = False, with_model: bool = True
) -> None:
    add = parser.add_argument_group(
        "the table or log", "A column is a name, a number from 1, or 'none' to ignore one."
    ).add_argument
    for name in ("t",) if only_logs else _COLUMNS:
        add(f"--{name}", metavar="COLUMN", help=f"the column of {_COLUMNS[name]}")
    if not only_logs:
        add(
            "--extent",
            type=float,
            nargs=4,
            metavar=("XMIN", "XMAX", "YMIN", "YMAX"),
            help="the file is an image, a plain matrix, with these edges",
        )
        add("--origin", choices=("upper", "lower"), help="where the image's first row is")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1252")
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or a binary file's group")
    add("--separator", metavar="MARK", help="comma, semicolon, tab, bar, space, or a character")
    add("--header", metavar="LINE", help="the line of the columns' names, or 'none'")
    add("--first-line", metavar="LINE", help="the first line of data")
    add("--last-line", metavar="LINE", help="the last line of data")
    add("--names", metavar="A,B,…", help="the columns' names, in place of the file's own")
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--missing", **many, metavar="CELL", help="a code for a missing reading, such as -9999")
    if with_model:
        _add_model_arguments(add, many)
    else:
        parser.set_defaults(column=[], known=[], hold=[])
    add("--time-unit", metavar="UNIT", help="the model's unit of time: s, min, h, d, …")
    add("--start", metavar="TIME", help="the stamp or number at which t = 0, or 'first'")
    add("--dates", choices=DATE_ORDERS, help="how to read ambiguous dates, or dates as numbers")
    add("--time-zone", metavar="ZONE", help="where the stamps were taken, such as Europe/Berlin")
    add("--time-format", metavar="FORMAT", help="such as '%%d.%%m.%%Y %%H:%%M', or 'number'")


def _add_model_arguments(add: Callable[..., Any], many: dict[str, Any]) -> None:
    add(
        "--column",
        **many,
        metavar="NAME=COLUMN",
        help="the column of a sensor, signal or source, where the names differ",
    )
    add(
        "--known",
        **many,
        metavar="NAME[=NUMBER]",
        help="a source that is known, from its column or as a number; or a constant signal",
    )
    add("--hold", **many, metavar="NAME", help="a known input that keeps its value until the next")


def log_options(options: argparse.Namespace, base: LogOptions | None = None) -> LogOptions:
    """A study's options, with the flags on top."""
    base = base or LogOptions()
    table = {field.name: getattr(options, field.name, None) for field in fields(TableOptions)}
    table["extent"] = table["extent"] and tuple(table["extent"])
    columns = {name: column for name, _, column in (x.partition("=") for x in options.column)}
    if "" in columns.values():
        raise InputError("--column takes NAME=COLUMN, as in --column air=T_amb")
    return replace(
        base,
        columns={**base.columns, **columns},
        known={**base.known, **numbers_by_name("--known", options.known)},
        hold=(*base.hold, *options.hold),
        limits=hasattr(options, "limit"),
        missing=(*base.missing, *options.missing),
        table=replace(base.table, **_given(table)),
        **_given({name: getattr(options, name) for name in TIME_KEYS}),
    )


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def numbers_by_name(flag: str, entries: list[str]) -> dict[str, Any]:
    """Entries NAME=NUMBER. A bare NAME has None."""
    numbers = {}
    for name, has_number, text in (entry.partition("=") for entry in entries):
        try:
            numbers[name] = float(text) if has_number else None
        except ValueError:
            raise InputError(
                f"{flag} {printable(name)}: '{printable(text)}' is no number"
            ) from None
    return numbers


def wanted_by(data: ModelData) -> Wanted:
    """What a varying model looks for in a log."""
    signals = data.equation.signals if data.equation else []
    return Wanted(data.layout.sensors, data.layout.ids, signals, data.reduction.names)


def read_constant(path: Path, layout: Layout, log: LogOptions) -> Readings:
    schedule = Schedule(layout.sensors, layout.times, layout.ids, layout.final_time)
    return read_readings(path, schedule, replace(log, known={}, hold=()))


def tell(path: Path, account: Account, to_error: bool) -> None:
    """Say how a file was read. Standard output may be kept for JSON."""
    shown = printable(path, 400)
    if account.notes and to_error:
        terminal.complain(f"fxpod: note: {shown}: {'; '.join(account.notes)}")
    elif account.notes:
        terminal.say("\n  ".join([f"read {shown}", *account.notes]) + "\n")
    for warning in account.warnings:
        terminal.warn(f"{shown}: {warning}")
