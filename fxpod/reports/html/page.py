"""A report as a file, or as what a notebook shows. Every name is escaped here."""

import base64
import html
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files
from itertools import islice
from pathlib import Path
from string import Template
from typing import Any

import fxpod
from fxpod.errors import printable
from fxpod.storage.writing import atomically

MOST_ROWS = 200

_VERDICTS = {
    True: ("good", "The model explains the readings."),
    False: ("bad", "The model does not explain the readings, so treat this answer with care."),
    None: ("", "Whether the model explains the readings was not judged."),
}
_LABELS = {"lam": "smoothing λ"}


@dataclass
class Report:
    """What to say about one answer.

    Attributes:
        facts: As in summary.json. One that is a mapping of mappings becomes a table.
        model: How the model was built.
        draw: Writes the picture to a path.
        tables: By heading, rows that map headings to entries.
        figures: Gives the charts and the fields, by heading. Only the file has them.
    """

    title: str
    answer: str
    facts: Mapping[str, Any]
    model: Mapping[str, Any]
    draw: Callable[[Path], object] | None = None
    tables: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)
    figures: Callable[[], Mapping[str, Any]] = dict


def write(path: Path, report: Report, picture: Path | None = None) -> None:
    """`picture` is the report's PNG, if that has just been drawn."""
    figures = report.figures()
    boxes = [f'<h2>{_text(h)}</h2><div id="figure{k}"></div>' for k, h in enumerate(figures)]
    page = Template(_asset("page.html")).substitute(
        title=_text(report.title),
        body=_body(report, picture, boxes, is_brief=False),
        figures=json.dumps(list(figures.values())).replace("<", "\\u003c"),
        script=_asset("script.js"),
    )
    with atomically(path) as stream:
        stream.write(page.encode())


def notebook(report: Report) -> str:
    """The report without a script, and with its details folded away."""
    return _body(report, None, [], is_brief=report.draw is not None)


def _body(report: Report, picture: Path | None, boxes: list[str], is_brief: bool) -> str:
    facts = {key: value for key, value in report.facts.items() if key != "settings"}
    budget = sorted(facts.pop("error_budget", {}).items(), key=lambda item: -item[1])
    whole = sum(std**2 for _, std in budget) or math.inf
    shares = [
        {"cause": c, "std": std, "share of the variance": f"{std**2 / whole:.0%}"}
        for c, std in budget
    ]
    parts = [f'<h1>{_text(report.title)}</h1><p class="answer">{_text(report.answer)}</p>']
    style, verdict = _VERDICTS[facts.pop("adequate")] if "adequate" in facts else ("", "")
    warnings = [*filter(None, [facts.pop("not_judged", None)]), *facts.pop("warnings", [])]
    if verdict or warnings:
        style = "" if warnings and style == "good" else style
        parts.append(f'<div class="verdict {style}"><b>{verdict}</b>{_list(warnings)}</div>')
    if report.draw:
        with tempfile.TemporaryDirectory() as folder:
            if picture is None:
                report.draw(picture := Path(folder, "picture.png"))
            image = base64.b64encode(picture.read_bytes()).decode()
        parts.append(f'<img alt="{_text(report.title)}" src="data:image/png;base64,{image}">')
    tables = {
        _label(key).capitalize(): [{"name": name, **row} for name, row in facts.pop(key).items()]
        for key, value in report.facts.items()
        if key in facts
        and value
        and isinstance(value, dict)
        and all(isinstance(v, dict) for v in value.values())
    }
    main = {heading: _table(heading, rows) for heading, rows in tables.items()}
    more = [_table(heading, rows) for heading, rows in report.tables.items() if rows]
    parts += [*main.values(), *([_table("Error budget", shares)] if shares else [])]
    details = "".join([*boxes, *more, _facts("Details", facts), _facts("The model", report.model)])
    parts.append(f"<details><summary>Details</summary>{details}</details>" if is_brief else details)
    footer = f"<p><small>Made by fxpod {fxpod.__version__}.</small></p>" * bool(boxes)
    return f'<style>{_asset("style.css")}</style><div class="fxpod">{"".join(parts)}{footer}</div>'


def _table(heading: str, rows: list[dict[str, Any]]) -> str:
    keys = dict.fromkeys(key for row in rows[:MOST_ROWS] for key in row)
    lines = ["".join(f"<th>{_text(_label(key))}</th>" for key in keys)]
    lines += ["".join(f"<td>{_value(row.get(k))}</td>" for k in keys) for row in rows[:MOST_ROWS]]
    heading += f" (the first {MOST_ROWS} of {len(rows):,})" * (len(rows) > MOST_ROWS)
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<h2>{_text(heading)}</h2><div class="wide"><table>{body}</table></div>'


def _facts(heading: str, facts: Mapping[str, Any]) -> str:
    rows = "".join(
        f"<tr><th>{_text(_label(key))}</th><td>{_value(value)}</td></tr>"
        for key, value in facts.items()
        if value is not None and value is not False and value not in ([], {})
    )
    return f"<h2>{heading}</h2><table>{rows}</table>" if rows else ""


def _value(value: Any) -> str:
    if isinstance(value, dict):
        entries = islice(value.items(), MOST_ROWS)
        return "; ".join(f"{_text(key)}: {_value(entry)}" for key, entry in entries)
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], str):
            return _list(value)
        return f"({', '.join(map(_value, value[:MOST_ROWS]))}{', …' * (len(value) > MOST_ROWS)})"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        digits = 8 if 1e3 < abs(value) < 1e8 else 5  # such as map coordinates
        return "–" if math.isnan(value) else f"{value:.{digits}g}".replace("inf", "∞")
    return "–" if value is None else _text(value)


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in islice(items, MOST_ROWS))}</ul>"


def _label(key: str) -> str:
    return _LABELS.get(key, key.replace("_", " "))


def _text(name: object) -> str:
    return html.escape(printable(name, 1000))


def _asset(name: str) -> str:
    return files("fxpod.reports.html").joinpath(name).read_text(encoding="utf-8")
