"""More ranks, and ten times the work."""

from pathlib import Path

from harness import in_child, row

import numpy as np
from matplotlib.figure import Figure


def two_ranks(cells: int, dim: int, sources: int, repeats: int = 1) -> None:
    one, two = (
        in_child("pod", n, cells=cells, dim=dim, sources=sources, repeats=repeats) for n in (1, 2)
    )
    np.testing.assert_allclose(two["eigenvalues"], one["eigenvalues"], rtol=1e-5)
    what = f"POD, {cells}{'²³'[dim - 2]}, {sources} sources: one rank / two"
    row(
        what,
        one["seconds"] / two["seconds"],
        "≥ 1.7",
        f"{one['seconds']:.1f} s / {two['seconds']:.1f} s",
    )


def tenfold(picture: Path) -> None:
    base = {"cells": 128, "dim": 2, "sources": 15, "side": 100}
    series = {
        "unknowns": [base | {"cells": cells} for cells in (161, 287, 511)],
        "sensors": [base | {"side": side} for side in (316, 562, 1000)],
        "sources": [base | {"sources": count} for count in (32, 100, 320)],
    }
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots(1, 2)
    for name, settings in series.items():
        runs = [in_child("build", **each) for each in settings]
        for panel, (key, unit, scale, target) in zip(
            axes, [("seconds", "s", 1, "≤ 15"), ("bytes", "MB", 1e6, "≤ 12")], strict=True
        ):
            small, _, large = values = [run[key] / scale for run in runs]
            panel.loglog([1, 10**0.5, 10], values, "o-", label=name)
            panel.set(
                xlabel="size, relative to the smallest",
                ylabel=unit,
                title="time" if unit == "s" else "memory",
            )
            row(
                f"ten times the {name}: {panel.get_title()}",
                large / small,
                target,
                f"{large:.1f} {unit} / {small:.1f} {unit}",
            )
    for panel in axes:
        low = panel.get_ylim()[0]
        panel.loglog([1, 10], [low, 10 * low], "k--", label="linear")
        panel.set_xticks([1, 3, 10], ["1", "3", "10"])
        panel.tick_params(which="minor", labelbottom=False)
    axes[0].legend()
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)


def tenfold_equation(kind: str) -> None:
    """A "varying" or a "parametric" model: its build, and then its use on a log."""
    base = {"kind": kind, "cells": 63, "sensors": 20, "sources": 3, "rows": 2000}
    small = in_child("equation", **base)
    steps = {"unknowns": {"cells": 201}, "sensors": {"sensors": 200}, "sources": {"sources": 30}}
    for name, change in (steps | {"rows": {"rows": 20_000}}).items():
        large = in_child("equation", **base | change)
        for stage in ("use",) if name == "rows" else ("build", "use"):
            (seconds, size), (fewer, less) = large[stage], small[stage]
            detail = f"{seconds:.2f} s / {fewer:.2f} s; {size / 1e6:.0f} MB / {less / 1e6:.0f} MB; "
            detail += f"{large['states']} / {small['states']} states"
            row(f"{kind}, ten times the {name}: {stage}", seconds / fewer, "", detail)


def many_sensors() -> None:
    few, many = (in_child("locate", count=count)["seconds"] for count in (10**4, 10**6))
    row("locating 10⁶ sensors / 10⁴, on 128²", many / few, "≤ 120", f"{many:.2f} s / {few:.3f} s")


def millions_of_unknowns(cells: int, gigabytes: int) -> None:
    run = in_child("build", 2, cells=cells, dim=3, sources=15, side=10)
    detail = f"{run['peak'] / 1e9:.1f} GB; {run['seconds']:.0f} s, "
    detail += f"of which {run['setup']:.0f} s mesh and assembly; {run['modes']} modes; "
    detail += f"{run['processor']:.0f} s of processor time on the slower rank"
    row(
        f"{run['unknowns']:,} unknowns in 3D, two ranks: memory / {gigabytes} GB",
        run["peak"] / 1e9 / gigabytes,
        "≤ 1",
        detail,
    )
