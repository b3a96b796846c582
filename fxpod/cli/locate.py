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
from fxpod.reports import location, pipeline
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
    add("--sign", type=int, choices=(1, -1), help="1 for sources only, -1 for sinks only")
    add("--json", action="store_true", help="print summary.json instead of the report")
    inversion.add_uncertainties(parser)
    readings.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    outputs = [options.output / name for name in location.NAMES]
    require_not_input(outputs, [options.model, options.readings])
    model = inversion.with_fixed(Model(read_model(options.model, streamed=True)), options)
    data = data_of(model)
    point_weights(data, "locate")  # A model of the wrong kind is the first fault to name.
    log = readings.log_options(options)
    read = readings.read_constant(options.readings, data.layout, log)
    request = inversion.described(read, log, options)
    readings.tell(options.readings, read.account, to_error=True)
    found = locate(Inverter(data), read.matched.values, options.count, options.sign, request)
    facts = location.facts(found)
    location.save(found, options.output)
    written = f"wrote {', '.join(location.NAMES)} to {options.output}"
    terminal.say(
        pipeline.as_json(facts) if options.json else f"{location.text(found)}\n\n{written}"
    )
    for warning in facts["warnings"]:
        terminal.complain(f"fxpod: warning: {warning}")
