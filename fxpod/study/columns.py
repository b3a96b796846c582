"""How a user says that a table is to be read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    """Choices that a file leaves open. Each is a command-line flag and a key of [sensors].

    Attributes:
        x, y, z, t, value, sigma, id: A column's name, its number from 1, or "none".
        extent: The outer pixel edges (xmin, xmax, ymin, ymax) of a plain matrix.
        origin: "upper" if the matrix's first row is at ymax, "lower" if it is at ymin.
        encoding: The text's encoding.
        decimal: The decimal mark, "." or ",".
        sheet: A worksheet's name, or its number from 1.
    """

    x: str | None = None
    y: str | None = None
    z: str | None = None
    t: str | None = None
    value: str | None = None
    sigma: str | None = None
    id: str | None = None
    extent: tuple[float, float, float, float] | None = None
    origin: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
