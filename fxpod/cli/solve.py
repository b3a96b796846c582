"""Build a model from a study file, then recover the source from the readings.

It also runs under mpirun. The model is kept as DIR/model.npz, for 'fxpod invert'.
"""

import argparse
from pathlib import Path

from fxpod.cli import inversion
from fxpod.errors import InputError
from fxpod.model import data_of
from fxpod.reduced.bases import chosen_basis
from fxpod.reduced.options import check_request
from fxpod.study.file import within
from fxpod.tables import TableOptions, read_table
from fxpod.tables.matching.rows import Matched, match_rows

_MODEL = "model.npz"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="a study file, in TOML")
    parser.add_argument(
        "readings", type=Path, nargs="?", metavar="READINGS", help="by default the sensors' file"
    )
    inversion.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    from fxpod.cli.experiment import Experiment, once, open_study

    study = open_study(options.study)
    sensor_file = study.sensors.get("file")
    path = options.readings or sensor_file
    if path is None:
        raise InputError(f"{study.path} has a grid of sensors and no file, so give READINGS")
    is_sensor_file = sensor_file is not None and path.resolve() == sensor_file.resolve()
    columns = inversion.table_options(options, study.columns if is_sensor_file else TableOptions())
    once(lambda: inversion.check_outputs(options.output, [*study.inputs, path], _MODEL))
    with within(study.path):
        kind = chosen_basis(study.model.get("basis"), bool(study.sources))
    experiment = Experiment(study, columns if is_sensor_file else None)

    def read() -> Matched:
        """Before the build, so that a fault in the table or the flags costs no time."""
        table = read_table(path, experiment.sensors.shape[1], columns)
        readings = match_rows(
            table, experiment.sensors, experiment.times, experiment.ids, experiment.final_time
        )
        check_request(inversion.request_for(options, readings), kind)
        return readings

    readings = once(read)
    data = data_of(experiment.build(options.output / _MODEL))
    once(lambda: inversion.invert_and_report(data, readings, options))
