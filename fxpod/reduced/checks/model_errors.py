"""What a build finds out about its model's own errors."""

from dataclasses import dataclass
from typing import ClassVar

from fxpod.arrays import Array


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """Each part is None where the build did not estimate it.

    Attributes:
        training_readings, training_totals: Each training source's exact readings, less the offset,
            and its integral.
    """

    SHAPES: ClassVar = {"training_readings": "kn", "training_totals": "k"}

    training_readings: Array | None = None
    training_totals: Array | None = None
