"""Make the readings that a known source would give at a study's sensors.

It also runs under mpirun. For a fair test, invert them with a coarser mesh than made them.
"""

import argparse
import math
from pathlib import Path

import numpy as np

from fxpod.cli import terminal
from fxpod.errors import InputError
from fxpod.reports.exports import sensor_columns, write_csv
from fxpod.storage.writing import require_not_input, require_writable
from fxpod.study.expressions import Expression
from fxpod.study.file import within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", type=Path, metavar="STUDY", help="a study file, in TOML")
    add(
        "--source",
        required=True,
        metavar="EXPR",
        help="an expression in x, y and z, or the name of one of the study's sources",
    )
    add(
        "-o", "--output", required=True, type=Path, metavar="READINGS", help="the CSV file to write"
    )
    add(
        "--noise",
        type=float,
        default=0.0,
        metavar="S",
        help="the standard deviation of Gaussian noise to add (default 0)",
    )
    add("--seed", type=int, default=0, metavar="K", help="the seed of the noise (default 0)")


def run(options: argparse.Namespace) -> None:
    from fxpod.cli.experiment import Experiment, once, open_study

    if not 0 <= options.noise < math.inf or options.seed < 0:
        raise InputError("--noise and --seed must be finite and not negative")
    study = open_study(options.study)
    once(lambda: require_not_input([options.output], study.inputs))
    once(lambda: require_writable(options.output))
    experiment = Experiment(study)
    source = experiment.sources.get(options.source)
    if source is None:
        with within("--source"):
            source = Expression(options.source)
    values = experiment.observe(source, "--source")
    values += options.noise * np.random.default_rng(options.seed).standard_normal(len(values))
    columns = sensor_columns(experiment.sensors, experiment.times, experiment.ids)
    once(lambda: write_csv(options.output, columns | {"value": values}))
    terminal.say(f"wrote {options.output}: {len(values)} readings")
