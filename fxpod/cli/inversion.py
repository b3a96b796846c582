"""What `solve` and `invert` share: their flags, and the way from the readings to the output."""

import argparse
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fxpod.cli import readings, terminal
from fxpod.errors import InputError, InversionWarning, listing, unknown
from fxpod.model import Model, data_of
from fxpod.reduced.calibration.inversion import inverter_for
from fxpod.reduced.static.options import RULES, Request
from fxpod.reports import exports, summary
from fxpod.storage.writing import require_not_input, require_writable
from fxpod.tables.logs.constant import Readings
from fxpod.tables.logs.varying import Log

if TYPE_CHECKING:
    from fxpod.study.file import Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o", "--output", required=True, type=Path, metavar="DIR", help="the folder for the results"
    )
    add("--lam", type=_lam, default="auto", metavar="L", help=f"a number, or: {', '.join(RULES)}")
    add_doubts(parser)
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="limits on f, or on the strengths; inf for none",
    )
    add("--sharp", action="store_true", help="keep edges, by a total-variation penalty")
    add(
        "--no-check",
        action="store_true",
        help="do not judge whether the model explains the readings",
    )
    add_initial(parser)
    add("--step", type=float, metavar="DT", help="a coarser spacing for a history than its log's")
    add("--json", action="store_true", help="print summary.json instead of the report")
    add(
        "--outputs",
        metavar="FILES",
        help="write only these, by name or ending, as in summary.json,csv; or 'none'",
    )
    readings.add_arguments(parser)


def add_doubts(parser: argparse.ArgumentParser) -> None:
    """The flags for what is uncertain: the readings, the sensors and the parameters."""
    add = parser.add_argument
    add("--noise", type=float, metavar="S", help="the readings' standard deviation, if known")
    add("--bias", type=float, metavar="S", help="the standard deviation of each sensor's offset")
    add_fix(parser)


def add_fix(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fix", action="append", default=[], metavar="NAME=NUMBER", help="a parameter's value"
    )


def add_initial(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--initial",
        choices=("steady", "unknown"),
        help="the state at t = 0, for a log that starts in the middle of things",
    )


def _lam(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def fixed_values(options: argparse.Namespace, parameters: Collection[str]) -> dict[str, float]:
    values = readings.numbers_by_name("--fix", options.fix)
    if None in values.values():
        raise InputError("--fix takes NAME=NUMBER, as in --fix k=120")
    for name in (name for name in values if name not in parameters):
        raise InputError(f"--fix: {unknown('parameter', name, parameters)}")
    return values


def parameters_of(study: "Study") -> list[str]:
    from fxpod.study.symbols import Parameter

    return [name for name, x in study.reader.symbols.items() if isinstance(x, Parameter)]


def with_fixed(model: Model, options: argparse.Namespace) -> Model:
    return model.fixed(**fixed_values(options, model.parameters)) if options.fix else model


def chosen_outputs(options: argparse.Namespace, varying: bool) -> list[str]:
    names = import_module("fxpod.reports.history_exports").NAMES if varying else exports.NAMES
    if options.outputs is None:
        return list(names)
    words = {word.strip().lstrip(".") for word in options.outputs.split(",")} - {"none"}
    for word in words.difference(names, (name.rpartition(".")[2] for name in names)):
        raise InputError(f"--outputs: {unknown('output', word, names)}")
    return [name for name in names if words & {name, name.rpartition(".")[2]}]


def check_outputs(folder: Path, names: list[str], inputs: list[Path]) -> None:
    outputs = [folder / name for name in names]
    require_not_input(outputs, inputs)
    for path in outputs:
        require_writable(path)


def request_for(options: argparse.Namespace, read: Readings) -> Request:
    if options.initial or options.step is not None:
        raise InputError("--initial and --step need a varying model: [model] varying = true")
    sigma, counts = read.matched.sigma, read.matched.counts
    return Request(
        lam=options.lam,
        noise=readings.noise_of(sigma, options),
        bounds=options.bounds,
        check=not options.no_check,
        sharp=options.sharp,
        repeats=counts if sigma is None and counts.max() > 1 else None,
        bias=options.bias,
    )


def log_noise(log: Log, options: argparse.Namespace) -> Any:
    """A history takes one noise level for each sensor."""
    sigma = readings.noise_of(log.sigma, options)
    if log.sigma is None:
        return sigma
    lowest, highest = np.fmin.reduce(sigma), np.fmax.reduce(sigma)
    if (highest > lowest).any():
        raise InputError("a sensor's sigma may not vary in a log; --sigma none ignores the column")
    return np.where(np.isnan(highest), np.nanmax(highest), highest)


def invert_and_report(
    model: Model, path: Path, read: Readings | Log, options: argparse.Namespace
) -> None:
    names = chosen_outputs(options, isinstance(read, Log))
    model = with_fixed(model, options)
    work = _track if isinstance(read, Log) else _invert
    facts, text = work(model, read, options, names)  # type: ignore[arg-type]
    readings.tell(path, read.account, to_error=options.json)
    wrote = f"\n\nwrote {listing(names)} to {options.output}" if names else ""
    terminal.say(summary.as_json(facts) if options.json else text + wrote)
    for doubt in facts["warnings"]:
        terminal.warn(doubt)


def _invert(
    model: Model, read: Readings, options: argparse.Namespace, names: list[str]
) -> tuple[dict[str, Any], str]:
    data = data_of(model)
    data = replace(data, layout=replace(data.layout, origin=read.origin))
    estimate = inverter_for(data).invert(read.matched.values, request_for(options, read))
    exports.save(estimate, options.output, names)
    has_fields = any(name.startswith("source.") for name in names)
    if has_fields and estimate.posterior and not estimate.posterior.is_quick:
        terminal.complain("fxpod: note: on a mesh this large the files leave out the field's std")
    return summary.facts(estimate), "" if options.json else summary.text(estimate)


def _track(
    model: Model, log: Log, options: argparse.Namespace, names: list[str]
) -> tuple[dict[str, Any], str]:
    with quietly():
        history = model.track(
            log.readings,
            log.times,
            known=log.known,
            lam=options.lam,
            noise=log_noise(log, options),
            bounds=options.bounds,
            sharp=options.sharp,
            initial=options.initial,
            step=options.step,
            check=not options.no_check,
            bias=options.bias,
        )
    history.save(options.output, only=names)
    return history.summary(), "" if options.json else str(history)


@contextmanager
def quietly() -> Iterator[None]:
    """The commands print an answer's warnings themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InversionWarning)
        yield
