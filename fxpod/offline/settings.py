"""The choices of a build, checked and with their defaults filled in."""

from dataclasses import dataclass
from typing import Any

from fxpod.arrays import count, is_number
from fxpod.errors import InputError, printable, unknown
from fxpod.fem.penalty import Penalty
from fxpod.fem.system import System
from fxpod.reduced.data import BASES, GENERAL_BASES

DEFAULT_TOL = 1e-4


@dataclass(frozen=True)
class Settings:
    basis: str
    tol: float | None
    modes: int | None
    penalty: Penalty
    quotients: bool


def checked_settings(
    system: System,
    has_sources: bool,
    basis: Any,
    tol: Any,
    modes: Any,
    penalty: Any,
    length: Any,
    quotients: Any,
) -> Settings:
    basis = ("pod" if has_sources else "adjoint") if basis is None else basis
    if basis not in BASES:
        raise InputError(unknown("basis", basis, BASES))
    if not has_sources and basis != "adjoint":
        raise InputError(f"basis '{basis}' needs sources; without any, use basis 'adjoint'")
    if tol is not None and not (is_number(tol) and 0 <= tol < 1):
        raise InputError(f"tol must be at least 0 and below 1, not {printable(repr(tol))}")
    if basis == "sources" and (tol is not None or modes is not None):
        raise InputError("basis 'sources' keeps every source, so it takes neither tol nor modes")
    if not isinstance(quotients, bool):
        raise InputError(f"difference_quotients is true or false, not {printable(repr(quotients))}")
    if basis == "pod" and tol is None and modes is None:
        tol = DEFAULT_TOL
    if penalty is None:
        penalty = "h1" if basis in GENERAL_BASES or length is not None else "l2"
    modes = None if modes is None else count(modes, "modes")
    return Settings(basis, tol, modes, Penalty.checked(system, penalty, length), quotients)
