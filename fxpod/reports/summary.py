"""The summary of an answer, as data and as text."""

import math
from typing import Any

import numpy as np

from fxpod.arrays import format_point
from fxpod.errors import printable
from fxpod.reduced.static.estimate import Estimate
from fxpod.reduced.statistics.budget import Cause
from fxpod.reports import pipeline
from fxpod.reports.findings import sentences

NO_POSTERIOR = (
    "that needs a reduced model, no bounds on a field, sharp=False, a noise that is given or can "
    "be estimated, and λ > 0 unless the readings determine every mode"
)


def facts(estimate: Estimate) -> dict[str, Any]:
    """The content of summary.json."""
    posterior, peak = estimate.posterior, int(np.abs(estimate.source).argmax())
    budget, causes = (posterior.total_budget, posterior.causes) if posterior else ({}, [])
    is_sourced, probes = bool(estimate.source[peak]), probes_of(estimate)
    return {
        "basis": estimate.kind.name,
        "unknown": estimate.layout.unknown,
        "modes": estimate.modes,
        "lam": estimate.lam,
        "noise": estimate.noise,
        "misfit": estimate.misfit,
        "total": estimate.total,
        "total_std": posterior.total_std if posterior else None,
        "strengths": estimate.strengths,
        **({"probes": probes} if probes else {}),
        "parameters": {name: dict(known) for name, known in estimate.parameters.items()},
        "peak": estimate.layout.nodal.points[peak].tolist() if is_sourced else None,
        "peak_value": float(estimate.source[peak]),
        "blind_share": estimate.sight and estimate.sight.share,
        "outliers": [estimate.layout.describe(row) for row in estimate.outliers],
        "sharp": estimate.sharp,
        "bounded": estimate.bounded,
        "notes": sentences(estimate.notes, estimate.layout),
    } | pipeline.trust(
        estimate.layout,
        estimate.diagnosis,
        estimate.findings,
        budget,
        causes,
        _assumptions(estimate, causes),
    )


def probes_of(estimate: Estimate) -> dict[str, dict[str, float]]:
    from fxpod.reduced.static import probes

    return probes.probes_of(estimate)


def _assumptions(estimate: Estimate, causes: list[Cause]) -> dict[str, bool]:
    if estimate.operator is None:
        return {}
    kind = estimate.kind
    return pipeline.assumptions(estimate.operator.data, causes) | {
        "no error from the basis itself, which is often the largest (build again to include it)": (
            kind.from_snapshots and Cause.BASIS not in causes
        ),
        "a source like the training ones": kind.from_snapshots,
        "a source as smooth as the penalty, and no stronger where unseen": kind.nodal_fields,
        "no bounds": estimate.bounded,
    }


def text(estimate: Estimate) -> str:
    known = facts(estimate)
    spread = "" if known["total_std"] is None else f" ± {known['total_std']:.2g}"
    kinds = [kind for kind in ("sharp", "bounded") if known[kind]]
    lines = [
        f"basis     {', '.join([estimate.kind.name, f'{estimate.modes} modes', *kinds])}",
        *["unknown   u at t = 0, less the problem's own initial"] * (known["unknown"] == "initial"),
        f"lambda    {estimate.lam:.3g}",
        f"noise     {'unknown' if math.isnan(estimate.noise) else format(estimate.noise, '.3g')}",
        f"misfit    {estimate.misfit:.3g}",
        f"total     {estimate.total:.5g}{spread}",
    ]
    if known["peak"]:
        lines.append(f"peak      {known['peak_value']:.4g} at {format_point(known['peak'], 4)}")
    if (known["blind_share"] or 0) >= 0.005:
        lines.append(f"blind     {known['blind_share']:.0%} of the domain")
    lines += pipeline.trust_lines(known)
    if not estimate.posterior:
        lines.append(pipeline.entry("±", f"no error bars: {NO_POSTERIOR}"))
    lines += [pipeline.entry("note", note) for note in known["notes"]]
    if known["strengths"]:
        width = max(len(printable(name)) for name in [*known["strengths"], "source"])
        lines += ["", f"{'source':{width}}  {'strength':>12}  {'std error':>10}  {'integral':>12}"]
        lines += [
            f"{printable(name):{width}}  "
            + "{value:12.5g}  {std:10.2g}  {total:12.5g}".format(**row)
            for name, row in known["strengths"].items()
        ]
    return "\n".join(lines + pipeline.probe_lines(known.get("probes", {})))
