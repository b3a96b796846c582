"""Text for a console that cannot show every character, such as one with Windows-1252."""

import sys
from typing import TextIO

# The first keeps a table's heading over its column.
_SPELLED = {
    "  ∫ dt": "int dt",
    "∫": "int ",
    "λ": "lambda",
    "σ": "sigma",
    "Φ": "Phi",
    "±": "+-",
    "−": "-",
    "–": "-",
    "≈": "~",
    "∞": "inf",
    "‖": "|",
    "ₙ": "_n",
    "²": "^2",
    "×": "x",
    "·": "*",
    "…": "...",
}


def legible(text: str, stream: TextIO | None = None) -> str:
    """`text`, with what the stream cannot encode spelled out. By default it is standard output."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelled in _SPELLED.items():
        if b"?" in symbol.encode(encoding, "replace"):
            text = text.replace(symbol, spelled)
    return text.encode(encoding, "backslashreplace").decode(encoding)
