"""The summary of an answer, as data and as text."""

import json
import math
from typing import Any

from fxpod.errors import printable
from fxpod.reduced.answer import Answer

_VERDICTS = {True: "yes", False: "NO: see the warnings", None: "not judged"}


def summary(answer: Answer) -> dict[str, Any]:
    """The content of summary.json."""
    posterior = answer.posterior
    return {
        "basis": answer.basis,
        "modes": answer.modes,
        "lam": answer.lam,
        "noise": answer.noise,
        "misfit": answer.misfit,
        "total": answer.total,
        "total_std": posterior.total_std if posterior else None,
        "strengths": answer.strengths,
        "adequate": answer.adequate,
        "outliers": [answer.layout.describe(row) for row in answer.outliers],
        "sharp": answer.sharp,
        "bounded": answer.bounded,
        "warnings": list(answer.warnings),
    }


def as_json(content: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(content), indent=2, allow_nan=False)


def text(answer: Answer) -> str:
    facts = summary(answer)
    spread = "" if facts["total_std"] is None else f" ± {facts['total_std']:.2g}"
    if spread and answer.basis == "pod":
        spread += " (from noise only, not the basis's own error)"
    kinds = [kind for kind in ("sharp", "bounded") if facts[kind]]
    lines = [
        f"basis     {', '.join([answer.basis, f'{answer.modes} modes', *kinds])}",
        f"lambda    {answer.lam:.3g}",
        f"noise     {'unknown' if math.isnan(answer.noise) else format(answer.noise, '.3g')}",
        f"misfit    {answer.misfit:.3g}",
        f"total     {answer.total:.5g}{spread}",
        f"adequate  {_VERDICTS[answer.adequate]}",
    ]
    if facts["strengths"]:
        width = max(len(printable(name)) for name in [*facts["strengths"], "source"])
        lines += ["", f"{'source':{width}}  {'strength':>12}  {'std error':>10}  {'integral':>12}"]
        lines += [
            f"{printable(name):{width}}  "
            + "{value:12.5g}  {std:10.2g}  {total:12.5g}".format(**row)
            for name, row in facts["strengths"].items()
        ]
    return "\n".join(lines)
