"""Follow a live log: rows on standard input, and one line of JSON for each.

Needs a varying model, and no DOLFINx. Give --like, or both --noise and --lam.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.cli import inversion, readings, terminal
from fxpod.errors import InputError, printable
from fxpod.model import data_of, load
from fxpod.reduced.dynamics.following import Latest, stacked
from fxpod.tables.limits import MAX_LINE_LENGTH
from fxpod.tables.logs.live import follow_log

_BLOCK = 2**18
_NUMBER, _FIELD = "\0", " 0.000000e+00"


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
        answers = [
            live.update(t, row, known=dict(zip(rows.known, values, strict=True)))
            for t, row, *values in zip(rows.times.tolist(), rows.readings, *inputs, strict=True)
            if t >= 0
        ]
        if answers:
            terminal.say(_as_lines(answers))


def _as_lines(answers: list[Latest]) -> str:
    """JSON to seven digits. `json` would take longer over a row than the filter does."""
    numbers = stacked(answers)
    if not np.isfinite(numbers).all():
        raise InputError(f"by t = {answers[-1].t:g} the answer is not finite; check the readings")
    entry = ': {"value":#, "std":#, "total":#}'.replace("#", _NUMBER)
    entries = ", ".join(json.dumps(name) + entry for name in answers[0].strengths)
    template = f'"total":{_NUMBER}, "total_std":{_NUMBER}, "strengths": {{{entries}}}}}'
    pairs = zip(answers, _filled(template, numbers), strict=True)
    return "\n".join(f'{{"t": {latest.t!r}, {rest}' for latest, rest in pairs)


def _filled(template: str, numbers: Array) -> list[str]:
    """For each row of finite numbers, the ASCII `template` with them in place of each _NUMBER."""
    parts = template.split(_NUMBER)
    starts = np.cumsum([len(part) + len(_FIELD) for part in parts[:-1]]) - len(_FIELD)
    blank = np.frombuffer(_FIELD.join(parts).encode("ascii"), np.uint8)
    text = np.repeat(blank[None], len(numbers), axis=0)
    sizes = np.abs(numbers).clip(max=9e99)
    # The nudge keeps a size that rounds up to a power of ten from needing an eighth digit.
    exponents = np.floor(np.log10(np.where(sizes > 1e-99, sizes, 1) / 0.99999994)).astype(np.int32)
    digits = np.rint(sizes * (10.0 ** (6 - np.arange(-99, 100)))[exponents + 99]).astype(np.int32)
    text[:, starts] = np.where(numbers < 0, ord("-"), ord(" "))
    text[:, starts + 10] = np.where(exponents < 0, ord("-"), ord("+"))
    for rest, places in ((digits, (8, 7, 6, 5, 4, 3, 1)), (np.abs(exponents), (12, 11))):
        for place in places:
            tens = rest // 10
            text[:, starts + place], rest = (rest - 10 * tens + ord("0")).astype(np.uint8), tens
    return [row.tobytes().decode("ascii") for row in text]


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
    """All the whole lines that have arrived, without waiting for more; at the end, the rest."""
    rest = b""
    while block := sys.stdin.buffer.read1(_BLOCK):  # type: ignore[union-attr]
        whole, end, rest = (rest + block).rpartition(b"\n")
        if len(rest) > MAX_LINE_LENGTH:
            raise InputError(
                f"standard input has a line of more than {MAX_LINE_LENGTH:,} characters"
            )
        if end:
            yield whole + end
    if rest:
        yield rest
