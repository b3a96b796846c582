"""The summary of a history, as data and as text."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import Array, format_point
from fxpod.errors import printable
from fxpod.reduced.dynamics.checks import unfelt_after
from fxpod.reduced.dynamics.derived import live_settings
from fxpod.reduced.dynamics.probes import probe_histories
from fxpod.reduced.dynamics.tracking import Track
from fxpod.reduced.model.parameters import parameters
from fxpod.reduced.statistics.findings import Finding
from fxpod.reports import pipeline
from fxpod.reports.findings import describe, sentences

_MOST_OUTLIERS = 100


def strengths(track: Track) -> dict[str, dict[str, Array]]:
    totals = (track.data.reduction.totals * track.gains)[track.log.unknown]
    columns = track.names, track.values.T, track.variances.T, totals
    return {
        name: {"value": values.copy(), "std": np.sqrt(variances), "total": total * values}
        for name, values, variances, total in zip(*columns, strict=False)
    }


def facts(track: Track) -> dict[str, Any]:
    """The content of summary.json."""
    times, layout, peak = track.log.times, track.data.layout, track.peak
    outliers = map(
        track.log.observations.sampling.reading, track.diagnosis.outliers[:_MOST_OUTLIERS]
    )
    typical = {cause: np.median(variances[:, -1]) for cause, variances in track.budget.items()}
    unresolved = [Finding("unresolved state", t=times[track.first_resolved])] * bool(
        track.first_resolved
    )
    *sources, total = (
        _outline(times, *columns)
        for columns in zip(track.values.T, track.variances.T, *track.integrals, strict=True)
    )
    probes = {name: _of_probe(times, entry) for name, entry in probe_histories(track).items()}
    return {
        "basis": track.data.reduction.basis,
        "rows": len(times),
        "span": [float(times[0]), float(times[-1])],
        "lam": float(track.lam),
        "weights": track.lam.weights,
        "noise": track.prior.noise,
        "misfit": track.misfit,
        "total": total,
        "strengths": dict(zip(track.names, sources, strict=True)),
        **({"probes": probes} if probes else {}),
        "peak": {
            "value": peak.value,
            "std": peak.std,
            "position": peak.position.tolist(),
            "t": float(times[peak.row]),
            "lowest": peak.lowest,
        },
        "parameters": parameters(track.data.equation, track.data.posterior),
        "offsets": None if track.log.observations.bias is None else track.fit.offsets.tolist(),
        "outliers": [describe(layout, reading) for reading in outliers],
        "sharp": track.options.sharp,
        "bounded": track.options.bounds is not None,
        "notes": sentences(unresolved),
        "settings": live_settings(track),
    } | pipeline.trust(
        layout, track.diagnosis, track.findings, typical, track.causes, _assumptions(track)
    )


def text(facts: dict[str, Any]) -> str:
    peak = facts["peak"]
    kinds = [facts["basis"], *(kind for kind in ("sharp", "bounded") if facts[kind])]
    lines = [
        "history   {} rows, t = {:g} to {:g}".format(facts["rows"], *facts["span"]),
        f"basis     {', '.join(kinds)}",
        *[f"lambda    {facts['lam']:.3g}"] * math.isfinite(facts["lam"]),
        f"noise     {facts['noise']:.3g}",
        f"misfit    {facts['misfit']:.3g}",
        f"{'lowest u' if peak['lowest'] else 'peak u':10}{peak['value']:.5g} ± {peak['std']:.2g} "
        f"at {format_point(peak['position'], 4)}, t = {peak['t']:g}",
        *pipeline.trust_lines(facts, "the total at a typical row"),
        *(pipeline.entry("note", note) for note in facts["notes"]),
    ]
    rows = [(printable(name), row) for name, row in facts["strengths"].items()]
    width = max(len(name) for name, _ in [*rows, ("source", None)])
    headings = ("mean", "largest", "at t", "∫ dt", "its std", "typical std")
    lines += ["", f"{'source':{width}}" + "".join(f"{heading:>13}" for heading in headings)]
    layout = "{mean:13.5g}{largest:13.5g}{largest_at:13.6g}{integral:13.5g}{integral_std:13.2g}"
    layout += "{typical_std:13.2g}"
    lines += [
        f"{name:{width}}" + layout.format(**row) for name, row in [*rows, ("total", facts["total"])]
    ]
    return "\n".join(lines + pipeline.probe_lines(facts.get("probes", {})))


def _of_probe(times: Array, entry: dict[str, Array]) -> dict[str, float]:
    """Its highest value, with the std and the time of that; and likewise a shape's peak."""
    row = entry["value"].argmax()
    found = {"highest": entry["value"][row], "highest_std": entry["std"][row]}
    found |= {"highest_at": times[row], "last": entry["value"][-1], "last_std": entry["std"][-1]}
    if "peak" in entry:
        row = entry["peak"].argmax()
        found |= {"peak": entry["peak"][row], "peak_std": entry["peak_std"][row]}
    return {key: float(value) for key, value in found.items()}


def _outline(
    times: Array, values: Array, variances: Array, integral: float, std: float
) -> dict[str, float]:
    integral, row = float(integral), np.abs(values).argmax()
    return {
        "mean": integral / float(np.ptp(times)) if len(times) > 1 else float(values[0]),
        "largest": float(values[row]),
        "largest_at": float(times[row]),
        "integral": integral,
        "integral_std": float(std),
        "typical_std": float(np.sqrt(np.median(variances))),
    }


def _assumptions(track: Track) -> dict[str, bool]:
    log, late = track.log, unfelt_after(track.fit) if track.names else None
    return {
        f"that the sources go on as before after t = {late or 0:.4g}, since a later change may "
        "not have reached the sensors yet": late is not None,
        **pipeline.assumptions(track.data, track.causes),
        "no flicker that is too fast and too weak for any sensor to notice": True,
        f"a start that is {log.initial or 'as given'}": log.initial != "unknown",
        "no bounds": track.options.bounds is not None,
        "sound sensors, since with no more of them than unknowns any drift passes for a source": (
            len(log.unknown) >= log.readings.shape[1]
        ),
    }
