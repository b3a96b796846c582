"""The summary of a history, as data and as text."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import Array, format_point
from fxpod.errors import printable
from fxpod.reduced.dynamics.checks import unfelt_after
from fxpod.reduced.dynamics.fields import Peak
from fxpod.reduced.dynamics.tracking import Track
from fxpod.reduced.statistics import budget as doubt
from fxpod.reports.summary import entry

_VERDICTS = {True: "yes", False: "NO: see the warnings", None: "not judged"}
_MOST_OUTLIERS = 100


def strengths(track: Track) -> dict[str, dict[str, Array]]:
    totals = (track.data.reduction.totals * track.gains)[track.log.unknown]
    columns = track.names, track.values.T, track.variances.T, totals
    return {
        name: {"value": values.copy(), "std": np.sqrt(variances), "total": total * values}
        for name, values, variances, total in zip(*columns, strict=False)
    }


def facts(track: Track, peak: Peak) -> dict[str, Any]:
    """The content of summary.json."""
    times, layout, verdict = track.log.times, track.data.layout, track.verdict
    *sources, total = (
        _outline(times, values, variances)
        for values, variances in zip(track.values.T, track.variances.T, strict=True)
    )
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
        "peak": {
            "value": peak.value,
            "std": peak.std,
            "position": layout.nodal.points[peak.node].tolist(),
            "t": float(times[peak.row]),
            "lowest": peak.lowest,
        },
        "parameters": track.parameters,
        "offsets": None if track.log.bias is None else track.fit.offsets.tolist(),
        "error_bars_include": list(track.includes),
        "error_bars_assume": _assumptions(track),
        "adequate": verdict.adequate,
        "not_judged": verdict.reason,
        "outliers": [
            f"{layout.describe(sensor)}, t = {times[row]:g}"
            for row, sensor in verdict.outliers[:_MOST_OUTLIERS]
        ],
        "sharp": track.options.sharp,
        "bounded": track.options.bounds is not None,
        "warnings": list(track.warnings),
    }


def text(facts: dict[str, Any]) -> str:
    peak, reason = facts["peak"], facts["not_judged"]
    kinds = [facts["basis"], *(kind for kind in ("sharp", "bounded") if facts[kind])]
    lines = [
        "history   {} rows, t = {:g} to {:g}".format(facts["rows"], *facts["span"]),
        f"basis     {', '.join(kinds)}",
        *[f"lambda    {facts['lam']:.3g}"] * math.isfinite(facts["lam"]),
        f"noise     {facts['noise']:.3g}",
        f"misfit    {facts['misfit']:.3g}",
        f"{'lowest u' if peak['lowest'] else 'peak u':10}{peak['value']:.5g} ± {peak['std']:.2g} "
        f"at {format_point(peak['position'], 4)}, t = {peak['t']:g}",
        entry("adequate", _VERDICTS[facts["adequate"]] + (f": {reason}" if reason else "")),
        entry("±", f"the error bars include {'; '.join(facts['error_bars_include'])}"),
        entry("±", f"the error bars assume {'; '.join(facts['error_bars_assume'])}"),
    ]
    lines += [
        f"parameter {printable(name)} = {found['value']:.5g} ± {found['std']:.2g}"
        for name, found in facts["parameters"].items()
    ]
    rows = [(printable(name), row) for name, row in facts["strengths"].items()]
    width = max(len(name) for name, _ in [*rows, ("source", None)])
    headings = ("mean", "largest", "at t", "∫ dt", "typical std")
    lines += ["", f"{'source':{width}}" + "".join(f"{heading:>13}" for heading in headings)]
    layout = "{mean:13.5g}{largest:13.5g}{largest_at:13.6g}{integral:13.5g}{typical_std:13.2g}"
    lines += [
        f"{name:{width}}" + layout.format(**row) for name, row in [*rows, ("total", facts["total"])]
    ]
    return "\n".join(lines)


def _outline(times: Array, values: Array, variances: Array) -> dict[str, float]:
    integral, row = float(np.diff(times) @ (values[1:] + values[:-1]) / 2), np.abs(values).argmax()
    return {
        "mean": integral / float(np.ptp(times)) if len(times) > 1 else float(values[0]),
        "largest": float(values[row]),
        "largest_at": float(times[row]),
        "integral": integral,
        "typical_std": float(np.sqrt(np.median(variances))),
    }


def _assumptions(track: Track) -> list[str]:
    log, other = track.log, "other " * bool(track.parameters)
    late = unfelt_after(track.fit) if track.names else None
    assumptions = {
        f"that the sources go on as before after t = {late or 0:.4g}, since a later change may "
        "not have reached the sensors yet": late is not None,
        f"exact {other}coefficients, boundary conditions, known inputs and sensor positions": True,
        "independent noise": doubt.CORRELATION not in track.includes,
        "no error from the mesh": doubt.MESH not in track.includes,
        "no error from the time step": bool(track.data.dt) and doubt.STEP not in track.includes,
        "no flicker that is too fast and too weak for any sensor to notice": True,
        "no source but the listed ones": bool(track.data.reduction.names),
        f"a start that is {log.initial or 'as given'}": log.initial != "unknown",
        "no bounds": track.options.bounds is not None,
        "sound sensors, since with no more of them than unknowns any drift passes for a source": (
            len(log.unknown) >= log.readings.shape[1]
        ),
    }
    return [assumption for assumption, holds in assumptions.items() if holds]
