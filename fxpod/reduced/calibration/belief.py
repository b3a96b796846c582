"""What is known of the parameters."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fxpod.arrays import Array


@dataclass(frozen=True, eq=False)
class Belief:
    """The ranges' prior, and what experiments have added. All is in shares of the ranges.

    Attributes:
        shares: The likeliest values.
        information: The inverse of the covariance that the experiments alone would leave.
    """

    SHAPES: ClassVar = {"shares": "p", "information": "pp"}

    shares: Array
    information: Array

    @classmethod
    def prior(cls, count: int) -> "Belief":
        return cls(np.full(count, 0.5), np.zeros((count, count)))
