"""An imperfect joint between two parts."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Contact:
    """An inner surface, across which the flux is conductance · (the jump of u).

    `where` is a pair of regions, or else as in a boundary condition, but only its facets inside
    the domain count.
    """

    where: Any
    conductance: Any
