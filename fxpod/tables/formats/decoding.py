"""From bytes to numbered lines of text."""

import codecs
import io
from collections.abc import Iterator

from fxpod.errors import printable
from fxpod.tables.limits import MAX_LINE_LENGTH, MAX_ROWS, check_shape
from fxpod.tables.table import TableError

Line = tuple[int, str]

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or .csv",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"\x89PNG": "a picture; export its temperatures as a matrix of numbers",
    b"\xff\xd8\xff": "a picture; export its temperatures as a matrix of numbers",
}
# Bytes that are no UTF-8 are read as Windows-1252. Code pages agree on digits and separators,
# so no number depends on this choice.
_LEGACY_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_BLOCK = 2**20


def count_lines(raw: bytes) -> int:
    """About how many lines there are, without decoding them."""
    return raw.count(b"\n") or raw.count(b"\r")


def text_lines(raw: bytes, encoding: str | None) -> Iterator[Line]:
    """The lines that are not blank, without their ends."""
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic):
            raise TableError(f"this is {kind}")
    check_shape(count_lines(raw), 1)
    declared = encoding or _marked_encoding(raw)
    encoding = declared or "utf-8"
    try:
        stream = io.TextIOWrapper(io.BytesIO(raw), encoding, errors="surrogateescape")
    except (LookupError, ValueError):
        raise TableError(
            f"unknown encoding '{printable(encoding)}'; --encoding takes a name such as cp1252"
        ) from None
    if declared and (line := _undecodable_line(raw, encoding)) is not None:
        raise TableError(
            f"the text is not valid {printable(encoding)}; name its encoding with --encoding", line
        )
    for number, text in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH + 1), ""), 1):
        if len(text) > MAX_LINE_LENGTH:
            raise TableError(f"longer than the limit of {MAX_LINE_LENGTH:,} characters", number)
        if number > MAX_ROWS:
            check_shape(number, 1)
        if "\0" in text:
            raise TableError(
                "binary data, not a table as text, .xlsx or .npy. If it is text, give --encoding",
                number,
            )
        if not text.isascii():
            text = text.translate(_LEGACY_LETTERS)
        text = text.strip("\ufeff\x1a\n")
        if text and not text.isspace():
            yield number, text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _undecodable_line(raw: bytes, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(raw), _BLOCK):
        try:
            decoder.decode(raw[start : start + _BLOCK], final=start + _BLOCK >= len(raw))
        except UnicodeError as error:
            return raw.count(b"\n", 0, start + getattr(error, "start", 0)) + 1
    return None
