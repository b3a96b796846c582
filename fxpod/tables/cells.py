"""What a single cell looks like: a number, a missing reading, a comment or text."""

import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "-nan(ind)", "null", "none", "missing"}
    | {"<na>", "#n/a", "#na", "#nv", "-", "--", "–", "—", "?", "."}
)
GROUP_SPACES = " '’\u00a0\u202f\u2009"

# Any decimal mark and grouping. Which of them a column uses is settled when it is converted.
NUMBER = (
    rf"[-+−]?(?:\d{{1,3}}(?:[.,{GROUP_SPACES}]\d{{3}})+(?:[.,]\d++)?|\d++(?:\.\d*+|,\d++)?"
    r"|[.,]\d++)(?:[eEdD][-+−]?\d++|(?<=\d{4})[-+]\d{3})?"
)
_NUMBER = re.compile(NUMBER)
# A spreadsheet's error, such as #N/A or #DIV/0!, starts a row of data and no comment.
_COMMENT = re.compile(r"\s*+(?:#(?!N/A|NV\b|[A-Z/0]{3,9}[!?]|#+[,;\t])|%|!|//)[#%!/]*")
COMMENT_STARTS = "#%!/"


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def comment_text(line: str) -> str | None:
    """What follows the mark of a comment line, or None for any other line."""
    mark = _COMMENT.match(line)
    return line[mark.end() :] if mark else None
