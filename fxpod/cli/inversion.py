"""What `solve` and `invert` share: their flags, and the way from a table to the output."""

import argparse
from dataclasses import fields, replace
from pathlib import Path

from fxpod.cli import terminal
from fxpod.errors import InputError
from fxpod.reduced.inverter import Inverter
from fxpod.reduced.model_data import ModelData
from fxpod.reduced.options import RULES, Request
from fxpod.reports import exports, summary
from fxpod.storage.writing import require_not_input, require_writable
from fxpod.tables import TableOptions
from fxpod.tables.matching.rows import Matched

_COLUMNS = {
    "value": "the readings",
    "x": "x",
    "y": "y",
    "z": "z",
    "t": "the times",
    "sigma": "each reading's noise",
    "id": "the sensors' names",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o", "--output", required=True, type=Path, metavar="DIR", help="the folder for the results"
    )
    add("--lam", type=_lam, default="auto", metavar="L", help=f"a number, or: {', '.join(RULES)}")
    add("--noise", type=float, metavar="S", help="the readings' standard deviation, if known")
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="limits on f, or on the strengths; inf for none",
    )
    add("--sharp", action="store_true", help="keep edges, by a total-variation penalty")
    add(
        "--no-check",
        action="store_true",
        help="do not judge whether the model explains the readings",
    )
    add("--json", action="store_true", help="print summary.json instead of the report")

    add = parser.add_argument_group(
        "the table of readings", "A column is a name, a number from 1, or 'none' to ignore one."
    ).add_argument
    for name, content in _COLUMNS.items():
        add(f"--{name}", metavar="COLUMN", help=f"the column of {content}")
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
    add("--sheet", metavar="NAME", help="the sheet of an .xlsx file")


def _lam(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def table_options(options: argparse.Namespace, base: TableOptions) -> TableOptions:
    given = {field.name: getattr(options, field.name) for field in fields(TableOptions)}
    given["extent"] = options.extent and tuple(options.extent)
    return replace(base, **{name: value for name, value in given.items() if value is not None})


def check_outputs(folder: Path, inputs: list[Path], *others: str) -> None:
    outputs = [folder / name for name in (*exports.NAMES, *others)]
    require_not_input(outputs, inputs)
    for path in outputs:
        require_writable(path)


def request_for(options: argparse.Namespace, readings: Matched) -> Request:
    if options.noise is not None and readings.sigma is not None:
        raise InputError("the table has a sigma column, and --noise is given too; drop one")
    return Request(
        lam=options.lam,
        noise=options.noise if readings.sigma is None else readings.sigma,
        bounds=options.bounds,
        check=not options.no_check,
        sharp=options.sharp,
        repeats=readings.counts if readings.sigma is None and readings.counts.max() > 1 else None,
    )


def invert_and_report(data: ModelData, readings: Matched, options: argparse.Namespace) -> None:
    estimate = Inverter(data).invert(readings.values, request_for(options, readings))
    exports.save(estimate, options.output)
    if options.json:
        terminal.say(summary.as_json(summary.facts(estimate)))
    else:
        terminal.say(
            f"{summary.text(estimate)}\n\nwrote {', '.join(exports.NAMES)} to {options.output}"
        )
    if estimate.posterior and not estimate.posterior.is_quick:
        terminal.complain("fxpod: note: on a mesh this large the files leave out the field's std")
    for doubt in estimate.warnings:
        terminal.complain(f"fxpod: warning: {doubt}")
