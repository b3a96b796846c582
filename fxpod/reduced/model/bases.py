"""What each basis can do. A new one is a row here and a module in `offline/bases/`."""

from dataclasses import dataclass
from typing import Any

from fxpod.errors import InputError, unknown


@dataclass(frozen=True)
class BasisKind:
    """The traits of a basis.

    Attributes:
        nodal_fields: It holds the readings of any nodal field, not only of its own modes.
        holds_sources: Its last modes are the user's sources themselves.
        tol: The default share of the spectrum that truncation may leave out.
        advice: What to try where the model does not explain the readings.
    """

    name: str
    needs_sources: bool = True
    nodal_fields: bool = False
    holds_sources: bool = False
    penalty: str = "l2"
    tol: float | None = None
    advice: str = "Try a smaller λ, more modes or a finer mesh"

    @property
    def named_strengths(self) -> bool:
        """Each weight is a source's strength. So nothing is truncated, and λ is 0 by default."""
        return self.holds_sources and not self.nodal_fields

    @property
    def mixes_priors(self) -> bool:
        """The readings weigh the sources against general modes."""
        return self.holds_sources and self.nodal_fields

    @property
    def from_snapshots(self) -> bool:
        """The modes are states, which only resemble the sources."""
        return not self.holds_sources and not self.nodal_fields


_KINDS = (
    BasisKind(
        "pod",
        tol=1e-4,
        advice="The source may be outside the training family: try basis 'hybrid' or 'adjoint'",
    ),
    BasisKind("adjoint", needs_sources=False, nodal_fields=True, penalty="h1"),
    BasisKind(
        "sources",
        holds_sources=True,
        advice="A source may be missing from the list: look for it with basis 'hybrid'",
    ),
    BasisKind("hybrid", nodal_fields=True, holds_sources=True, penalty="h1"),
)
BASES = {kind.name: kind for kind in _KINDS}
# Every nodal value is a mode: the answer of `invert_fem`, which is no model.
FULL_ORDER = BasisKind("fem", nodal_fields=True)


def chosen_basis(name: Any, has_sources: bool, needs_loads: bool = False) -> BasisKind:
    """The basis that a user names, or else the default.

    Args:
        needs_loads: Whether the model must hold the sources themselves, and not their snapshots.
    """
    if name is None:
        name = "adjoint" if not has_sources else "sources" if needs_loads else "pod"
    if not isinstance(name, str) or name not in BASES:
        raise InputError(unknown("basis", name, BASES))
    if BASES[name].needs_sources and not has_sources:
        raise InputError(f"basis '{name}' needs sources; without any, use basis 'adjoint'")
    return BASES[name]
