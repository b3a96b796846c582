"""The two promises: a program written against a release keeps working, and its model files open.

The files in recorded/ come from those releases and are never regenerated. A later release may add
keys, columns, files, keywords and warnings, and reword its messages. Its numbers agree as follows.

- With a stored model, and λ and the noise given, to 1e-8.
- Where anything is chosen automatically, to a quarter of the std, or to 1e-3.
- A std stays within a factor of 1.5, either way.
- A corrected wrong result is exempt. CORRECTED lists each, with its reason.
"""

import gzip
import json
from fnmatch import fnmatch

import numpy as np
import pytest
from promises import program, second_program

from support import command

GIVEN, AUTOMATIC, OTHER_MESH = 1e-8, 1e-3, 2e-2  # of each quantity's largest value
CASES = program.CASES | {f"eb87929/{name}": case for name, case in second_program.CASES.items()}
TOLERANCES = {
    "/eb87929/given/*": GIVEN,
    "/eb87929/followed/*": GIVEN,
    "/saved_*/weighted/*": GIVEN,
    "/saved_*/many/*": GIVEN,
    "/geometry/*": OTHER_MESH,  # gmsh's versions mesh differently
}
CORRECTED = {
    "/eb87929/builds/strengths/two/total": "∫ sin 2πx is 0, so this is rounding error",
    "/eb87929/given/live": "the sources change far faster than this λ allows. The old filter "
    "lagged behind them by up to six std, where this one notices and reopens it",
}
NAMED_OUTLIERS = {("summary.json", "outliers"), ("printed", "outliers")}
# None there means "not given", which a later release may improve on.
MAY_APPEAR = {"std", "total_std", "adequate"}


def recorded(name):
    return json.loads(gzip.decompress((program.RECORDED / f"{name}.json.gz").read_bytes()))


def with_bars(old, bars):
    """32c0db2's bars left out the mesh, the basis and correlation, which eb87929 corrected."""
    if not isinstance(bars, dict):
        return bars
    return old | {key: with_bars(old[key], bars[key]) for key in old.keys() & bars.keys()}


def is_numeric(value):
    if isinstance(value, list):
        return bool(value) and all(map(is_numeric, value))
    return type(value) in (int, float)


def breaks(old, new, path=("",), std=None):
    """Each way in which `new` fails a user who relied on `old`, whose error bar was `std`."""
    key, where = path[-1], "/".join(path)
    if any(fnmatch(where, pattern) for pattern in CORRECTED):
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            if name in new:
                yield from breaks(value, new[name], (*path, name), bar_of(name, old))
            else:
                yield f"{where}/{name} is gone"
    elif key == "columns":
        if [name for name in new if name in old] != old:
            yield f"{where}: {old} became {new}"
    elif isinstance(old, list) and (key == "warnings" or path[-2:] in NAMED_OUTLIERS):
        if (old and not new) or not all(isinstance(message, str) for message in new):
            yield f"{where}: {old} became {new}"
    elif is_numeric(old) and is_numeric(new) and np.shape(old) == np.shape(new):
        yield from numeric_breaks(np.array(old, float), np.array(new, float), where, std)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for before, now in zip(old, new, strict=True):
            yield from breaks(before, now, path)
    elif old != new and not (old is None and key in MAY_APPEAR):
        yield f"{where}: {old!r:.200} became {new!r:.200}"


def bar_of(name, siblings):
    if name == "total" and {"value", "std"} <= siblings.keys():
        value, std, total = (np.array(siblings[key], float) for key in ("value", "std", "total"))
        return std * np.abs(total).max() / (np.abs(value).max() or 1)
    return siblings.get("std" if name in ("value", "source", "f") else f"{name}_std")


def numeric_breaks(old, new, where, std):
    known = np.isfinite(old)
    tolerance = next((t for key, t in TOLERANCES.items() if fnmatch(where, key)), AUTOMATIC)
    slack = tolerance * np.abs(old[known]).max(initial=0)
    if where.endswith("std"):
        if not ((new <= 1.5 * old + slack) & (old <= 1.5 * new + slack))[known].all():
            ratios = (new / np.where(old, old, 1))[known]
            yield f"{where} became {ratios.min():.3g} to {ratios.max():.3g} times as large"
        return
    if tolerance != GIVEN and np.shape(std) == old.shape and std is not None:
        slack = np.fmax(slack, np.array(std, float) / 4)
    if not (np.abs(old - new) <= slack)[known].all():
        yield f"{where} is off by {np.abs(old - new)[known].max():.3g}"
    if not np.array_equal(old[~known], new[~known], equal_nan=True):
        yield f"{where} has other missing or infinite values"


@pytest.mark.parametrize("name", CASES)
def test_the_released_program_gives_what_it_gave(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen = program.plain(CASES[name]())
    old = recorded(name)
    if name in program.CASES:
        old = with_bars(old, recorded("eb87929/first_error_bars")[name])
    broken = list(breaks(old, seen, ("", name)))
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("folder", "name"),
    [("", name) for name in program.CALLABLES.split()]
    + [("eb87929/", name) for name in second_program.CALLABLES.split()],
)
def test_every_released_call_still_binds(folder, name):
    now, parameters = program.signature(name), recorded(f"{folder}signatures")[name]
    positional = [each for each, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]
    now.bind(**{each: None for each, _, _ in parameters})
    now.bind(**{each: None for each, _, required in parameters if required})
    assert now.bind_partial(*positional).arguments == {each: each for each in positional}


def test_the_module_runs_as_a_command():
    assert command("--version").stdout.startswith("fxpod ")


@pytest.mark.parametrize(
    ("old", "new", "kept"),
    [
        ({"f": [1.0, 0.0]}, {"f": [1.0, 1e-4], "more": 1}, True),
        ({"f": [1.0, 0.0]}, {"f": [1.0, 1e-2]}, False),
        ({"f": [1.0, 0.0]}, {"f": [1.0, np.nan]}, False),
        ({"f": [1.0, 1.0]}, {"f": [1.0]}, False),
        ({"f": 1.0}, {}, False),
        ({"std": [1.0, 2.0]}, {"std": [0.7, 2.9]}, True),
        ({"std": [1.0, 2.0]}, {"std": [0.6, 2.0]}, False),
        ({"std": [1.0, 2.0]}, {"std": [1.0, 3.1]}, False),
        ({"value": 1.0, "std": 0.4}, {"value": 1.09, "std": 0.4}, True),
        ({"value": 1.0, "std": 0.4}, {"value": 1.11, "std": 0.4}, False),
        ({"std": None}, {"std": [1.0]}, True),
        ({"std": [1.0]}, {"std": None}, False),
        ({"adequate": True}, {"adequate": False}, False),
        ({"columns": ["x", "f"]}, {"columns": ["x", "f", "std"]}, True),
        ({"columns": ["x", "f"]}, {"columns": ["f", "x"]}, False),
        ({"warnings": ["old"]}, {"warnings": ["reworded", "added"]}, True),
        ({"warnings": ["old"]}, {"warnings": []}, False),
    ],
)
def test_the_comparison_tells_growth_from_a_break(old, new, kept):
    assert (not list(breaks(old, new))) == kept
