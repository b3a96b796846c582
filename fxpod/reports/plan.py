"""A choice of sensors as data, as text and as files."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fxpod.errors import printable
from fxpod.reduced.placement.place import Placed
from fxpod.reports import exports, pipeline
from fxpod.reports.findings import sentences
from fxpod.reports.html import answers, page

NAMES = ("sensors.csv", "plan.png", "summary.json", pipeline.PAGE)


def columns(plan: Placed, rows: Any) -> dict[str, Any]:
    layout = plan.data.layout
    times = None if layout.times is None or rows is plan.firsts else layout.times[rows]
    return exports.sensor_columns(
        layout.sensors[rows], times, layout.ids and [layout.ids[row] for row in rows]
    )


def facts(plan: Placed) -> dict[str, Any]:
    """The content of summary.json."""
    return {
        "count": len(plan.errors),
        "kept": plan.kept,
        "candidates": len(plan.candidates),
        "noise": plan.noise,
        "measure": plan.measure,
        "positions": plan.positions.tolist(),
        "rows": plan.rows.tolist(),
        "errors": plan.errors.tolist(),
        "warnings": sentences(plan.findings),
    }


def text(plan: Placed) -> str:
    table = columns(plan, plan.firsts)
    lines = [
        f"chose {len(plan.errors)} of {len(plan.candidates)} sensors; noise {plan.noise:.3g}",
        f"error is {plan.measure}",
        "",
        "    " + "".join(f"{name:>14}" for name in (*table, "error so far")),
    ]
    for index, (*entries, error) in enumerate(zip(*table.values(), plan.errors, strict=True)):
        cells = (printable(e, 12) if isinstance(e, str) else f"{e:.8g}" for e in entries)
        row = "".join(f"{cell:>14}" for cell in cells)
        lines.append(f"{index + 1:4}{row}{error:14.3g}" + "  kept" * (index < plan.kept))
    return "\n".join(lines)


def report(plan: Placed) -> page.Report:
    answer = (
        f"With these {len(plan.errors)} of {len(plan.candidates):,} sensors and a noise of "
        f"{plan.noise:.3g}, expect {plan.errors[-1]:.3g} for {plan.measure}."
    )
    table = columns(plan, plan.firsts) | {"error_so_far": plan.errors}
    known = {key: facts(plan)[key] for key in ("kept", "candidates", "noise", "warnings")}
    known["sensors"] = {
        str(row + 1): {name: column[row] for name, column in table.items()}
        for row in range(len(plan.errors))
    }
    model = answers.built(plan.data.layout, plan.data)
    return page.Report(
        "Where the sensors should go",
        answer,
        known,
        model,
        partial(pipeline.draw, "plan_pictures", plan),
    )


def save(plan: Placed, paths: Sequence[Path]) -> None:
    """`paths` are in the order of NAMES."""
    writers: dict[str, Any] = {
        "sensors.csv": lambda path: exports.write_csv(path, columns(plan, plan.rows)),
        "plan.png": partial(pipeline.draw, "plan_pictures", plan),
    }
    pipeline.save(
        dict(zip(NAMES, paths, strict=True)), writers, partial(facts, plan), partial(report, plan)
    )
