"""What a single cell looks like: a number, a time stamp, a missing reading, a comment or text."""

import re

NUMERIC, STAMPED, WORD, EMPTY = "numbers", "stamps", "text", "empty"

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "-nan(ind)", "null", "none", "missing"}
    | {"<na>", "#n/a", "#na", "#nv", "-", "--", "–", "—", "?", ".", "***"}
)
GROUP_SPACES = " '’\u00a0\u202f\u2009"

# Any decimal mark and grouping. Which of them a column uses is settled when it is converted.
NUMBER = (
    rf"[-+−]?(?:\d{{1,3}}(?:[.,{GROUP_SPACES}]\d{{3}})+(?:[.,]\d++)?|\d++(?:\.\d*+|,\d++)?"
    r"|[.,]\d++)(?:[eEdD][-+−]?\d++|(?<=\d{4})[-+]\d{3})?"
)
_NUMBER = re.compile(NUMBER)

_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:[mgsAKVWJNLlSΩ]|Pa|Hz|[oO]hms?|bar|mol|Wh|Bq|H2O)"
    r"|(?:[°º]|[dD]eg\.?) ?[CFK]?|[CFhd℃]|oC|% ?(?:RH|rh)?|pp[mbt]|psi|ft|in|rpm|min|sec"
    r"|(?i:volts?|watts?|kelvin|celsius|feet))(?:\^?-?[1-4]|[²³])?"
)
UNIT = rf"{_SYMBOL}(?:[/*·]{_SYMBOL}){{0,3}}"
_UNIT = re.compile(UNIT)
# Such as "20.5C", or "<0.01" for a reading under an instrument's limit.
_QUANTITY = re.compile(rf"(?:[<≤]=? ?)?{NUMBER}(?: ?{UNIT})?")

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_YEAR = r"(?:\d{4}|\d\d)"
DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]{_YEAR}|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
    rf"|\d\d?\.?[-/ ]?{_MONTH}[-/ ]?{_YEAR}|{_MONTH}[-/ ]\d\d?,?[-/ ]{_YEAR}"
)
ZONE = r"z|(?:utc|gmt)(?: ?[-+]\d\d?(?::?\d\d)?)?|[-+]\d\d:?\d\d|(?<=\d)[-+]\d\d|[a-z]{2,3}t"
# Its groups: the date; hours, minutes, seconds and their fraction; "a" or "p"; the zone.
STAMP = (
    rf"(?=.*\d)(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({DATE})(?:[t_, ]+|$))?"
    rf"(?:(\d{{1,6}}):(\d\d?)(?::(\d\d?))?([.,:]\d+)?(?: *([ap])\.? ?m\.?)?)? *({ZONE})?"
)
COMPACT_STAMP = r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t_ ]?(\d\d)(\d\d)?(\d\d)?)?"
_STAMP = re.compile(rf"(?![-+]|utc|gmt){STAMP}|(?=\d{{8}}t){COMPACT_STAMP}(?:{ZONE})?", re.I)
# A spreadsheet's error, such as #N/A or #DIV/0!, starts a row of data and no comment. Nor
# does the # that names a logger's counter.
_COMMENT = re.compile(r"\s*+(?:#(?!N/A|NV\b|[A-Z/0]{3,9}[!?]|#+[,;\t]|[,;]\w)|%|!|//)[#%!/]*")
COMMENT_STARTS = "#%!/"


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a clock time, or both."""
    return _STAMP.fullmatch(cell.strip()) is not None


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell.strip()) is not None


def kind_of(cell: str) -> str:
    """NUMERIC, STAMPED, EMPTY or WORD."""
    if _QUANTITY.fullmatch(cell.strip()):
        return NUMERIC
    return EMPTY if is_missing(cell) else STAMPED if is_stamp(cell) else WORD


def comment_text(line: str) -> str | None:
    """What follows the mark of a comment line, or None for any other line."""
    mark = _COMMENT.match(line)
    return line[mark.end() :] if mark else None
