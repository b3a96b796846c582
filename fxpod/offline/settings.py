"""The choices of a build, checked and with their defaults filled in."""

from dataclasses import dataclass
from typing import Any

from fxpod.arrays import count, flag, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.forward.penalty import Penalty
from fxpod.forward.sources import Source, flux_in
from fxpod.forward.system import System
from fxpod.reduced.model.bases import BasisKind, chosen_basis
from fxpod.study.shapes import BoundaryFlux, BoundaryValue
from fxpod.study.symbols import Parameter, Signal, Symbol, parts_of, symbols_in


@dataclass(frozen=True)
class Settings:
    """A model that is varying, or has parameters or lags, is built from the reduced equation."""

    kind: BasisKind
    tol: float | None
    modes: int | None
    penalty: Penalty
    quotients: bool
    varying: bool
    parameters: list[Parameter]
    signals: list[Signal]
    has_lags: bool = False
    unknown: str = "source"

    @property
    def keeps_equation(self) -> bool:
        return self.varying or bool(self.parameters) or self.has_lags


MOST_PARAMETERS = 10


def checked_symbols(
    system: System, sources: dict[str, Source], varying: Any, lags: list[Any]
) -> tuple[list[Parameter], list[Signal]]:
    flag(varying, "varying")
    in_gains = (each for source in sources.values() for symbols in source.gain for each in symbols)
    symbols: dict[str, Symbol] = symbols_in([*system.equation.symbols.values(), *in_gains, *lags])
    parameters = [each for each in symbols.values() if isinstance(each, Parameter)]
    signals = [each for each in symbols.values() if isinstance(each, Signal)]
    names = [signal.name for signal in signals]
    if signals and not varying:
        raise InputError(
            f"a signal ({listing(names)}) varies in time, so the model must too: "
            "build it with varying=True, or put a number in the signal's place"
        )
    if shared := sources.keys() & names:
        raise InputError(f"a source and a signal are both named {listing(shared)}; rename one")
    if varying and system.steady:
        raise InputError("a steady problem (T = inf) cannot have a varying model; leave out T")
    if lags and system.steady:
        raise InputError("nothing lags in a steady state (T = inf); leave out lag, or T")
    count(len(parameters) or 1, "the number of parameters", MOST_PARAMETERS)
    return parameters, signals


def checked_basis(
    name: Any, sources: dict[str, Source], varying: bool, has_parameters: bool
) -> BasisKind:
    fields = [part.field for source in sources.values() for part in parts_of(source.field)]
    shapes = {type(field) if flux_in(field) is None else BoundaryFlux for field in fields}
    needs_loads = varying or has_parameters or bool(shapes & {BoundaryFlux, BoundaryValue})
    kind = chosen_basis(name, bool(sources), needs_loads)
    if kind.from_snapshots and needs_loads:
        raise InputError(
            f"basis '{kind.name}' takes neither varying=True, parameters, a lag nor sources on the "
            "boundary; use basis 'sources', or 'adjoint' for an unknown field"
        )
    if kind.mixes_priors and (varying or BoundaryValue in shapes):
        raise InputError(
            f"basis '{kind.name}' takes neither varying=True nor a boundary_value; "
            "use basis 'sources', or 'adjoint' for an unknown field"
        )
    return kind


def checked_truncation(
    kind: BasisKind, keeps_equation: bool, tol: Any, modes: Any
) -> tuple[float | None, int | None]:
    if tol is not None and not (is_number(tol) and 0 <= tol < 1):
        raise InputError(f"tol must be at least 0 and below 1, not {printable(repr(tol))}")
    if kind.named_strengths and (modes is not None or (tol is not None and not keeps_equation)):
        raise InputError(
            f"basis '{kind.name}' keeps every source, so it takes neither tol nor modes; "
            "with varying=True or parameters, tol is the error allowed in the readings"
        )
    if tol is None and modes is None:
        tol = kind.tol
    return tol, None if modes is None else count(modes, "modes")
