"""Located sources as data, as text and as files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.location.locate import Located
from fxpod.reduced.statistics.budget import Cause
from fxpod.reports import exports, pipeline
from fxpod.reports.html import answers, page
from fxpod.reports.html.wording import with_std

NAMES = (
    "location.png",
    "sources.csv",
    "probability.vtu",
    "residuals.csv",
    "summary.json",
    pipeline.PAGE,
)
_ARRAYS = ("positions", "covariances", "strengths", "strength_std")
_ONE_POINT = "each source is one point, and not several that the sensors cannot separate"


def columns(found: Located) -> dict[str, Array]:
    """One row per source."""
    spreads = np.sqrt(np.abs(np.einsum("kii->ik", found.covariances)))
    return (
        dict(zip("xyz", found.positions.T, strict=False))
        | dict(zip(("x_std", "y_std", "z_std"), spreads, strict=False))
        | {"strength": found.strengths, "strength_std": found.strength_std}
    )


def facts(found: Located) -> dict[str, Any]:
    """The content of summary.json."""
    causes = [*found.budget, *[Cause.OFFSETS] * found.has_offsets]
    assumptions = {_ONE_POINT: True} | pipeline.assumptions(found.data, causes)
    return (
        {"count": len(found.positions), "noise": found.noise, "misfit": found.misfit}
        | {name: getattr(found, name).tolist() for name in _ARRAYS}
        | pipeline.trust(
            found.data.layout, found.diagnosis, found.findings, found.budget, causes, assumptions
        )
    )


def text(found: Located) -> str:
    lines = [
        f"sources   {len(found.positions) or 'none stands out from the noise'}",
        f"noise     {found.noise:.3g}",
        f"misfit    {found.misfit:.3g}",
        *pipeline.trust_lines(facts(found), "the strongest source"),
        *[""] * bool(len(found.positions)),
    ]
    for row in _rows(found):
        lines.append(f"{row.pop('source')}  " + "   ".join(map(" = ".join, row.items())))
    return "\n".join(lines)


def report(found: Located) -> page.Report:
    layout, rows = found.data.layout, _rows(found)
    answer = "No point source stands out from the noise."
    if rows:
        place = ", ".join(f"{name} = {rows[0][name]}" for name in "xyz" if name in rows[0])
        lead = (
            "A point source" if len(rows) == 1 else f"Of {len(rows)} point sources, the strongest"
        )
        answer = (
            f"{lead} lies at {place}, with a strength of {rows[0]['strength']}.{answers.ONE_STD}"
        )
    known = {key: value for key, value in facts(found).items() if key not in _ARRAYS}
    known["sources"] = {row.pop("source"): row for row in rows}
    layers = {"probability, against its peak": found.density}
    return page.Report(
        "The located sources",
        answer,
        known,
        answers.built(layout, found.data),
        partial(pipeline.draw, "location_pictures", found),
        answers.fit_table(layout, found.readings, found.predicted),
        lambda: {"Where a source may be": answers.still(layout, layers)} if rows else {},
    )


def save(found: Located, folder: Path) -> None:
    layout, fields = found.data.layout, {"probability": found.probability}
    writers: dict[str, Any] = {
        "location.png": partial(pipeline.draw, "location_pictures", found),
        "sources.csv": lambda path: exports.write_csv(path, columns(found)),
        "probability.vtu": lambda path: exports.write_vtu(path, layout.nodal, fields),
        "residuals.csv": lambda path: exports.write_residuals(
            path, layout, found.readings, found.predicted
        ),
    }
    pipeline.save(
        pipeline.paths_in(folder, NAMES), writers, partial(facts, found), partial(report, found)
    )


def _rows(found: Located) -> list[dict[str, str]]:
    table = columns(found)
    names = [name for name in table if not name.endswith("_std")]
    return [
        {"source": str(row + 1)}
        | {name: with_std(table[name][row], table[f"{name}_std"][row]) for name in names}
        for row in range(len(found.positions))
    ]
