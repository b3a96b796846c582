"""A small sample of the velocity, for the pictures."""

from dataclasses import dataclass
from typing import ClassVar

from fxpod.arrays import Array


@dataclass(frozen=True, eq=False)
class Flow:
    """Evenly spread positions, and the velocity there at the middle of the parameters' ranges."""

    SHAPES: ClassVar = {"positions": "vg", "velocities": "vg"}

    positions: Array
    velocities: Array
