"""Build a reduced model from a study file.

This is the finite-element work, done once per geometry. It also runs under mpirun.
"""

import argparse
from pathlib import Path

from fxpod.cli import terminal
from fxpod.storage.writing import require_not_input, require_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="a study file, in TOML")
    parser.add_argument(
        "-o", "--output", required=True, type=Path, metavar="MODEL", help="the model file to write"
    )


def run(options: argparse.Namespace) -> None:
    from fxpod.cli.experiment import Experiment, once, open_study

    study = open_study(options.study)
    once(lambda: require_not_input([options.output], study.inputs))
    once(lambda: require_writable(options.output))
    model = Experiment(study).build(options.output)
    terminal.say(
        f"wrote {options.output}: {model.basis} basis, {model.modes} modes, "
        f"{len(model.sensors)} readings"
    )
