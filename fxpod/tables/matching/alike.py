"""Matching without a search: the model's numbers, rounded like the table's, are the table's."""

import numpy as np

from fxpod.tables.matching.rounding import rounding
from fxpod.tables.matching.tolerance import SHARED_FORMAT_SHARE
from fxpod.tables.table import Table

_FEWEST_ROWS = 5000  # a search among fewer takes no time
_SAMPLE = 1000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def alike(table: Table, sensors: np.ndarray, times: np.ndarray | None) -> np.ndarray | None:
    """The table's row for each of the model's, or -1; None unless they pair off one to one."""
    if table.positions is None or len(table.positions) < _FEWEST_ROWS:
        return None
    groups = [(table.positions, table.position_digits, sensors)]
    if times is not None:
        if table.times is None:
            return None
        groups.append((table.times[:, None], table.time_digits, np.asarray(times, float)[:, None]))
    pairs = []
    for typed, digits, exact in groups:
        if (pair := _rounded_alike(typed, digits, exact)) is None:
            return None
        pairs.append(pair)
    theirs, ours = ([column for x in side for column in x.T] for side in zip(*pairs, strict=True))
    rows = _pair_off(theirs, ours)
    if rows is None:
        return None
    found = slice(None) if len(theirs[0]) == len(rows) else rows >= 0
    same = (np.array_equal(a[rows[found]], b[found]) for a, b in zip(theirs, ours, strict=True))
    return rows if all(same) else None


def _rounded_alike(
    typed: np.ndarray, digits: np.ndarray | None, exact: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The table's numbers, and the model's as they would be read back from its format."""
    every = slice(None, None, len(typed) // _SAMPLE)
    sample = typed[every]
    steps = 2 * rounding(sample, None if digits is None else digits[every])[0]
    if (steps <= 2e-14 * np.abs(sample))[sample != 0].any() or not steps.any():
        return typed + 0.0, exact + 0.0  # adding 0 turns -0 into 0
    if steps.max() > 2 * SHARED_FORMAT_SHARE * max(map(np.ptp, exact.T)):
        return None
    if steps.max() < 2 * steps.min():
        decimals = round(-np.log10(steps.min()))
        return typed + 0.0, exact.round(decimals) + 0.0
    largest = np.abs(sample).argmax()
    count = _leading(sample.flat[largest]) - round(np.log10(steps.flat[largest]))
    powers = 10.0 ** np.arange(23)  # these are exact, so the quotient is the number as read
    scales = powers.take((count - _leading(exact)).astype(int), mode="clip")
    return typed + 0.0, np.rint(exact * scales) / scales + 0.0


def _leading(numbers: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(np.maximum(np.abs(numbers), 1e-280)) + 1e-14)


def _pair_off(theirs: list[np.ndarray], ours: list[np.ndarray]) -> np.ndarray | None:
    """Pair the rows by a hash, which the caller confirms."""
    (their_keys, their_order), (our_keys, our_order) = _sorted_hashes(theirs), _sorted_hashes(ours)
    if (their_keys[1:] == their_keys[:-1]).any() or (our_keys[1:] == our_keys[:-1]).any():
        return None
    if len(their_keys) != len(our_keys):
        at = np.minimum(np.searchsorted(our_keys, their_keys), len(our_keys) - 1)
        our_keys, targets = our_keys[at], our_order[at]
    else:
        targets = our_order
    if not np.array_equal(their_keys, our_keys):
        return None
    rows = np.full(len(our_order), -1)
    rows[targets] = their_order
    return rows


def _sorted_hashes(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys += column.view(np.uint64)
        keys ^= keys >> np.uint64(32)
        keys *= _MIXER
    order = np.argsort(keys)
    return keys[order], order
