"""The keywords of an input file, each with its lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fxpod.errors import InputError
from fxpod.meshes.formats.reading import deck_lines

INCLUDE = re.compile(r" *\* *include *,\s*input *=(?P<name>.*)", re.IGNORECASE)


@dataclass
class Card:
    """A keyword with its options and its lines of data."""

    place: str
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)


def read_cards(path: Path) -> Iterator[Card]:
    card, heading = None, ""
    for place, line in deck_lines(path, INCLUDE):
        line = line.strip()
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*") and not (heading.endswith(",") and "=" in line):
            heading = ""
            if card:
                card.rows.append(_fields(line))
            continue
        if card and line.startswith("*"):
            yield card
        heading = line if line.startswith("*") else heading + line
        keyword, *words = _fields(heading[1:])
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
        card = Card(place, " ".join(keyword.upper().split()), options)
        if "INPUT" in options and card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET"):
            lines = (text for _, text in deck_lines(path.parent / options["INPUT"], INCLUDE))
            card.rows = [_fields(text) for text in lines if text.strip() and text[:2] != "**"]
    if card:
        yield card


def _fields(line: str) -> list[str]:
    return [word.strip() for word in line.rstrip(", \t").replace('"', "").split(",")]


def until_end(opening: Card, stream: Iterator[Card]) -> list[Card]:
    inside: list[Card] = []
    for card in stream:
        if card.keyword == f"END {opening.keyword}":
            return inside
        inside.append(card)
    raise InputError(f"{opening.place}: the *{opening.keyword} has no end; the file is cut short")
