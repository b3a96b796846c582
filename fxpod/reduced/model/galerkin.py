"""The equation projected on a POD model's own modes: C z' + K z = F w, and readings = H z."""

from dataclasses import dataclass
from typing import ClassVar

from fxpod.arrays import Array


@dataclass(frozen=True, eq=False)
class Galerkin:
    """C, K, F and H, which has one row per reading."""

    SHAPES: ClassVar = {"capacity": "rr", "stiffness": "rr", "loads": "rr", "sensors": "nr"}

    capacity: Array
    stiffness: Array
    loads: Array
    sensors: Array
