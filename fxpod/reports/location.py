"""Located sources as data, as text and as files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.location.locate import Located
from fxpod.reduced.model.data import ModelData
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
HISTORIES = "histories.csv"
_ARRAYS = ("positions", "covariances", "strengths", "strength_std")
_ONE_POINT = "each source is one point, and not several that the sensors cannot separate"
_ALIKE = "a release that is no stronger where no sensor has felt it yet"


def columns(found: Located) -> dict[str, Array]:
    """One row per source."""
    spreads = np.sqrt(np.abs(np.einsum("kii->ik", found.covariances)))
    return (
        dict(zip("xyz", found.positions.T, strict=False))
        | dict(zip(("x_std", "y_std", "z_std"), spreads, strict=False))
        | {"strength": found.strengths, "strength_std": found.strength_std}
        | ({"began": np.array(found.releases.onsets, float)} if found.releases else {})
    )


def facts(found: Located) -> dict[str, Any]:
    """The content of summary.json."""
    causes = [*found.budget, *[Cause.OFFSETS] * found.has_offsets]
    assumptions = {_ONE_POINT: True} | pipeline.assumptions(found.data, causes)
    assumptions[_ALIKE] = found.releases is not None
    return (
        {"count": len(found.positions), "noise": found.noise, "misfit": found.misfit}
        | {name: getattr(found, name).tolist() for name in _ARRAYS}
        | ({"began": found.releases.onsets} if found.releases else {})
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
    layout, rows = found.layout, _rows(found)
    answer = "No point source stands out from the noise."
    if rows:
        place = ", ".join(f"{name} = {rows[0][name]}" for name in "xyz" if name in rows[0])
        lead = (
            "A point source" if len(rows) == 1 else f"Of {len(rows)} point sources, the strongest"
        )
        size = "and has released" if found.releases else "with a strength of"
        since = f" since about t = {rows[0]['began']}" if "began" in rows[0] else ""
        answer = f"{lead} lies at {place}, {size} {rows[0]['strength']}{since}.{answers.ONE_STD}"
    known = {key: value for key, value in facts(found).items() if key not in (*_ARRAYS, "began")}
    known["sources"] = {row.pop("source"): row for row in rows}
    layers = {"probability, against its peak": found.density}
    return page.Report(
        "The located sources",
        answer,
        known,
        answers.built(layout, found.data),
        partial(pipeline.draw, "location_pictures", found),
        answers.fit_table(layout, found.readings.ravel(), found.predicted.ravel()),
        lambda: {"Where a source may be": answers.still(layout, layers)} if rows else {},
    )


def names(data: ModelData) -> list[str]:
    return [*NAMES, *[HISTORIES] * data.varying]


def save(found: Located, folder: Path) -> None:
    layout, fields = found.layout, {"probability": found.probability}
    writers: dict[str, Any] = {
        "location.png": partial(pipeline.draw, "location_pictures", found),
        "sources.csv": lambda path: exports.write_csv(path, columns(found)),
        "probability.vtu": lambda path: exports.write_vtu(path, layout.nodal, fields),
        "residuals.csv": lambda path: exports.write_residuals(
            path, layout, found.readings.ravel(), found.predicted.ravel()
        ),
        HISTORIES: lambda path: exports.write_csv(path, _histories(found)),
    }
    pipeline.save(
        pipeline.paths_in(folder, names(found.data)),
        writers,
        partial(facts, found),
        partial(report, found),
    )


def _histories(found: Located) -> dict[str, Array]:
    assert found.releases is not None
    _, times, values, stds = found.releases
    table = {"t": times}
    for number, (value, std) in enumerate(zip(values, stds, strict=True), 1):
        table |= {f"source_{number}": value, f"source_{number}_std": std}
    return table


def _rows(found: Located) -> list[dict[str, str]]:
    table = columns(found)
    onsets = found.releases.onsets if found.releases else [None] * len(found.positions)
    measured = [name for name in table if f"{name}_std" in table]
    return [
        {"source": str(row + 1)}
        | {name: with_std(table[name][row], table[f"{name}_std"][row]) for name in measured}
        | ({} if onset is None else {"began": f"{onset:.4g}"})
        for row, onset in enumerate(onsets)
    ]
