"""Follow a live log: rows on standard input, and one line of JSON for each.

Needs a varying model, and no DOLFINx. Give --like, or both --noise and --lam.
"""

import argparse
import json
import math
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fxpod.cli import inversion, readings, terminal
from fxpod.errors import InputError, printable
from fxpod.model import data_of, load
from fxpod.tables.logs.live import follow_log

if TYPE_CHECKING:
    from fxpod.reduced.dynamics.following import Latest

_BLOCK = 2**20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a varying model")
    add("--like", type=Path, metavar="DIR", help="take the noise and λ from an earlier history")
    add(
        "--lam",
        type=float,
        metavar="L",
        help="the time in which a source drifts by one noise level",
    )
    inversion.add_doubts(parser)
    inversion.add_initial(parser)
    readings.add_arguments(parser, only_logs=True)


def run(options: argparse.Namespace) -> None:
    model = inversion.with_fixed(load(options.model), options)
    if not data_of(model).varying:
        raise InputError("follow needs a varying model: give varying = true under [model]")
    live = model.follow(**_tuning(options), bias=options.bias, initial=options.initial)
    wanted, log = readings.wanted_by(data_of(model)), readings.log_options(options)
    wanted.logged(log)

    def warn(text: str) -> None:
        terminal.complain(f"fxpod: warning: {text}")

    for rows in follow_log(_blocks(), wanted, log, warn):
        readings.tell(Path("standard input"), rows.account, to_error=True)
        inputs = [np.broadcast_to(x, rows.times.shape).tolist() for x in rows.known.values()]
        lines = []
        for t, row, *values in zip(rows.times.tolist(), rows.readings, *inputs, strict=True):
            if t >= 0:
                latest = live.update(t, row, known=dict(zip(rows.known, values, strict=True)))
                lines.append(_as_line(latest))
        if lines:
            terminal.say("\n".join(lines))


def _as_line(latest: "Latest") -> str:
    """The same as json.dumps, to eight digits, in a third of its time."""
    strengths = latest.strengths
    numbers = [latest.total, latest.total_std, *(x for s in strengths.values() for x in s.values())]
    if not math.isfinite(sum(numbers)):
        raise InputError(f"at t = {latest.t:g} the answer is not finite; check the readings")
    return _template(*strengths) % (latest.t, *numbers)


@cache
def _template(*names: str) -> str:
    entry = ': {"value": %.8g, "std": %.8g, "total": %.8g}'
    entries = ", ".join(json.dumps(name).replace("%", "%%") + entry for name in names)
    return '{"t": %.15g, "total": %.8g, "total_std": %.8g, "strengths": {' + entries + "}}"


def _tuning(options: argparse.Namespace) -> dict[str, Any]:
    tuning = {"noise": options.noise, "lam": options.lam}
    if options.like is not None:
        path = options.like / "summary.json" if options.like.is_dir() else options.like
        try:
            earlier = json.loads(path.read_bytes())
            found = {"noise": earlier["noise"], "lam": earlier["weights"]}
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"--like: {printable(path, 300)} is no history's summary") from None
        tuning = {key: found[key] if given is None else given for key, given in tuning.items()}
    if None in tuning.values():
        raise InputError("give --noise and --lam, or --like DIR with the results of 'fxpod invert'")
    return tuning


def _blocks() -> Iterator[bytes]:
    """All the whole lines that have arrived, without waiting for more."""
    rest = b""
    while block := sys.stdin.buffer.read1(_BLOCK):  # type: ignore[union-attr]
        whole, end, rest = (rest + block).rpartition(b"\n")
        if len(rest) > _BLOCK:
            raise InputError(f"standard input has a line of more than {_BLOCK:,} characters")
        if end:
            yield whole + end
    if rest:
        yield rest + b"\n"
