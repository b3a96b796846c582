"""The picture of a transfer coefficient against the surface's u: in a quench, the boiling curve."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fxpod.arrays import Array
from fxpod.errors import printable
from fxpod.reports.pictures import write_figure


def draw(name: str, found: dict[str, Array], path: Path | None) -> Figure:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes, known = figure.subplots(), np.isfinite(found["value"] + found["std"])
    surface, value, std = (found[key][known] for key in ("surface", "value", "std"))
    axes.vlines(surface, value - 1.96 * std, value + 1.96 * std, alpha=0.3, label="95% interval")
    axes.plot(surface, value, ".-", linewidth=0.8, markersize=3, label="recovered")
    # Where the surface nears the ambient the quotient is noise, which must not flatten the rest.
    if np.any(clear := value[np.abs(value) > 4 * std]):
        axes.set_ylim(min(1.2 * clear.min(), 0), max(1.2 * clear.max(), 0))
    axes.set(xlabel="u at the surface", ylabel="transfer coefficient")
    axes.set_title(printable(name), parse_math=False, usetex=False)
    axes.legend()
    if path is not None:
        write_figure(figure, path)
    return figure
