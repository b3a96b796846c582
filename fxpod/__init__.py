"""Find an unknown source from noisy point sensors.

The names in `__all__` are the whole public interface. Each loads on first use, so importing
fxpod starts neither MPI nor DOLFINx.
"""

import typing as _typing
from importlib import import_module as _import_module

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from fxpod import sources
    from fxpod.errors import InputError, InversionWarning
    from fxpod.forward.full_order import invert_fem
    from fxpod.forward.norms import ErrorNorms
    from fxpod.forward.problem import Problem
    from fxpod.history import History
    from fxpod.location import Location
    from fxpod.measured import read_field
    from fxpod.meshes import read_mesh
    from fxpod.model import Model, load
    from fxpod.offline.build import build
    from fxpod.offline.snapshots.functions import pod
    from fxpod.plan import Plan
    from fxpod.reduced.statistics.noise import Noise
    from fxpod.result import Result, Results
    from fxpod.study.conditions import Dirichlet, Neumann, Robin
    from fxpod.study.contact import Contact
    from fxpod.study.symbols import Law, Parameter, Signal

__all__ = [
    "Contact",
    "Dirichlet",
    "ErrorNorms",
    "History",
    "InputError",
    "InversionWarning",
    "Law",
    "Location",
    "Model",
    "Neumann",
    "Noise",
    "Parameter",
    "Plan",
    "Problem",
    "Result",
    "Results",
    "Robin",
    "Signal",
    "build",
    "invert_fem",
    "load",
    "pod",
    "read_field",
    "read_mesh",
    "sources",
]

_HOMES = {
    "Contact": "study.contact",
    "Dirichlet": "study.conditions",
    "ErrorNorms": "forward.norms",
    "InputError": "errors",
    "InversionWarning": "errors",
    "Model": "model",
    "Neumann": "study.conditions",
    "Problem": "forward.problem",
    "Result": "result",
    "Results": "result",
    "Robin": "study.conditions",
    "Law": "study.symbols",
    "Parameter": "study.symbols",
    "Signal": "study.symbols",
    "History": "history",
    "Location": "location",
    "Plan": "plan",
    "Noise": "reduced.statistics.noise",
    "read_field": "measured",
    "build": "offline.build",
    "invert_fem": "forward.full_order",
    "load": "model",
    "pod": "offline.snapshots.functions",
    "read_mesh": "meshes",
}


def __getattr__(name: str) -> object:
    if name == "sources":
        return _import_module("fxpod.sources")
    if name not in _HOMES:
        raise AttributeError(f"module 'fxpod' has no attribute '{name}'")
    from fxpod.errors import needing_fenicsx

    with needing_fenicsx(f"fxpod.{name}"):
        globals()[name] = getattr(_import_module(f"fxpod.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
