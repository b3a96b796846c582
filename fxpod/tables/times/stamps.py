"""Dates and clock times as they are typed, before any is placed on the model's time axis."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import SupportsInt

import numpy as np

from fxpod.errors import printable
from fxpod.tables.cells import COMPACT_STAMP, MONTHS, STAMP

DAY = 86400.0
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LINE = re.compile(rf"^(?:{STAMP})$|^.*$", re.MULTILINE)
_COMPACT = re.compile(rf"^{COMPACT_STAMP}(?![\d:])", re.MULTILINE)
_FIELDS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}


class StampError(Exception):
    """A stamp that cannot be placed, and its row."""

    def __init__(self, row: SupportsInt, cause: str) -> None:
        super().__init__(cause)
        self.row = int(row)


@dataclass(frozen=True)
class Stamps:
    """Wall-clock times.

    Attributes:
        days: The days since 1970, under each order of day, month and year that fits every date.
            Empty for clock times without dates.
        seconds: Since midnight.
        zones: As typed, or "".
    """

    days: dict[str, np.ndarray]
    seconds: np.ndarray
    zones: list[str]


def parse_stamps(texts: list[str], order: str | None) -> Stamps:
    """Read stamps. `order` settles dates such as 01/02/2024."""
    text = _COMPACT.sub(_spelled_out, "\n".join(texts).lower())
    dates, *clock, halves, zones = zip(*_LINE.findall(text), strict=True)
    has_date, has_clock, has_seconds = (np.array([*map(bool, x)]) for x in (dates, *clock[:3:2]))
    if (bad := ~(has_date | has_clock)).any():
        raise StampError(bad.argmax(), "is no date or time; write it like 2024-05-01 10:00:00")
    if has_date.any() and not has_date.all():
        raise StampError(has_date.argmin(), "has no date, though other rows have one")
    hours, minutes, seconds = (np.array([float(x or 0) for x in part]) for part in clock[:3])
    fractions = np.array([_fraction(x) if x else 0.0 for x in clock[3]])
    # With a fraction, 01:30.5 is minutes and seconds.
    is_short = ~has_seconds & np.array([*map(bool, clock[3])])
    half = np.array(halves)
    limit = np.where(half != "", 12, 24 if has_date.any() else np.inf)
    if (bad := (hours > limit) | (minutes > 59) | (seconds > 60)).any():
        raise StampError(bad.argmax(), "is no time of day")
    hours = np.where(half != "", hours % 12 + 12 * (half == "p"), hours)
    whole = (hours * 3600 + minutes * 60) / np.where(is_short, 60, 1) + seconds
    days = _days(dates, order) if has_date.any() else {}
    return Stamps(days, whole + fractions, list(zones))


def formatted_stamps(texts: list[str], form: str) -> Stamps:
    """Read stamps by the codes of strptime."""
    codes = "".join(re.findall("%(.)", form))
    has_date, has_year = bool(re.search("[djxc]", codes)), bool(re.search("[YyGxc]", codes))
    year = ("", "") if has_year else ("2000 ", "%Y ")  # with a 29 February
    moments = []
    for row, text in enumerate(texts):
        try:
            moments.append(datetime.datetime.strptime(year[0] + text, year[1] + form))
        except (ValueError, re.error):
            raise StampError(row, f"does not fit --time-format '{printable(form)}'") from None
    days = np.array([moment.toordinal() - _EPOCH for moment in moments], float)
    is_early = np.array([moment.month < 3 for moment in moments])
    if not has_year and "j" not in codes and is_early.any() and not is_early.all():
        raise StampError(
            (is_early != is_early[0]).argmax(), "needs its year, which may be a leap year"
        )
    seconds = [3600 * x.hour + 60 * x.minute + x.second + x.microsecond / 1e6 for x in moments]
    order = "month-first" if re.match("[^Yyd]*[mbB]", codes) else "day-first"
    zones = [moment.strftime("%z") for moment in moments]
    return Stamps({order: days} if has_date else {}, np.array(seconds), zones)


def are_compact_dates(texts: list[str]) -> bool:
    """Whether numbers could all be dates such as 20240513, with or without the time of day."""
    with suppress(StampError):
        is_compact = all(re.fullmatch(COMPACT_STAMP, text) for text in texts)
        return is_compact and bool(parse_stamps(texts, None).days)
    return False


def counted_stamps(numbers: np.ndarray, kind: str) -> Stamps:
    """The stamps of a spreadsheet's day numbers, or of Unix times in seconds or milliseconds."""
    if kind == "spreadsheet":
        seconds = (numbers - 25569) * DAY  # the day number of 1 January 1970
        # Day numbers are typed with too few digits to give whole seconds back.
        seconds = seconds.round(0 if np.abs(seconds - seconds.round()).max() < 0.05 else 3)
    else:
        seconds = numbers / (1000 if numbers.max() > 1e11 else 1)
    days, seconds = np.divmod(seconds, DAY)
    return Stamps({kind: days}, seconds.round(6), ["z" if kind == "unix" else ""] * len(days))


def _spelled_out(stamp: re.Match[str]) -> str:
    return "{}-{}-{} {}:{}:{}".format(*stamp.groups("00"))


def _fraction(text: str) -> float:
    """After a colon stand milliseconds."""
    return int(text[1:]) / 1000 if text[0] == ":" else float(f"0.{text[1:]}")


def _days(dates: tuple[str, ...], order: str | None) -> dict[str, np.ndarray]:
    distinct = {date: at for at, date in enumerate(dict.fromkeys(dates))}
    index = np.array([distinct[date] for date in dates])
    orders = [order] if order in _FIELDS else list(_FIELDS)
    if order is None and all(re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", date) for date in distinct):
        orders = ["day-first"]  # wherever points are the custom
    days = {o: np.array([_day(date, _FIELDS[o]) for date in distinct])[index] for o in orders}
    fitting = {o: found for o, found in days.items() if not np.isnan(found).any()}
    if not fitting:
        row = max(np.isnan(found).argmax() for found in days.values())
        raise StampError(row, f"is no {order or 'possible'} date in the form of the others")
    # A year of two digits seldom comes first. Dates that lie closer together that way show it.
    usual = [np.ptp(found) for o, found in fitting.items() if o != "year-first"]
    if usual and "year-first" in fitting and np.ptp(fitting["year-first"]) >= min(usual):
        del fitting["year-first"]
    return fitting


def _day(date: str, fields: str) -> float:
    """The days since 1970, or NaN. A month's name or a long year overrides the order `fields`."""
    parts = re.findall(r"\d+|[a-z]+", date)
    if len(parts[0]) == 4 and parts[0].isdigit():
        fields = "ymd"
    elif parts[0].isalpha():
        fields = "mdy"
    elif parts[1].isalpha() and (fields == "mdy" or len(parts[2]) == 4):
        fields = "dmy"
    numbers = [MONTHS.index(part[:3]) + 1 if part.isalpha() else int(part) for part in parts]
    year, month, day = (numbers[fields.index(field)] for field in "ymd")
    if year < 100:
        year += 2000 if year < 69 else 1900
    with suppress(ValueError):
        return datetime.date(year, month, day).toordinal() - _EPOCH
    return np.nan
