"""How far a typed number may lie from the one that it was rounded from."""

import numpy as np

_FULL_PRECISION = 15
_PLAINLY_ROUNDED = 5


def rounding(numbers: np.ndarray, digits: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Half a unit of the last digit: in the format that the numbers share, and of each alone.

    Programs drop trailing zeros, so 0.5 among 0.125 and 0.375 most likely means 0.500. The
    shared format has the most decimals, or the most significant digits, that any number shows.

    Args:
        numbers: Any shape.
        digits: The significant digits typed, at least; None for the fewest that give each number.
    """
    nonzero = numbers != 0
    if not nonzero.any():
        return np.zeros(numbers.shape), np.zeros(numbers.shape)
    size = np.maximum(np.abs(numbers[nonzero]), 1e-280)
    leading = np.floor(np.log10(size) + 1e-14)
    counts = (
        np.full(size.shape, _FULL_PRECISION + 1)
        if digits is None
        else digits[nonzero.reshape(digits.shape)]
    )
    # Seventeen digits may be the printed form of a number that was rounded earlier.
    untyped = counts > _FULL_PRECISION
    fewest = _fewest_digits(size, leading)
    counts = np.where(untyped, fewest, np.maximum(counts, np.minimum(fewest, _FULL_PRECISION - 1)))
    if counts.max() < _PLAINLY_ROUNDED:
        counts = np.where(untyped, np.maximum(counts, leading + 1), counts)  # 60 is not 6e1

    steps = 10.0 ** (leading - counts + 1)
    shared, own = np.full(numbers.shape, steps.min()), np.full(numbers.shape, steps.min())
    shared[nonzero] = np.maximum(steps.min(), 10.0 ** (leading - counts.max() + 1))
    own[nonzero] = steps
    if counts.max() > 8 and size.max() < 1e38 and (size.astype(np.float32) == size).all():
        shared = np.maximum(shared, np.spacing(np.abs(numbers).astype(np.float32)))
    return shared / 2, np.maximum(shared, own) / 2


def _fewest_digits(size: np.ndarray, leading: np.ndarray) -> np.ndarray:
    mantissa = size / 10.0**leading
    counts = np.full(size.shape, _FULL_PRECISION)
    for count in range(_FULL_PRECISION - 2, 0, -1):
        scaled = mantissa * 10.0 ** (count - 1)
        whole = np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled
        if not whole.any():
            break
        counts[whole] = count
    return counts
