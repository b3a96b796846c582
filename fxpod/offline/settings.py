"""The choices of a build, checked and with their defaults filled in."""

from dataclasses import dataclass
from typing import Any

from fxpod.arrays import count, is_number
from fxpod.errors import InputError, printable
from fxpod.forward.penalty import Penalty
from fxpod.forward.system import System
from fxpod.reduced.bases import BasisKind


@dataclass(frozen=True)
class Settings:
    kind: BasisKind
    tol: float | None
    modes: int | None
    penalty: Penalty
    quotients: bool


def checked_settings(
    system: System,
    kind: BasisKind,
    tol: Any,
    modes: Any,
    penalty: Any,
    length: Any,
    quotients: Any,
) -> Settings:
    if tol is not None and not (is_number(tol) and 0 <= tol < 1):
        raise InputError(f"tol must be at least 0 and below 1, not {printable(repr(tol))}")
    if kind.named_strengths and (tol is not None or modes is not None):
        raise InputError(
            f"basis '{kind.name}' keeps every source, so it takes neither tol nor modes"
        )
    if not isinstance(quotients, bool):
        raise InputError(f"difference_quotients is true or false, not {printable(repr(quotients))}")
    if tol is None and modes is None:
        tol = kind.tol
    if penalty is None:
        penalty = kind.penalty if length is None else "h1"
    modes = None if modes is None else count(modes, "modes")
    return Settings(kind, tol, modes, Penalty.checked(system, penalty, length), quotients)
