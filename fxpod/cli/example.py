"""Write a starter into a folder: a study, its data, and the truth behind them.

The data are closed forms or finite volumes, with noise, so this needs no DOLFINx.
"""

import argparse
import shlex
from pathlib import Path

from fxpod.cli import terminal
from fxpod.cli.starters import board, constant, leak, logger, quench
from fxpod.errors import InputError, listing
from fxpod.reports.exports import write_csv
from fxpod.storage.writing import atomically

_STARTERS = {"constant": constant, "logger": logger, "leak": leak, "board": board, "quench": quench}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="made if it does not exist")
    kinds = "; ".join(f"{name}: {starter.__doc__}" for name, starter in _STARTERS.items())
    parser.add_argument("--kind", choices=_STARTERS, default="constant", help=kinds)


def run(options: argparse.Namespace) -> None:
    if terminal.launched_rank():
        return
    folder, starter = options.folder, _STARTERS[options.kind]
    texts, tables = {"study.toml": starter.STUDY} | getattr(starter, "FILES", {}), starter.tables()
    names = [*texts, *tables]
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder")
    for name, text in texts.items():
        with atomically(folder / name) as stream:
            stream.write(text.encode())
    for name, columns in tables.items():
        write_csv(folder / name, columns)
    steps = (f"  fxpod {command.format(shlex.quote(str(folder)))}" for command in starter.COMMANDS)
    terminal.say("\n".join([f"wrote {listing(names)} to {folder}", "next:", *steps]))
    if options.kind == "constant":
        terminal.say(
            "for other starters: --kind logger, --kind leak, --kind board or --kind quench"
        )
