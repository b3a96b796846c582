"""The three kinds of boundary condition.

`where` is "all", a boundary's name or tag, an expression in x, y and z, or a callable of x.
With "outer:" before it, a name or tag loses its facets inside the domain.
Where two conditions overlap, the later one wins. What none names is insulated.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Dirichlet:
    """u = value."""

    where: Any
    value: Any = 0.0


@dataclass(frozen=True)
class Neumann:
    """a ∂u/∂n = flux, so a positive flux flows inward."""

    where: Any
    flux: Any = 0.0


@dataclass(frozen=True)
class Robin:
    """a ∂u/∂n = transfer · (ambient − u)."""

    where: Any
    transfer: Any
    ambient: Any = 0.0


Condition = Dirichlet | Neumann | Robin
