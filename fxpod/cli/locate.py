"""Find point sources in a table of readings, with an 'adjoint' or 'hybrid' model file.

Needs no DOLFINx and no MPI.
"""

import argparse
from pathlib import Path

from fxpod.cli import inversion, readings, terminal
from fxpod.model import Model, data_of
from fxpod.reduced.location.locate import locate
from fxpod.reduced.model.point_responses import point_weights
from fxpod.reduced.static.inverter import Inverter
from fxpod.reports import location, summary
from fxpod.storage.model_file import read_model
from fxpod.storage.writing import require_not_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a file from 'fxpod build'")
    add("readings", type=Path, metavar="READINGS", help="a table: x, y, value")
    add(
        "-o", "--output", required=True, type=Path, metavar="DIR", help="the folder for the results"
    )
    add("--count", type=int, metavar="K", help="the number of sources, if known; at most 5")
    add("--noise", type=float, metavar="S", help="the readings' standard deviation, if known")
    add("--sign", type=int, choices=(1, -1), help="1 for sources only, -1 for sinks only")
    add("--json", action="store_true", help="print summary.json instead of the report")
    inversion.add_fix(parser)
    readings.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    outputs = [options.output / name for name in location.NAMES]
    require_not_input(outputs, [options.model, options.readings])
    model = inversion.with_fixed(Model(read_model(options.model, streamed=True)), options)
    data = data_of(model)
    point_weights(data, "locate")  # A model of the wrong kind is the first fault to name.
    table = readings.for_constant(options.readings, data.layout, options)
    noise = readings.noise_of(table.sigma, options)
    repeats = table.counts if table.sigma is None and table.counts.max() > 1 else None
    found = locate(Inverter(data), table.values, options.count, noise, options.sign, repeats)
    location.save(found, options.output)
    written = f"wrote {', '.join(location.NAMES)} to {options.output}"
    terminal.say(
        summary.as_json(location.facts(found))
        if options.json
        else f"{location.text(found)}\n\n{written}"
    )
    for doubt in found.warnings:
        terminal.complain(f"fxpod: warning: {doubt}")
