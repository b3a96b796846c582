"""What a factorisation and multigrid cost, fitted to MUMPS and GAMG on squares and cubes.

Times are in seconds of one core, and only their ratios matter. Thin bodies factor more cheaply.
"""

import math
from typing import NamedTuple

_BYTES_PER_ENTRY = 12


class Costs(NamedTuple):
    """For a matrix of `size` rows and so many `entries`, from a mesh of the dimension `dim`."""

    size: int
    entries: float
    dim: int
    symmetric: bool
    ranks: int

    @property
    def factor_bytes(self) -> float:
        return _BYTES_PER_ENTRY * self._factor_entries

    def direct(self, solves: float, at_once: int) -> float:
        """To factor, and then solve in blocks. A block reads the factor only once."""
        n = self.size
        factoring = 3e-6 * n + (0, 1e-8 * n**1.5, 7e-10 * n**2)[self.dim - 1]
        solving = 4e-8 * n + self._factor_entries * (1.2e-10 + 1.5e-9 / at_once)
        both = factoring * (1 if self.symmetric else 2) + solves * solving
        return both / math.sqrt(self.ranks)

    def multigrid(self, iterations: float, at_once: int) -> float:
        """For so many iterations in all, of which `at_once` share each pass over the matrices."""
        alone = 3e-8 * self.size + 4e-9 * self.entries
        return iterations * alone * (0.13 + 0.87 / at_once) / self.ranks

    @property
    def _factor_entries(self) -> float:
        n = self.size
        per_row = (4, 3.6 * math.log2(n + 1), 0.65 * math.log2(n + 1) * n ** (1 / 3))[self.dim - 1]
        return n * per_row * (1 if self.symmetric else 2)
