"""The column names that have a known meaning."""

import re
from collections.abc import Sequence

from fxpod.study.log import SECONDS

AXES = ("x", "y", "z")
ROLES = (*AXES, "t", "value", "sigma", "id")
TIME_UNITS = "|".join(SECONDS)
_LENGTH_UNITS = "m|mm|cm|km|um|µm|nm|ft|in|deg|meters|metres"
_POSITION = "(?:pos|position|coord|coords|coordinate|coordinates|location|points?|utm)"
_UNIT = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]|(?:/| in |, )(.*)")
_LONGEST_NAME = 200


def _axis(letter: str, number: int, geographic: str = "") -> list[str]:
    plain = f"{letter}|points ?{number}|{_POSITION} ?{letter}|{letter} ?{_POSITION}"
    return [f"(?:{names})(?: (?:{_LENGTH_UNITS}))?" for names in (plain, geographic) if names]


# Earlier spellings of a role win over later ones.
_SPELLINGS = {
    role: [re.compile(pattern) for pattern in patterns]
    for role, patterns in {
        "x": _axis("x", 0, "lon|long|lng|longitude|easting|dec long va"),
        "y": _axis("y", 1, "lat|latitude|northing|dec lat va"),
        "z": _axis("z", 2),
        "t": [f"(?:t|time)(?: (?:{TIME_UNITS}))?"],
        "value": ["values?"],
        "sigma": ["sigma", "std|sd|std ?dev|stdev|standard deviation|uncertainty"],
        "id": ["id", "(?:sensor|station|probe|well) ?(?:id|name)", "sensor", "station", "name"],
    }.items()
}
_BOOKKEEPING = re.compile(
    r"|unnamed \d+|index|row|no|nr|#|arc length|vtk.*|point ?id|time ?step"
    r"|(?:record|rec|scan)(?: ?(?:no|nr|number|#))?|site no|.+ cd"
)
_ABOUT_TIME = re.compile(
    r"(?:(?:elapsed|total|rel|relative|local|utc|unix|epoch|run|test|sample) ?)?"
    r"(?:date|time|date ?(?:and |& ?)?time|time ?stamp)(?: (?:utc|local|start|gmt.*|\w{1,3}))?"
    r"|(?:elapsed|epoch|zeit|uhrzeit|datum|temps|tiempo)(?: \w{1,7})?"
    r"|x value|seconds|minutes|hours|yy(?:yy)? ?mm ?dd(?: ?hh(?: ?(?:mm|mi)(?: ?ss)?)?)?"
)
_PARTS = (
    "year|yr|y{2,4}",
    "month|mon?|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mm",
    "second|sec|ss",
)
_LAST_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")
_LABEL = re.compile(r"(?:\b(?:lbl|label): ?|\w <|^ch: ?\d+ - )([^,()>]+)", re.IGNORECASE)
_ELEMENT = re.compile(r"(\w+?)(?:_avg)?\((\d+)\)", re.IGNORECASE)


def tidy(name: str) -> str:
    """A name without padding, single quotes or invisible characters."""
    return " ".join(name.replace("\u200b", "").replace("\ufeff", "").split()).strip("'")


def stem(name: str) -> str:
    """A name without its unit: "X [m]" gives "X"."""
    bare = _UNIT.sub("", name[:_LONGEST_NAME].partition("@")[0])
    return " ".join(re.sub(r"[_:.*-]", " ", bare).split())


def unit(name: str) -> str:
    """The unit in a name, or nothing."""
    found = _UNIT.search(name[:_LONGEST_NAME])
    return "".join(found.groups("")).strip() if found else ""


def meaning(name: str) -> tuple[str, int] | None:
    """The role that a name spells, and the rank of that spelling."""
    word = stem(name)
    if word == "T" and not re.fullmatch(TIME_UNITS, unit(name).lower()):
        return None
    if word.lower() == "t" and re.fullmatch(r"k|(?:°|º|deg ?)?[cf]", unit(name).lower()):
        return None
    for role, patterns in _SPELLINGS.items():
        for rank, pattern in enumerate(patterns):
            if pattern.fullmatch(word.lower()):
                return role, rank
    return None


def is_about_time(name: str) -> bool:
    """Whether a name suggests times, in any of the ways that loggers have."""
    found = meaning(name)
    if found:
        return found[0] == "t"
    return bool(_ABOUT_TIME.fullmatch(stem(name).lower()) or re.fullmatch(r"\w+_dt", name))


def mentions_time(name: str) -> bool:
    """Such as "flow-time", but also "response time"."""
    return "time" in stem(name).lower().split()


def calendar_parts(names: Sequence[str], first: int = 0) -> list[int]:
    """Which names are the year, the month, the day and so on, from the `first` of those on."""
    stems, parts = [stem(name).lower() for name in names], list[int]()
    for words in _PARTS[first:]:
        fitting = (at for at, word in enumerate(stems) if re.fullmatch(f"(?:{words})s?", word))
        if (part := next((at for at in fitting if at not in parts), None)) is None:
            break
        parts.append(part)
    return parts if first or len(parts) > 2 else []


def time_unit_of(name: str, may_be_bare: bool = True) -> str | None:
    """The unit of time in a name: in brackets, after a slash, or else as its last word."""
    words = [*re.findall(r"[(\[]([^()\[\]]+)", name), unit(name)]
    words += stem(name).split()[-1:] * may_be_bare
    words = [word.lower().strip(" .") for word in words]
    return next((word for word in words if word in SECONDS), None)


def spellings(name: str) -> list[str]:
    """What a user may call a column, the most literal first.

    "Temp(1) [°C]" is also "Temp(1)" and "Temp"; "A_Avg" is "A"; "Temp (LBL: A)", "101 <A>" and
    "Ch:1 - A" are "A" too; "101 <A>" is also "101"; "T_Avg(1)" is "T(1)" and "T1".
    """
    found = [name := name[:_LONGEST_NAME]]
    for _ in range(3):
        found.append(_LAST_UNIT.sub("", found[-1]))
    found.append(bare := stem(name))
    found.append("".join(_LABEL.findall(name)[:1]).strip())
    found.append(bare.partition(" <")[0])
    found += [re.sub(f"(?i) (?:{words})$", "", bare) for words in ("avg|ave|mean", "last")]
    element = _ELEMENT.match(name)
    return found + [element.expand(form) if element else "" for form in (r"\1(\2)", r"\1\2")]


def loosely(name: str) -> str:
    """A name without its case, and without the marks between its words."""
    return re.sub(r"[ _:.*'-]+(?!(?<=\d.)\d)", "", name.casefold())


def is_bookkeeping(name: str) -> bool:
    """Whether a column is a row counter or the like, which an exporting program added."""
    return _BOOKKEEPING.fullmatch(stem(name).lower()) is not None
