"""Show the facts of a model file, or of this installation.

A model file is read to its end, so this also finds any damage in it.
"""

import argparse
import platform
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import fxpod
from fxpod.cli import terminal
from fxpod.errors import listing
from fxpod.model import Model
from fxpod.reports import summary
from fxpod.storage.model_file import FORMAT, read_model

_MEANINGS = {
    "length": "of the H¹ penalty",
    "h": "the largest cell's diameter",
    "rho": "the share of the spectrum left out",
    "e_pod": "the error term of the paper's theorem",
    "d_max": "the farthest that any point is from a sensor",
    "d_min": "the closest that two sensors are",
    "d_ratio": "d_max / d_min",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, nargs="?", metavar="MODEL", help="a model file")
    parser.add_argument("--json", action="store_true", help="print the facts as JSON")


def run(options: argparse.Namespace) -> None:
    facts = _installation() if options.model is None else _model(options.model)
    if options.json:
        terminal.say(summary.as_json(facts))
        return
    for name, value in facts.items():
        if value is None or value == [] or (name == "length" and not value):
            continue
        shown = f"{value:.4g}" if isinstance(value, float) else value
        shown = listing(shown) if isinstance(shown, list) else shown
        terminal.say(f"{name:12}{shown!s:12}{_MEANINGS.get(name, '')}".rstrip())


def _model(path: Path) -> dict[str, Any]:
    data = read_model(path, streamed=True)
    nodal = data.layout.nodal
    for key in nodal.arrays.keys() - {"modes"}:
        nodal.arrays[key]
    for _ in nodal.mode_rows():
        pass
    return Model(data).info()


def _installation() -> dict[str, Any]:
    facts = {"fxpod": fxpod.__version__, "format": FORMAT, "python": platform.python_version()}
    facts |= {name: import_module(name).__version__ for name in ("numpy", "scipy", "matplotlib")}
    try:
        from mpi4py import MPI

        import dolfinx
        import slepc4py
        from petsc4py import PETSc
    except ImportError as error:
        return facts | {"dolfinx": f"not usable ({error}); models can be inverted but not built"}
    facts["dolfinx"] = dolfinx.__version__
    facts["petsc"] = ".".join(map(str, PETSc.Sys.getVersion())) + f", {PETSc.ScalarType.__name__}"
    facts["slepc"] = slepc4py.__version__
    facts["mpi"] = "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1])
    facts["ranks"] = MPI.COMM_WORLD.size
    try:
        return facts | {"gmsh": metadata.version("gmsh")}
    except metadata.PackageNotFoundError:
        return facts | {"gmsh": "no version found"}
