"""What every kind of answer goes through: facts, then text, JSON, files and a page from them."""

import json
import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.model.data import Layout, ModelData
from fxpod.reduced.statistics.budget import Budget, Cause
from fxpod.reduced.statistics.diagnostics import Diagnosis
from fxpod.reduced.statistics.findings import Finding
from fxpod.reports.findings import CAUSES, sentences
from fxpod.storage.writing import atomically, require_writable

if TYPE_CHECKING:
    from fxpod.reports.html.page import Report

SUMMARY, PAGE = "summary.json", "report.html"
_VERDICTS = {True: "yes", False: "NO: see the warnings", None: "not judged"}


def stds(budget: Budget) -> dict[str, Any]:
    """The public `error_budget`."""
    roots = {cause.value: np.sqrt(variance) for cause, variance in budget.items()}
    return {cause: root if np.ndim(root) else float(root) for cause, root in roots.items()}


def trust(
    layout: Layout,
    diagnosis: Diagnosis,
    findings: Iterable[Finding],
    budget: Budget,
    causes: Collection[Cause],
    assumptions: Mapping[str, Any],
) -> dict[str, Any]:
    """The facts on how far to trust an answer. Of `assumptions`, those that are true are listed."""
    unjudged = diagnosis.unjudged if diagnosis.adequate is None else None
    return {
        "error_budget": stds(budget),
        "error_bars_include": [CAUSES[cause] for cause in causes],
        "error_bars_assume": [text for text, holds in assumptions.items() if holds and causes],
        "adequate": diagnosis.adequate,
        "not_judged": unjudged and sentences([unjudged])[0],
        "warnings": sentences(findings, layout),
    }


def assumptions(data: ModelData, causes: Collection[Cause]) -> dict[str, bool]:
    """What any error bars leave out, unless an error term stands for it."""
    other, inputs = "other " * (Cause.PARAMETERS in causes), "known inputs, " * data.varying
    return {
        f"exact {other}coefficients, boundary conditions, {inputs}and sensor positions": True,
        "independent noise": Cause.CORRELATION not in causes,
        "no error from the mesh": Cause.MESH not in causes,
        "no error from the time step": bool(data.dt) and Cause.STEP not in causes,
        "no source but the listed ones": data.reduction.kind.named_strengths,
    }


def trust_lines(facts: Mapping[str, Any], of_budget: str = "the total") -> list[str]:
    """The parameters and the facts of `trust`, as text."""
    lines = [
        f"parameter {printable(name)} = {row['value']:.5g} ± {row['std']:.2g}"
        for name, row in facts.get("parameters", {}).items()
    ]
    reason = f": {facts['not_judged']}" if facts["not_judged"] else ""
    lines.append(entry("adequate", _VERDICTS[facts["adequate"]] + reason))
    if budget := sorted(facts["error_budget"].items(), key=lambda item: -item[1]):
        parts = ", ".join(f"{cause} {std:.2g}" for cause, std in budget)
        lines.append(entry("budget", f"the std of {of_budget}, by cause: {parts}"))
    for verb in ("include", "assume"):
        if listed := "; ".join(facts[f"error_bars_{verb}"]):
            lines.append(entry("±", f"the error bars {verb} {listed}"))
    return lines


def sought(layout: Layout) -> str:
    return "initial value" if layout.unknown == "initial" else "source"


def entry(heading: str, content: str) -> str:
    return textwrap.fill(content, 100, initial_indent=f"{heading:10}", subsequent_indent=" " * 10)


def as_json(content: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(content), indent=2, allow_nan=False)


def draw(module: str, *arguments: Any) -> Any:
    """The picture by this module of reports/. Only now is matplotlib loaded."""
    return import_module(f"fxpod.reports.{module}").draw(*arguments)


def paths_in(
    folder: Path, names: Collection[str], only: Collection[str] | None = None
) -> dict[str, Path]:
    """Where to write the files of these `names`, or `only` some of them."""
    chosen = names if only is None else [only] if isinstance(only, str) else only
    for name in (name for name in chosen if name not in names):
        raise InputError(unknown("output", name, names))
    return {name: folder / name for name in names if name in chosen}


def save(
    paths: Mapping[str, Path],
    writers: Mapping[str, Callable[[Path], object]],
    facts: Callable[[], dict[str, Any]],
    report: Callable[[], "Report"],
) -> None:
    """Write an answer's own files, its summary and its page; nothing, unless all can be written."""
    for path in paths.values():
        require_writable(path)
    for name in (name for name in writers if name in paths):
        writers[name](paths[name])
    if SUMMARY in paths:
        with atomically(paths[SUMMARY]) as stream:
            stream.write(f"{as_json(facts())}\n".encode())
    if PAGE in paths:
        from fxpod.reports.html import page

        picture = next((path for name, path in paths.items() if name.endswith(".png")), None)
        page.write(paths[PAGE], report(), picture)


def probe_lines(probes: Mapping[str, Mapping[str, float]]) -> list[str]:
    """A table with a row for each probe, after an empty line. Points leave some columns empty."""
    names = ["probe", *map(printable, probes)]
    keys = list(dict.fromkeys(key for entry in probes.values() for key in entry))
    rows = [[key.replace("_", " ") for key in keys]] + [
        [
            format(entry[key], ".2g" if "std" in key else ".5g") if key in entry else ""
            for key in keys
        ]
        for entry in probes.values()
    ]
    width = max(map(len, names))
    lines = (
        f"{name:{width}}" + "".join(f"{cell:>13}" for cell in row)
        for name, row in zip(names, rows, strict=True)
    )
    return ["", *map(str.rstrip, lines)] if probes else []
