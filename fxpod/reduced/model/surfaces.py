"""The parts of the boundary on which sources act."""

from dataclasses import dataclass
from typing import ClassVar

from fxpod.arrays import Array


@dataclass(frozen=True, eq=False)
class Surfaces:
    """For each source, its area, which is 0 unless it is a flux, and the mean of V over that."""

    SHAPES: ClassVar = {"areas": "r", "means": "rQ"}

    areas: Array
    means: Array
