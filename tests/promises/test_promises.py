"""The two promises: a program written against 32c0db2 keeps working, and its model files open.

The files in recorded/ come from 32c0db2 and are never regenerated. A later release may add keys,
columns, files, keywords and warnings, reword its messages and widen its error bars.

One λ in `saved_rules` lies in so flat a minimum that the BLAS's rounding moves it by 1e-6, at
32c0db2 too. That case is therefore recorded on several builds, and must match one of them whole.
"""

import gzip
import json

import numpy as np
import pytest
from promises import program

from support import command

ERROR_BARS = {"std", "total_std"}
# None there means "not given", which a later release may improve on.
MAY_APPEAR = {*ERROR_BARS, "adequate"}


def recorded(name):
    return json.loads(gzip.decompress((program.RECORDED / f"{name}.json.gz").read_bytes()))


def is_numeric(value):
    if isinstance(value, list):
        return bool(value) and all(map(is_numeric, value))
    return type(value) in (int, float)


def breaks(old, new, tolerance, path=("",)):
    """Each way in which `new` fails a user who relied on `old`."""
    key, where = path[-1], "/".join(path)
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            if name in new:
                yield from breaks(value, new[name], tolerance, (*path, name))
            else:
                yield f"{where}/{name} is gone"
    elif key == "columns":
        if [name for name in new if name in old] != old:
            yield f"{where}: {old} became {new}"
    elif key == "warnings" or path[-2:] in {("summary.json", "outliers"), ("printed", "outliers")}:
        if (old and not new) or not all(isinstance(message, str) for message in new):
            yield f"{where}: {old} became {new}"
    elif is_numeric(old) and is_numeric(new) and np.shape(old) == np.shape(new):
        old, new = np.array(old, float), np.array(new, float)
        known = np.isfinite(old)
        slack = tolerance * np.abs(old[known]).max(initial=0)
        change = old[known] - new[known]
        worst = (change if key in ERROR_BARS else np.abs(change)).max(initial=0)
        if not worst <= slack:
            yield f"{where} is off by {worst:.3g}, and may be by {slack:.3g}"
        if key not in ERROR_BARS and not np.array_equal(old[~known], new[~known], equal_nan=True):
            yield f"{where} has other missing or infinite values"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for before, now in zip(old, new, strict=True):
            yield from breaks(before, now, tolerance, path)
    elif old != new and not (old is None and key in MAY_APPEAR):
        yield f"{where}: {old!r:.200} became {new!r:.200}"


@pytest.mark.parametrize("name", program.CASES)
def test_the_released_program_gives_what_it_gave(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, tolerance = program.CASES[name]
    seen = program.plain(case())
    builds = [path.name.removesuffix(".json.gz") for path in program.RECORDED.glob(f"{name}.*gz")]
    broken = min((list(breaks(recorded(build), seen, tolerance)) for build in builds), key=len)
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize("name", program.CALLABLES.split())
def test_every_released_call_still_binds(name):
    now, parameters = program.signature(name), recorded("signatures")[name]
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
        ({"std": [1.0, 2.0]}, {"std": [1.0, 3.0]}, True),
        ({"std": [1.0, 2.0]}, {"std": [0.9, 3.0]}, False),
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
    assert (not list(breaks(old, new, 1e-3))) == kept
