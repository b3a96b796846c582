"""What pure noise can reach."""

from typing import Any

# Standard deviations by which a statistic must exceed what pure noise gives.
SIGNIFICANCE = 3.3


def chi_square_limit(freedom: Any) -> Any:
    """Wilson and Hilferty's quantile, for a number or an array. Under 1 it falls linearly to 0."""
    spread = 4 / (9 * (freedom + 1 + abs(freedom - 1)))
    return freedom * (1 - spread + SIGNIFICANCE * spread**0.5) ** 3
