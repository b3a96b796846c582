"""The summary of an answer, as data and as text."""

import json
import math
from typing import Any

from fxpod.errors import printable
from fxpod.reduced.estimate import Estimate

_VERDICTS = {True: "yes", False: "NO: see the warnings", None: "not judged"}


def facts(estimate: Estimate) -> dict[str, Any]:
    """The content of summary.json."""
    posterior = estimate.posterior
    return {
        "basis": estimate.kind.name,
        "modes": estimate.modes,
        "lam": estimate.lam,
        "noise": estimate.noise,
        "misfit": estimate.misfit,
        "total": estimate.total,
        "total_std": posterior.total_std if posterior else None,
        "strengths": estimate.strengths,
        "parameters": {name: dict(entry) for name, entry in estimate.parameters.items()},
        "error_bars_include": estimate.includes if posterior else [],
        "adequate": estimate.adequate,
        "outliers": [estimate.layout.describe(row) for row in estimate.outliers],
        "sharp": estimate.sharp,
        "bounded": estimate.bounded,
        "warnings": list(estimate.warnings),
    }


def as_json(content: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(content), indent=2, allow_nan=False)


def text(estimate: Estimate) -> str:
    known = facts(estimate)
    spread = "" if known["total_std"] is None else f" ± {known['total_std']:.2g}"
    if spread and estimate.kind.from_snapshots:
        spread += " (from noise only, not the basis's own error)"
    kinds = [kind for kind in ("sharp", "bounded") if known[kind]]
    lines = [
        f"basis     {', '.join([estimate.kind.name, f'{estimate.modes} modes', *kinds])}",
        f"lambda    {estimate.lam:.3g}",
        f"noise     {'unknown' if math.isnan(estimate.noise) else format(estimate.noise, '.3g')}",
        f"misfit    {estimate.misfit:.3g}",
        f"total     {estimate.total:.5g}{spread}",
        f"adequate  {_VERDICTS[estimate.adequate]}",
    ]
    if known["error_bars_include"]:
        lines.append(f"the error bars include {', '.join(known['error_bars_include'])}")
    lines += [
        f"parameter {printable(name)} = {entry['value']:.5g} ± {entry['std']:.2g}"
        for name, entry in known["parameters"].items()
    ]
    if known["strengths"]:
        width = max(len(printable(name)) for name in [*known["strengths"], "source"])
        lines += ["", f"{'source':{width}}  {'strength':>12}  {'std error':>10}  {'integral':>12}"]
        lines += [
            f"{printable(name):{width}}  "
            + "{value:12.5g}  {std:10.2g}  {total:12.5g}".format(**row)
            for name, row in known["strengths"].items()
        ]
    return "\n".join(lines)
