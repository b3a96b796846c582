"""A thermal image: a plain matrix of readings, with its extent and orientation given."""

import math
from pathlib import Path

import numpy as np

from fxpod.errors import printable
from fxpod.study.columns import TableOptions
from fxpod.study.log import LogOptions
from fxpod.tables.grid import Grid
from fxpod.tables.limits import MAX_ROWS
from fxpod.tables.names import AXES, ROLES, meaning
from fxpod.tables.numbers import NumberReader
from fxpod.tables.table import Table, TableError


def image_extent(options: TableOptions, dim: int) -> tuple[float, float, float, float]:
    """The extent, once the options are known to describe an image."""
    try:
        xmin, xmax, ymin, ymax = map(float, options.extent or ())
    except (TypeError, ValueError):
        xmin = xmax = ymin = ymax = math.nan
    if not (0 < xmax - xmin < math.inf and 0 < ymax - ymin < math.inf):
        raise TableError(
            "a thermal image needs --extent XMIN XMAX YMIN YMAX, with each minimum below its "
            f"maximum; got {printable(options.extent)}"
        )
    if options.origin not in ("upper", "lower"):
        raise TableError(
            "a thermal image needs --origin upper (its first row is at ymax, as cameras write it) "
            "or --origin lower (its first row is at ymin)"
        )
    if dim != 2:
        raise TableError(f"--extent makes this a thermal image, but the model is {dim}D, not 2D")
    for role in ROLES:
        if getattr(options, role) is not None:
            raise TableError(f"a thermal image (--extent) has no column for --{role} to choose")
    return xmin, xmax, ymin, ymax


def read_pixels(
    path: Path, grid: Grid, extent: tuple[float, float, float, float], log: LogOptions
) -> Table:
    """A reading at the centre of each pixel, row by row."""
    if any((found := meaning(c.name)) and found[0] in AXES for c in grid.columns):
        raise TableError("the header names coordinates, so this is no image; leave out --extent")
    if grid.empty_lines:
        cause = "a row of empty cells inside the image; write NaN in them, or remove the line"
        raise TableError(cause, grid.empty_lines[0])
    height, width = len(grid.lines), len(grid.columns)
    if height * width > MAX_ROWS:
        raise TableError(f"the image has more than the limit of {MAX_ROWS:,} pixels")
    reader = NumberReader(grid, log.table.decimal, log.missing)
    pixels = np.column_stack([reader.read(column) for column in grid.columns])
    _refuse_labels(grid, pixels)

    xmin, xmax, ymin, ymax = extent
    x = xmin + (np.arange(width) + 0.5) * (xmax - xmin) / width
    y = ymin + (np.arange(height) + 0.5) * (ymax - ymin) / height
    y = y[::-1] if log.table.origin == "upper" else y
    centres = np.column_stack([np.tile(x, height), np.repeat(y, width)])
    lines, columns = np.repeat(grid.lines, width), np.tile(np.arange(1, width + 1), height)
    return Table(path, centres, pixels.ravel(), None, None, None, lines, columns=columns)


def _refuse_labels(grid: Grid, pixels: np.ndarray) -> None:
    """Row and column numbers around the matrix would pass for pixels."""

    def counts_up(labels: np.ndarray) -> bool:
        return len(labels) > 1 and labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())

    blank_corner = not grid.columns[0].texts()[0]
    if (blank_corner and (counts_up(pixels[0, 1:]) or counts_up(pixels[1:, 0]))) or (
        grid.has_header and counts_up(pixels[:, 0])
    ):
        cause = "the rows or columns of the image are numbered; leave only the pixels"
        raise TableError(cause, int(grid.lines[0]))
