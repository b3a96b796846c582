"""What a build finds out about its model's own errors."""

from dataclasses import dataclass
from typing import ClassVar

from fxpod.arrays import Array


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """Each part is None where the build did not estimate it.

    Attributes:
        training_readings, training_totals: Each training source's exact readings, less the offset,
            and its integral. The nodal array "training" holds the sources themselves.
        blind_share: About how much of the domain the sensors cannot see.
        depths: How far each reading is from the boundary, over the farthest that a source can be.
    """

    SHAPES: ClassVar = {"training_readings": "kn", "training_totals": "k", "depths": "n"}

    training_readings: Array | None = None
    training_totals: Array | None = None
    blind_share: float | None = None
    depths: Array | None = None
