"""The summary of an answer, as data and as text."""

import json
import math
import textwrap
from typing import Any

import numpy as np

from fxpod.arrays import format_point
from fxpod.errors import printable
from fxpod.reduced.static.estimate import NO_POSTERIOR, Estimate, ModalEstimate
from fxpod.reduced.statistics import budget as doubt

VERDICTS = {True: "yes", False: "NO: see the warnings", None: "not judged"}


def facts(estimate: Estimate) -> dict[str, Any]:
    """The content of summary.json."""
    posterior, peak = estimate.posterior, int(np.abs(estimate.source).argmax())
    is_sourced = bool(estimate.source[peak])
    return {
        "basis": estimate.kind.name,
        "modes": estimate.modes,
        "lam": estimate.lam,
        "noise": estimate.noise,
        "misfit": estimate.misfit,
        "total": estimate.total,
        "total_std": posterior.total_std if posterior else None,
        "strengths": estimate.strengths,
        "parameters": {name: dict(known) for name, known in estimate.parameters.items()},
        "error_bars_include": estimate.includes if posterior else [],
        "error_bars_assume": _assumptions(estimate),
        "peak": estimate.layout.nodal.points[peak].tolist() if is_sourced else None,
        "peak_value": float(estimate.source[peak]),
        "blind_share": estimate.sight and estimate.sight.share,
        "adequate": estimate.adequate,
        "not_judged": _unjudged(estimate),
        "outliers": [estimate.layout.describe(row) for row in estimate.outliers],
        "sharp": estimate.sharp,
        "bounded": estimate.bounded,
        "warnings": list(estimate.warnings),
        "notes": list(estimate.notes),
    }


def _unjudged(estimate: Estimate) -> str | None:
    if estimate.adequate is not None:
        return None
    return f"{estimate.unjudged}; so a faulty sensor would go unnoticed"


def _assumptions(estimate: Estimate) -> list[str]:
    """What the error bars leave out, since no doubt stands for it."""
    if not isinstance(estimate, ModalEstimate) or not estimate.posterior:
        return []
    kind, includes, data = estimate.kind, estimate.includes, estimate.operator.data
    other = "other " if estimate.parameters else ""
    assumptions = {
        f"exact {other}coefficients, boundary conditions and sensor positions": True,
        "independent noise": doubt.CORRELATION not in includes,
        "no error from the mesh": doubt.MESH not in includes,
        "no error from the time step": data.dt is not None and doubt.STEP not in includes,
        "no error from the basis itself, which is often the largest (build again to include it)": (
            kind.from_snapshots and doubt.BASIS not in includes
        ),
        "a source like the training ones": kind.from_snapshots,
        "no source but the listed ones": kind.named_strengths,
        "a source as smooth as the penalty, and no stronger where unseen": kind.nodal_fields,
        "no bounds": estimate.bounded,
    }
    return [assumption for assumption, holds in assumptions.items() if holds]


def as_json(content: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(content), indent=2, allow_nan=False)


def text(estimate: Estimate) -> str:
    known = facts(estimate)
    spread = "" if known["total_std"] is None else f" ± {known['total_std']:.2g}"
    kinds = [kind for kind in ("sharp", "bounded") if known[kind]]
    lines = [
        f"basis     {', '.join([estimate.kind.name, f'{estimate.modes} modes', *kinds])}",
        f"lambda    {estimate.lam:.3g}",
        f"noise     {'unknown' if math.isnan(estimate.noise) else format(estimate.noise, '.3g')}",
        f"misfit    {estimate.misfit:.3g}",
        f"total     {estimate.total:.5g}{spread}",
    ]
    if known["peak"]:
        lines.append(f"peak      {known['peak_value']:.4g} at {format_point(known['peak'], 4)}")
    if (known["blind_share"] or 0) >= 0.005:
        lines.append(f"blind     {known['blind_share']:.0%} of the domain")
    lines += [
        f"parameter {printable(name)} = {row['value']:.5g} ± {row['std']:.2g}"
        for name, row in known["parameters"].items()
    ]
    reason = f": {known['not_judged']}" if known["not_judged"] else ""
    lines.append(entry("adequate", VERDICTS[estimate.adequate] + reason))
    if known["error_bars_include"]:
        for verb in ("include", "assume"):
            listed = "; ".join(known[f"error_bars_{verb}"])
            lines.append(entry("±", f"the error bars {verb} {listed}"))
    else:
        lines.append(entry("±", f"no error bars: {NO_POSTERIOR}"))
    lines += [entry("note", note) for note in known["notes"]]
    if known["strengths"]:
        width = max(len(printable(name)) for name in [*known["strengths"], "source"])
        lines += ["", f"{'source':{width}}  {'strength':>12}  {'std error':>10}  {'integral':>12}"]
        lines += [
            f"{printable(name):{width}}  "
            + "{value:12.5g}  {std:10.2g}  {total:12.5g}".format(**row)
            for name, row in known["strengths"].items()
        ]
    return "\n".join(lines)


def entry(heading: str, content: str) -> str:
    return textwrap.fill(content, 100, initial_indent=f"{heading:10}", subsequent_indent=" " * 10)
