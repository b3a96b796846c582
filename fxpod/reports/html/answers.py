"""The report of each kind of answer, from the facts of its summary."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices, format_point
from fxpod.errors import printable
from fxpod.reduced.dynamics import fields
from fxpod.reduced.dynamics.probes import probe_histories
from fxpod.reduced.dynamics.tracking import Track
from fxpod.reduced.model import parameters
from fxpod.reduced.model.data import Layout, ModelData
from fxpod.reduced.static.estimate import Estimate
from fxpod.reports import pipeline
from fxpod.reports.html import figures
from fxpod.reports.html.page import MOST_ROWS, Report
from fxpod.reports.html.wording import with_std

ONE_STD = " Each ± is one standard deviation."


def of_result(estimate: Estimate, facts: Mapping[str, Any]) -> Report:
    draw, noun = partial(pipeline.draw, "pictures", estimate), pipeline.sought(estimate.layout)

    def shown() -> dict[str, Any]:
        layers = {"f": estimate.source}
        if estimate.posterior and estimate.posterior.is_quick:
            layers["std of f"] = estimate.posterior.std
        return {f"The {noun}": still(estimate.layout, layers)}

    answer = f"The {noun}'s total is {with_std(facts['total'], facts['total_std'])}"
    if len(facts["strengths"]) > 1:
        name, row = max(facts["strengths"].items(), key=lambda item: abs(item[1]["total"]))
        answer += f". The largest part is {printable(name)}, at a strength of "
        answer += with_std(row["value"], row["std"])
    elif facts["peak"] and not facts["strengths"]:
        answer += f", and it peaks at {format_point(facts['peak'], 4)}"
    answer += "." + (ONE_STD if "±" in answer else " This kind of answer has no error bar.")
    model = built(estimate.layout, estimate.operator.data if estimate.operator else None)
    tables = fit_table(estimate.layout, estimate.readings, estimate.predicted)
    return Report(f"The recovered {noun}", answer, facts, model, draw, tables, shown)


def _transfer_curve(name: str, found: Mapping[str, Array]) -> dict[str, Any]:
    """Where the surface nears the ambient the quotient is noise, and is left out."""
    clear = np.abs(found["value"]) > 2 * found["std"]
    rows = np.flatnonzero(clear if clear.any() else np.isfinite(found["value"] + found["std"]))
    rows = rows[np.argsort(found["surface"][rows])]
    surface, value, std = (found[key][rows] for key in ("surface", "value", "std"))
    return figures.curve(("u at the surface", name), surface, value, std=std)


def of_history(
    track: Track, facts: Mapping[str, Any], transfers: Mapping[str, Any] | None = None
) -> Report:
    times, layout, readings = track.log.times, track.data.layout, track.log.readings
    peak = track.peak
    draw = partial(pipeline.draw, "history_pictures", track, peak)

    def shown() -> dict[str, Any]:
        names, most = [*track.names, "total"], figures.MOST_CURVES
        largest = np.sort(np.argsort(-np.abs(track.values[:, :-1]).mean(axis=0))[: most - 1])
        histories = [
            figures.curve(
                ("t", names[k]), times, track.values[:, k], std=track.variances[:, k] ** 0.5
            )
            for k in (*largest, -1)
        ]
        fits = [
            figures.curve(
                ("t", layout.describe(k)), times, track.fit.predicted[:, k], dots=readings[:, k]
            )
            for k in np.argsort(-np.nansum(track.fit.residuals**2, axis=0))[:most]
        ]
        rows = np.searchsorted(times, np.linspace(times[0], times[-1], figures.MOST_FRAMES))
        rows = np.union1d(rows.clip(0, len(times) - 1), [peak.row])

        def layers(nodes: Indices) -> dict[str, Array]:
            states = track.fit.coordinates(track.fit.rows[rows]) @ layout.nodal.states[nodes].T
            return {
                "u": states,
                "f": np.array([fields.source(track, t, nodes) for t in times[rows]]),
            }

        start = int(np.searchsorted(rows, peak.row))
        probes = [
            figures.curve(("t", name + ending), times, entry[key], std=entry[std])
            for name, entry in [*probe_histories(track).items()][:most]
            for ending, key, std in (("", "value", "std"), (", its peak", "peak", "peak_std"))
            if key in entry
        ]
        boiling = [_transfer_curve(*each) for each in (transfers or {}).items()]
        return {
            "The histories, with 95% intervals": {"curves": histories},
            **({"u at the probes, with 95% intervals": {"curves": probes}} if probes else {}),
            **({"The transfer coefficients": {"curves": boiling}} if boiling else {}),
            "The field in time": figures.field(
                layout, layers, peak.node, times[rows].tolist(), start
            ),
            "Readings (dots) against the fit, the worst sensor first": {"curves": fits},
        }

    column = 0 if len(track.names) == 1 else -1
    name = printable(track.names[0]) if column == 0 else "The source's total"
    values, row = track.values[:, column], int(np.abs(track.values[:, column]).argmax())
    answer = (
        f"{name} reaches {with_std(values[row], track.variances[row, column] ** 0.5)} at "
        f"t = {times[row]:g}. The {'lowest' if peak.lowest else 'highest'} u is "
        f"{with_std(peak.value, peak.std)}, at {format_point(peak.position, 4)} "
        f"and t = {times[peak.row]:g}.{ONE_STD}"
    )
    return Report(
        "The recovered history", answer, facts, built(layout, track.data), draw, {}, shown
    )


def of_model(data: ModelData) -> Report:
    layout, reduction = data.layout, data.reduction
    sought = (
        f"{len(reduction.names)} named sources" if reduction.kind.named_strengths else "a field"
    )
    answer = f"It finds {sought}{' in time' * data.varying} from {len(layout.sensors):,} "
    facts = {
        "parameters": parameters.parameters(data.equation, data.posterior),
        "warnings": data.posterior.warnings if data.posterior else [],
    }
    answer += "sensors." if data.varying else "readings."
    return Report("fxpod model", answer, facts, built(layout, data))


def built(layout: Layout, data: ModelData | None) -> dict[str, Any]:
    """How the model was built. An answer by full finite elements has only a layout."""
    points, final = layout.nodal.points, layout.final_time
    facts: dict[str, Any] = {
        "domain": " to ".join(
            format_point(end, 7) for end in (points.min(axis=0), points.max(axis=0))
        ),
        "nodes": len(points),
        "sensors": len(np.unique(layout.sensors, axis=0)),
    }
    if data is None:
        return facts
    if layout.times is None and not data.varying:
        facts["read_at"] = "the steady state" if math.isinf(final) else f"t = {final:g}"
    reduction, equation = data.reduction, data.equation
    facts |= {"largest_cell": data.h, "time_step": data.dt, "basis": reduction.basis}
    facts |= {"modes": len(reduction.totals), "sources": reduction.names, "penalty": data.penalty}
    if equation:
        ranges = zip(equation.parameters, equation.ranges.tolist(), strict=True)
        facts |= {"states": equation.states, "error_of_the_reduction": equation.error}
        facts["signals"] = equation.signals
        facts["parameters'_ranges"] = [
            f"{name}: {low:g} to {high:g}" for name, (low, high) in ranges
        ]
    return facts


def still(layout: Layout, layers: Mapping[str, Array]) -> dict[str, Any]:
    """Fields that do not vary in time. A solid is first cut at the peak of the first."""
    peak = int(np.abs(next(iter(layers.values()))).argmax())
    return figures.field(layout, lambda nodes: {k: v[nodes] for k, v in layers.items()}, peak)


def fit_table(layout: Layout, readings: Array, predicted: Array) -> dict[str, list[dict[str, Any]]]:
    residuals = readings - predicted
    worst = np.argsort(-np.abs(residuals))[: min(MOST_ROWS, np.isfinite(residuals).sum())]
    some = f": the worst {len(worst)}" if len(worst) == MOST_ROWS else ", the worst first"
    columns = {"read": readings, "fitted": predicted, "difference": residuals}
    rows = [
        {"sensor": layout.describe(row)} | {name: values[row] for name, values in columns.items()}
        for row in worst
    ]
    return {f"Readings against the fit{some}": rows}
