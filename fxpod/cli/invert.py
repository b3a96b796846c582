"""Recover the source from a table of readings, with a model file.

Needs no DOLFINx and no MPI. Rows are matched to the model's sensors by id, or else by position.
"""

import argparse
from pathlib import Path

from fxpod.cli import inversion
from fxpod.storage.model_file import read_model
from fxpod.tables import TableOptions, read_table
from fxpod.tables.matching.rows import match_rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file from 'fxpod build'")
    parser.add_argument("readings", type=Path, metavar="READINGS", help="a table: x, y, value")
    inversion.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    inversion.check_outputs(options.output, [options.model, options.readings])
    data = read_model(options.model, streamed=True)
    layout = data.layout
    columns = inversion.table_options(options, TableOptions())
    table = read_table(options.readings, layout.sensors.shape[1], columns)
    readings = match_rows(table, layout.sensors, layout.times, layout.ids, layout.final_time)
    inversion.invert_and_report(data, readings, options)
