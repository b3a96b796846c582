"""From bytes to numbered lines of text."""

import codecs
import io
import re
from collections.abc import Iterator

from fxpod.errors import printable
from fxpod.tables.limits import MAX_LINE_LENGTH
from fxpod.tables.table import TableError

Line = tuple[int, str]

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MARKUP = re.compile(rb"(?is)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|\w.{0,9999}?(?:</\w+|/)>)")
# A power cut leaves zeros on a memory card, and may cut the row before them short.
_PADDING = b"\0" * 16
_CUT_ROW = re.compile(rb"(?<=[\r\n])[^\r\n\0]*+\0{16,}")
# Bytes that are no UTF-8 are read as Windows-1252. Code pages agree on digits and separators,
# so no number depends on this choice.
_LEGACY_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def count_lines(raw: bytes) -> int:
    """About how many lines there are, without decoding them."""
    return raw.count(b"\n") or raw.count(b"\r")


def text_lines(raw: bytes, first: int = 1) -> Iterator[Line]:
    """The lines that are not blank, without their ends, of what `as_utf8` gave."""
    stream = io.TextIOWrapper(io.BytesIO(raw), "utf-8", "surrogateescape")
    for number, text in enumerate(stream, first):
        if len(text) > MAX_LINE_LENGTH:
            raise TableError(f"longer than the limit of {MAX_LINE_LENGTH:,} characters", number)
        if "\0" in text:
            raise TableError("binary data, not a table. If it is text, give --encoding", number)
        if not text.isascii():
            text = text.translate(_LEGACY_LETTERS)
        text = text.strip("\ufeff\x1a\n")
        if text and not text.isspace():
            yield number, text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:4096].partition(_PADDING)[0]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def as_utf8(raw: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, if its encoding is given or marked. Other bytes stay as they are."""
    encoding = encoding or _marked_encoding(raw)
    try:
        raw = raw.decode(encoding).encode() if encoding else raw
    except UnicodeError as error:
        cause = f"the text is not valid {printable(encoding)}; name its encoding with --encoding"
        raise TableError(cause, raw.count(b"\n", 0, getattr(error, "start", 0)) + 1) from None
    except (LookupError, ValueError):
        cause = f"unknown encoding '{printable(encoding)}'; --encoding takes a name such as cp1252"
        raise TableError(cause) from None
    if _MARKUP.match(raw):
        raise TableError("this is XML or HTML, not a table; export it as CSV")
    return _CUT_ROW.sub(b"", raw) if _PADDING in raw else raw
