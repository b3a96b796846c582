"""Logs in random layouts are read exactly or refused, and the flags for a layout always work."""

import datetime
import random
from dataclasses import dataclass

import numpy as np
import pytest

from fxpod.errors import InputError
from fxpod.study.log import log_options
from fxpod.tables.logs.channels import Wanted
from fxpod.tables.logs.varying import read_log

PREAMBLES = [
    ["Rod test"],
    ["Rod, run 2", ""],
    ["Serial number|12345", "Rate|10|Hz"],
    ["Date:|2024-05-01", "Time:|10:00:00"],
    ["# written at time 3 of the day", "#"],
    ["# Probe 1 (0.2 0 0)", "# Probe 2 (0.3 0 0)"],
    ["<UNIT: 7>", "<STEP: 1 h>"],
    ["P = pressure in bar", "T = value at time"],
    ["the time of day", "a short note"],
    ["Gain|1.0|1.0", "Offset|0|0"],
    ["site|lat|lon", "Bonn|50.7|7.1", ""],
    ['"Bench"|"CR7"|"12"'],
    ["12"],
    ["3|100"],
    ['"an open quote'],
]
FOOTERS = [
    ["END OF DATA"],
    ["", "# 3 rows"],
    ["Mean|20.1|30.2"],
    ["Max|99.5|99.5|99.5"],
    ["Rows:|5"],
    ["Samples|5"],
    ["||Chip 1: die"],
    ["", "name|min|max", "left|1|2", "right|3|4"],
    ["Stopped|2024-05-01 11:00"],
]
# The names of a clock's columns, their units, and their format or the seconds in their unit.
CLOCKS = [
    (["t"], ["s"], 1),
    (["Time"], ["min"], 60),
    (["flow-time"], ["s"], 1),
    (["Elapsed (ms)"], [""], 1e-3),
    (["Dauer"], ["min"], 60),
    (["TIMESTAMP"], ["TS"], "%Y-%m-%d %H:%M:%S"),
    (["when"], [""], "%Y-%m-%dT%H:%M:%S"),
    (["Date", "Time"], ["", ""], "%d.%m.%Y|%H:%M:%S"),
    (["Date", "Time", "ms"], ["", "Time", "ms"], "%Y/%m/%d|%H:%M:%S|000"),
    (["Year", "Month", "Day", "Hour"], ["yr", "mo", "dy", "hr"], "%Y|%m|%d|%H"),
    (["YYYYMMDD", "HH"], ["", "h"], "%Y%m%d|%H"),
    (["date", "hour", "minute"], ["", "", ""], "%Y-%m-%d|%H|%M"),
]
NAMES = [["A", "B"], ["TC1", "TC2"], ["2", "3"], ["102", "101"], ["left wall", "right wall"]]


@dataclass
class Written:
    text: str
    ids: list
    times: list
    readings: list
    flags: dict


def random_log(seed):
    rng = random.Random(seed)
    mark, count = rng.choice([",", ",", ";", "\t", " ", "   "]), rng.choice([2, 3, 5, 9])
    point = rng.choice(".,") if mark in ";\t" else "."
    times = [3600 * (k + k // 3) for k in range(count)]
    readings = [[round(rng.uniform(20, 40), 2) for _ in range(2)] for _ in times]
    (names, units, form), ids = rng.choice(CLOCKS), rng.choice(NAMES)
    has_units = rng.random() < 0.5
    if isinstance(form, str):
        start = datetime.datetime(2024, 1, 31, 22)
        rows = [f"{start + datetime.timedelta(seconds=t):{form}}".split("|") for t in times]
    else:
        has_units |= form == 60
        rows = [[f"{t / form:.1f}".replace(".", point)] for t in times]
    clock = list(zip(names, units, zip(*rows, strict=True), strict=True))
    typed = [[f"{x:.2f}".replace(".", point) for x in each] for each in zip(*readings, strict=True)]
    others = [(name, "degC", cells) for name, cells in zip(ids, typed, strict=True)]
    spare = [
        ("Battery", "V", [f"3{point}{9 - k}" for k in range(count)]),
        ("Status", "-", [rng.choice(["ok", "low", "-9999", "7b", "INF"]) for _ in times]),
        ("dT/dt (K/s)", "K/s", [str(k) for k in range(count)]),
    ]
    others += rng.sample(spare, rng.choice([0, 0, 1, 2]))
    rng.shuffle(others)
    counter = [(rng.choice(["No", "Time Step"]), "-", [str(k + 1) for k in range(count)])]
    is_last = rng.random() < 0.15 and names != ["Dauer"]
    columns = counter * (rng.random() < 0.3) + (others + clock if is_last else clock + others)
    names, units, cells = zip(*columns, strict=True)

    def line(cells, quote):
        return mark.join(f'"{cell}"' if quote else cell or "-" * (mark[0] == " ") for cell in cells)

    lines = [x.replace("|", mark) for each in rng.sample(PREAMBLES, rng.randrange(3)) for x in each]
    heading = [line(names, rng.random() < 0.4)]
    if has_units:
        brackets = rng.choice(["{}", "{}", "[{}]", "({})"])
        written = line([unit and brackets.format(unit) for unit in units], False)
        heading.insert(rng.randrange(2), written)
    lines += [rng.choice(["# ", "% "]) + x for x in heading] if rng.random() < 0.25 else heading
    lines += rng.choice([[], [], [], [""], [line(["---"] * len(names), False)]])
    first, quote = len(lines) + 1, rng.random() < 0.2
    lines += [line(row, quote) for row in zip(*cells, strict=True)]
    named = zip(names, units, strict=True)
    flags = {
        "first_line": first,
        "last_line": len(lines),
        "names": [f"{n} [{u}]" if u == "min" else n for n, u in named],
        "separator": mark[0],
    }
    if not isinstance(form, str):
        flags["t"] = f"number:{columns.index(clock[0]) + 1}"
    elif mark[0] == " " and not quote and ":" in form.partition("|")[2]:
        flags["names"].remove("Time")  # between spaces, a date and its time are one cell
    lines += [x.replace("|", mark) for x in rng.choice(FOOTERS + [[]] * 9)]
    return Written(rng.choice(["\n", "\r\n"]).join([*lines, ""]), ids, times, readings, flags)


def outcome(folder, log, **flags):
    """ "exact", "misread", or the message."""
    (folder / "log.txt").write_bytes(log.text.encode())
    wanted = Wanted(np.zeros((2, 1)), log.ids)
    try:
        read = read_log(folder / "log.txt", wanted, log_options({"time_unit": "s"} | flags, folder))
    except InputError as error:
        return str(error)
    is_exact = (read.times.tolist(), read.readings.tolist()) == (log.times, log.readings)
    return "exact" if is_exact else "misread"


@pytest.mark.parametrize("seeds", [range(k, k + 250) for k in range(0, 1000, 250)])
def test_a_random_layout_is_read_exactly_or_refused(tmp_path, seeds):
    outcomes = {seed: outcome(tmp_path, random_log(seed)) for seed in seeds}
    assert [seed for seed in seeds if outcomes[seed] == "misread"] == []
    assert list(outcomes.values()).count("exact") > 0.7 * len(seeds)


def test_the_flags_read_every_random_layout(tmp_path):
    logs = {seed: random_log(seed) for seed in range(500)}
    outcomes = {seed: outcome(tmp_path, log, **log.flags) for seed, log in logs.items()}
    assert {seed: text for seed, text in outcomes.items() if text != "exact"} == {}
