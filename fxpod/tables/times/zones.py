"""Time zones: how far a wall clock is ahead of UTC."""

import datetime
import re
from collections.abc import Hashable, Sequence

import numpy as np

from fxpod.errors import printable
from fxpod.tables.table import TableError
from fxpod.tables.times.stamps import DAY, StampError

_HOURS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "cst mdt",
    -5: "est cdt",
    -4: "edt",
    0: "z utc gmt wet",
    1: "cet bst west",
    2: "eet cest",
    3: "eest",
    9: "jst",
    10: "aest",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_NAMED = {name: 3600.0 * hours for hours, names in _HOURS.items() for name in names.split()}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?")
_IN_NAME = re.compile(r"\b(?:utc|gmt)(?: ?[-+]\d\d?(?::?\d\d)?)?\b")
_QUARTER = 900  # clocks change on a quarter of an hour


def fixed_offset(zone: str) -> float | None:
    """The seconds ahead of UTC of "+02:00", "GMT-7" or "CEST"."""
    if found := _OFFSET.fullmatch(zone.lower()):
        return float(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return _NAMED.get(zone.lower())


def zone_in(name: str) -> str | None:
    """The zone in a column's name, such as "Date Time, GMT-07:00"."""
    found = _IN_NAME.search(name.lower().replace("_", " "))
    return found[0] if found else None


def offsets(
    wall: np.ndarray, typed: list[str], zone: str | None, sensors: Sequence[Hashable] | None
) -> np.ndarray | None:
    """For each wall-clock time in seconds since 1970, its offset; None if no zone is known.

    A stamp's own zone wins over `zone`.
    """
    own = {name: fixed_offset(name) for name in set(typed)}
    if None not in own.values():
        return np.array([own[name] for name in typed])
    if len(own) > 1 and zone is None:
        row = next(at for at, name in enumerate(typed) if own[name] is None)
        raise StampError(row, "is in no known zone, unlike other rows; give --time-zone")
    if zone is None:
        return None
    # CET names a region's rules too, and users mean those.
    fixed = None if zone.upper() in ("CET", "EET", "WET") else fixed_offset(zone)
    local = _local_offsets(wall, zone, sensors) if fixed is None else np.full(len(wall), fixed)
    return np.array([at if own[n] is None else own[n] for at, n in zip(local, typed, strict=True)])


def _local_offsets(wall: np.ndarray, name: str, sensors: Sequence[Hashable] | None) -> np.ndarray:
    import zoneinfo

    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise TableError(
            f"unknown time zone '{printable(name)}'; --time-zone takes a name such as "
            "Europe/Berlin, or an offset such as +02:00"
        ) from None
    quarters, index = np.unique(wall // _QUARTER * _QUARTER, return_inverse=True)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=zone)
    moments = [epoch + datetime.timedelta(seconds=quarter) for quarter in quarters.tolist()]
    before, after = (
        np.array([moment.replace(fold=fold).utcoffset() for moment in moments], "m8[s]")
        .astype(float)[index]
        for fold in (0, 1)
    )  # fmt: skip
    if (skipped := before < after).any():
        raise StampError(
            skipped.argmax(),
            f"falls in the hour that {name} skips. If the logger keeps one offset all year, give "
            "that as --time-zone",
        )
    # The repeated hour is in its second pass once a sensor's clock has stepped back.
    latest: dict[Hashable, float] = {}
    for row in np.flatnonzero(before > after).tolist():
        key = (sensors[row] if sensors else None, (wall[row] + DAY / 2) // DAY)
        is_again = wall[row] <= latest.get(key, -np.inf)
        latest[key] = np.inf if is_again else wall[row]
        before[row] = after[row] if is_again else before[row]
    return before


def skipped_hour(wall: np.ndarray) -> int | None:
    """The row after a gap that looks like the start of summer time: an hour, on a Sunday night."""
    steps = np.diff(wall)
    usual = np.median(steps) if len(steps) > 2 else np.inf
    days, seconds = np.divmod(wall[1:], DAY)
    for row in np.flatnonzero(
        (abs(steps - usual - 3600) < 0.1 * min(usual, 3600)) & (days % 7 == 3)
    ):
        month = (datetime.date(1970, 1, 1) + datetime.timedelta(days[row])).month
        if month in (3, 4, 9, 10) and 3600 <= seconds[row] <= 4 * 3600 + usual:
            return int(row) + 1
    return None
