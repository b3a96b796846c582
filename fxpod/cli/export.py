"""Write a varying model as A, B, C, D and x0, for MATLAB, Simulink or NumPy.

Needs no DOLFINx and no MPI.
"""

import argparse
from pathlib import Path

from fxpod.cli import inversion, terminal
from fxpod.errors import listing
from fxpod.model import load
from fxpod.storage.writing import require_not_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a file from 'fxpod build'")
    add("-o", "--output", required=True, type=Path, metavar="FILE", help="a .mat or .npz file")
    add("--dt", type=float, metavar="DT", help="the step of a discrete system")
    inversion.add_fix(parser)


def run(options: argparse.Namespace) -> None:
    require_not_input([options.output], [options.model])
    system = inversion.with_fixed(load(options.model), options).state_space(options.dt)
    system.save(options.output)
    terminal.say(
        f"states    {len(system.A)}\ninputs    {listing(system.inputs)}\n"
        f"outputs   {listing(system.outputs)}\n\nwrote {options.output}"
    )
