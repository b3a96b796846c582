"""Located sources as data, as text and as files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.location.locate import Located
from fxpod.reports import exports, summary
from fxpod.reports.html import answers, page
from fxpod.reports.html.wording import with_std
from fxpod.storage.writing import atomically, require_writable

NAMES = (
    "location.png",
    "sources.csv",
    "probability.vtu",
    "residuals.csv",
    "summary.json",
    page.NAME,
)
_ARRAYS = ("positions", "covariances", "strengths", "strength_std")
_ASSUMPTIONS = [
    "each source is one point, and not several that the sensors cannot separate",
    "the stated coefficients, boundary conditions and sensor positions are right",
]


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
    others = ("noise", "misfit", "error_bars_include", "adequate", "warnings")
    return (
        {"count": len(found.positions)}
        | {name: getattr(found, name).tolist() for name in _ARRAYS}
        | {name: getattr(found, name) for name in others}
        | {"error_bars_assume": _ASSUMPTIONS}
    )


def text(found: Located) -> str:
    lines = [
        f"sources   {len(found.positions) or 'none stands out from the noise'}",
        f"noise     {found.noise:.3g}",
        f"misfit    {found.misfit:.3g}",
        f"adequate  {summary.VERDICTS[found.adequate]}",
    ]
    if len(found.positions):
        lines += [f"the error bars include {', '.join(found.error_bars_include)}"]
        lines += [f"the error bars assume {'; '.join(_ASSUMPTIONS)}", ""]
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
        partial(draw, found),
        answers.fit_table(layout, found.readings, found.predicted),
        lambda: {"Where a source may be": answers.still(layout, layers)} if rows else {},
    )


def draw(found: Located, path: Path | None, truth: Any = None) -> Any:
    from fxpod.reports import location_pictures

    return location_pictures.draw(found, path, truth)


def save(found: Located, folder: Path) -> None:
    for name in NAMES:
        require_writable(folder / name)
    layout = found.data.layout
    draw(found, folder / "location.png")
    exports.write_csv(folder / "sources.csv", columns(found))
    exports.write_vtu(folder / "probability.vtu", layout.nodal, {"probability": found.probability})
    exports.write_residuals(folder / "residuals.csv", layout, found.readings, found.predicted)
    with atomically(folder / "summary.json") as stream:
        stream.write(f"{summary.as_json(facts(found))}\n".encode())
    page.write(folder / page.NAME, report(found), folder / "location.png")


def _rows(found: Located) -> list[dict[str, str]]:
    table = columns(found)
    names = [name for name in table if not name.endswith("_std")]
    return [
        {"source": str(row + 1)}
        | {name: with_std(table[name][row], table[f"{name}_std"][row]) for name in names}
        for row in range(len(found.positions))
    ]
