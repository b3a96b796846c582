"""The quick way through a long text table in which every line is a full row."""

import io
import re

import numpy as np

from fxpod.study.columns import TableOptions
from fxpod.tables.formats.delimited import SPACES, Row
from fxpod.tables.grid import SUMMARIES, Column, Grid, grid_of
from fxpod.tables.layout import Layout
from fxpod.tables.names import meaning

# Not 007, nor a whole number too long for a float: they are names.
_FLOAT = re.compile(r"[-+]?(?:(?:0|[1-9]\d{0,14})(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan")
_NO_ROW = re.compile(rf"(?im)^(?:[%!]|//|(?:{'|'.join(SUMMARIES)}):?$)")
_SAMPLE_CELLS = 4000


def read_clean(
    raw: bytes, count: int, head: list[Row], layout: Layout, options: TableOptions
) -> Grid | None:
    """What `gather` would give, by NumPy's parser; None if anything needs a closer look.

    Args:
        raw: The whole text, with `count` line ends.
    """
    rows = head[layout.start :][: max(_SAMPLE_CELLS // layout.width, 2)]
    if not rows or options.decimal == "," or any(len(row.cells) != layout.width for row in rows):
        return None
    stream = io.BytesIO(raw)
    for _ in range(rows[0].line - 1):
        stream.readline()
    if raw.find(b"#", stream.tell()) >= 0 or raw.find(b"\0", stream.tell()) >= 0:
        return None
    names, separator = layout.names, layout.separator
    typed = [tuple(row.cells[at].strip().lower() for row in rows) for at in range(layout.width)]
    are_numbers = [
        all(map(_FLOAT.fullmatch, cells)) and not _may_be_id(name, at + 1, options)
        for at, (name, cells) in enumerate(zip(names, typed, strict=True))
    ]
    if not any(are_numbers):
        return None
    try:
        records = np.loadtxt(
            io.TextIOWrapper(stream, "utf-8-sig" if stream.tell() == 0 else "ascii"),
            [(str(at), float if is_number else object) for at, is_number in enumerate(are_numbers)],
            comments=None,
            delimiter=None if separator == SPACES else separator,
            quotechar='"',
            ndmin=1,
        )
    except ValueError:
        return None
    ending = raw[-100:]
    last_line = count + 1 - ending[len(ending.rstrip()) :].count(b"\n")
    if len(records) != last_line - rows[0].line + 1:
        return None
    columns = []
    for at, name in enumerate(names):
        cells = records[str(at)]
        if are_numbers[at]:
            columns.append(Column(at + 1, name, cells, typed[at]))
            continue
        text = "\n".join(map(str.strip, cells.tolist()))
        if "," in text or '"' in text or (at == 0 and _NO_ROW.search(text)):
            return None
        if name or text.strip() or any(are_numbers[at:]):
            columns.append(Column(at + 1, name, text))
    lines = rows[0].line + np.arange(len(records))
    return grid_of(columns, lines, layout)


def _may_be_id(name: str, number: int, options: TableOptions) -> bool:
    found = meaning(name)
    return (found is not None and found[0] == "id") or options.id in (name, str(number))
