"""Write a starter into a folder: a study, its data, and the truth behind them.

The data are closed forms with noise, so this needs no DOLFINx.
"""

import argparse
import shlex
from pathlib import Path

from fxpod.cli import terminal
from fxpod.cli.starters import constant, leak, logger
from fxpod.errors import InputError, listing
from fxpod.reports.exports import write_csv
from fxpod.storage.writing import atomically

_STARTERS = {"constant": constant, "logger": logger, "leak": leak}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="made if it does not exist")
    kinds = "; ".join(f"{name}: {starter.__doc__}" for name, starter in _STARTERS.items())
    parser.add_argument("--kind", choices=_STARTERS, default="constant", help=kinds)


def run(options: argparse.Namespace) -> None:
    if terminal.launched_rank():
        return
    folder, starter = options.folder, _STARTERS[options.kind]
    tables = starter.tables()
    names = ["study.toml", *tables]
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder")
    with atomically(folder / "study.toml") as stream:
        stream.write(starter.STUDY.encode())
    for name, columns in tables.items():
        write_csv(folder / name, columns)
    steps = (f"  fxpod {command.format(shlex.quote(str(folder)))}" for command in starter.COMMANDS)
    terminal.say("\n".join([f"wrote {listing(names)} to {folder}", "next:", *steps]))
    if options.kind == "constant":
        terminal.say("for other starters: --kind logger, or --kind leak")
