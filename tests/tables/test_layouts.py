"""The decision on a header, the flags that overrule it, and the advice of each refusal."""

import argparse
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from fxpod.cli import readings
from fxpod.errors import InputError
from fxpod.measured import read_field
from fxpod.study.file import read_study
from fxpod.tables import TableOptions, read_table
from fxpod.tables.logs.channels import Wanted
from fxpod.tables.logs.live import follow_log
from fxpod.tables.logs.varying import read_log

WANTED = Wanted(np.array([[0.3], [0.7]]), ["A", "B"])
RIGHT = [[0, 20.5, 30.5], [3600, 21.5, 31.5], [7200, 22.5, 32.5]]
SECONDS, HOURS = ["0", "3600", "7200"], ["0", "1", "2"]
STAMPS = ["2024-01-31 22:00:00", "2024-01-31 23:00:00", "2024-02-01 00:00:00"]


def rows(form="{t},{a},{b}", times=SECONDS):
    """The rows of RIGHT. `k` counts them from 1."""
    each = enumerate(zip(times, RIGHT, strict=True), 1)
    return "".join(form.format(k=k, t=t, a=a, b=b) + "\n" for k, (t, (_, a, b)) in each)


def options_of(flags):
    parser = argparse.ArgumentParser()
    parser._negative_number_matcher = re.compile(r"-\d")
    readings.add_arguments(parser)
    return readings.log_options(parser.parse_args(shlex.split(f"--time-unit s {flags}")))


@pytest.fixture
def read(tmp_path):
    def read(text, flags=""):
        (tmp_path / "log.txt").write_text(text, "utf-8")
        log = read_log(tmp_path / "log.txt", WANTED, options_of(flags))
        read.notes = log.account.notes
        return np.column_stack([log.times, log.readings]).tolist()

    return read


NUMBERS = "--column A=2 --column B=3"
SPACED, TABBED = rows("{t} {a} {b}"), rows("{t}\t{a}\t{b}")
SITES = "".join(
    f"# Data for site {site}\n#  {k}  72019  Depth to water, feet\nagency\tsite_no\tdatetime\t"
    f"{k}_72019\n5s\t15s\t20d\t14n\n" + rows(f"X\t{site}\t{{t}}\t{{{site.lower()}}}", STAMPS)
    for k, site in enumerate("AB", 11)
)
LAYOUTS = {
    "names in brackets": (
        '"run"\n("Time Step" "flow-time" "A" "B")\n' + rows("{k} {t} {a} {b}"),
        "",
    ),
    "the time last": ('("Time Step" "p" "q" "flow-time")\n' + rows("{k} {a} {b} {t}"), NUMBERS),
    "names with spaces": ("Time Step flow-time B A\n" + rows("{k} {t} {b} {a}"), ""),
    "numbered names": ("# Time 102 101\n" + rows("{t} {b} {a}"), "--column A=101 --column B=102"),
    "names from 1": ("time,2,1\n" + rows("{t},{b},{a}"), "--column A=1 --column B=2"),
    "numbers with labels": ("t,7 <x> (C),8 <y> (C)\n" + rows(), "--column A=7 --column B=8"),
    "units above": ("h,C,C\nTime,A,B\n" + rows(times=HOURS), ""),
    "units that name the time": (
        "when,p,q\nTime,K,K\n" + rows(times=STAMPS),
        "--t when --column A=2 --column B=3",
    ),
    "units in a comment": ("# t A B\n# h K K\n" + rows("{t} {a} {b}", HOURS), ""),
    "units with spaces": ("t A B\nh deg C deg C\n" + rows("{t} {a} {b}", HOURS), ""),
    "units and no names": ("# h K K\n" + rows("{t} {a} {b}", HOURS), ""),
    "a label is no name": ("# Columns: time A B\n" + rows("{t} {a} {b} 7"), NUMBERS),
    "a title is no unit": ("a short note\nt A B\n" + SPACED, ""),
    "units in the cells": (rows("{t} {a}C, {b}C", STAMPS), ""),
    "a unit in each time": ("t,A,B\n" + rows("{t}h,{a} °C,{b} °C", HOURS), ""),
    "fractions with units": (
        "Date&Time,ms,A,B\nTime,ms,K,K\n2024-01-31 22:00:00,500,20.5,30.5\n"
        "2024-01-31 23:00:00,500,21.5,31.5\n2024-02-01 00:00:00,500,22.5,32.5\n",
        "--start '2024-01-31 22:00:00.5'",
    ),
    "a date and its hour": ("date,hour,A,B\n" + rows("2024-01-31,{t},{a},{b}", [22, 23, 24]), ""),
    "prose as wide as the rows": (
        "A = value at time\n# STN,YYYYMMDD, HH, A, B\n\n"
        + rows("7,{t},{a},{b}", ["20240131,23", "20240131,24", "20240201,1"]),
        "",
    ),
    "a rate is no time": ("Test Time (s),A,B,Aux_dT/dt_1 (C/s)\n" + rows("{t},{a},{b},{k}"), ""),
    "one name for many": ("Time\tProbes (C)\n" + TABBED, NUMBERS),
    "names in a list": (
        "[1]\n Name = B\n Unit = m\n[2]\n Name = A\n Unit = m\n[Data]\n 3\n"
        + rows("{t}  {b}  {a}", STAMPS),
        "",
    ),
    "a header for each site": (SITES, ""),
    "notes in angles": ("<UNIT: 7>\n<STEP: 1 h>\nt,A,B\n" + rows() + "<DONE>\n", ""),
    "a footer of words": ("t,A,B,\n" + rows("{t},{a},{b},") + "t,A,B,\n,Chip 1,Chip 1,\n", ""),
    "a footer of statistics": ("t,A,B\n" + rows() + "Min,20.5,30.5\nRows:,3\nSamples,3\n", ""),
    "unused: absent": ("t,A,B,V\n0,20.5,30.5,3\n3600,21.5,31.5\n7200,22.5,32.5,3\n", ""),
    "unused: no numbers": ("t,A,B,V,W\n" + rows("{t},{a},{b},{k}x,-9999"), ""),
    "unused: commas": ("t,A,B,note\n" + rows("{t},{a},{b},ok").replace("ok", "door,2", 1), ""),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    assert read(*LAYOUTS[name]) == RIGHT


def test_a_first_row_without_readings_is_a_row(read, tmp_path):
    assert read(f"{STAMPS[0]},NaN,NaN\n{STAMPS[1]},1,2\n")[1] == [3600, 1, 2]
    text = f"Well,Taken,Level\nA,{STAMPS[0]},NA\nA,{STAMPS[1]},1\nB,{STAMPS[1]},2\n"
    assert read(text)[1] == [3600, 1, 2]


def test_compact_dates_count_days(read):
    text = "STN,YYYYMMDD,A,B\n" + rows("7,{t},{a},{b}", [20240130, 20240131, 20240201])
    assert [row[0] for row in read(text, "--time-unit d --start first")] == [0, 1, 2]


def test_the_lines_of_names_and_units_are_told(read):
    read("t of run\ns K K\nt A B\n" + SPACED)
    assert read.notes[1:4] == [
        "names from line 3",
        "units from line 2",
        "line 1 is not used as names",
    ]


def test_the_lines_that_given_names_replace_are_told(read):
    read("t,p,q\nh,K,K\n" + rows(), "--names t,A,B")
    assert read.notes[1] == "names as given, in place of line 1, 2"


def advice_in(message):
    """Each run of flags with their values, but not those with placeholders."""
    value = r"(?:'[^']*'|[^\s,;()]+)"
    runs = re.findall(rf"(?:--[a-z-]+ {value} ?)+", message.rpartition("log.txt")[2])
    return [run.strip(" .") for run in runs]


OTHER = "0,1.5,2.5,9\n5,3.5,4.5,9\n"
# A file, the flags so far, and which piece of the advice suits the file.
REFUSALS = {
    "name, or number": ("t,1,2,3\n" + rows("{t},0,{a},{b}"), "--column A=2 --column B=name:3", 1),
    "number, or name": ("t,1,2,3\n" + rows("{t},{a},{b},0"), "--column A=2 --column B=number:3", 2),
    "the first header": ("t,A,B\nt,B,A\n" + rows(), "", 0),
    "the second header": ("t,B,A\nt,A,B\n" + rows(), "", 1),
    "a title": ("h,bench,run\nt,A,B\n" + rows(), "", 0),
    "odd units": ("h,NTU,FNU\nt,A,B\n" + rows(times=HOURS), "", 1),
    "the first table": ("t,A,B\n" + rows() + "t,B,A,C\n" + OTHER * 3, "", 0),
    "the second table": ("t,B,A,C\n" + OTHER + "t,A,B\n" + rows(), "", 1),
    "the second of one width": ("t,B,A\n0,1,2\nt,A,B\n" + rows(), "", 1),
    "above a total": ("t,A,B\n" + rows() + "Total,1,2\n9000,1,2\n", "", 0),
    "below a total": ("t,A,B\n0,1,2\nTotal,1,2\n" + rows(), "", 1),
    "a footer": ("t,A,B\n" + rows() + "Range,2,2\n", "", 0),
    "a row cut short": ("t,A,B,V\n" + rows("{t},{a},{b},3") + "9000,23.5,3", "", 0),
    "settings below the names": ("t,A,B\nGain,2.0,2.0\n" + rows(), "", 0),
    "a header of numbers": ("when,7,8\n" + rows(), NUMBERS, 1),
    "all names are numbers": ("0,1,2\n" + rows(), "--column A=number:2 --column B=number:3", 0),
    "given names over numbers": ("0,1,2\n" + rows(), "--names t,A,B", 0),
    "a counter": (rows("{k} {a} {b} {t}"), NUMBERS, 1),
    "two times": ("iteration,A,B,flow-time\n" + rows("{k}0,{a},{b},{t}"), "", 1),
    "words that do not fit": ("STEP TOTAL TIME AT POINTS\n" + rows("{k}0 {a} {b} {t}"), NUMBERS, 1),
    "a spreadsheet's days": (
        "t,A,B\n" + rows(times=[f"{45413 + k / 24:.8f}" for k in range(3)]),
        "",
        2,
    ),
    "late times": ("t,A,B\n" + rows(times=[90000, 93600, 97200]), "", 0),
    "dates as numbers": ("t,A,B\n" + rows(times=[2024013122, 2024013123, 2024020100]), "", 0),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_following_the_advice_gives_the_right_reading(read, name):
    text, flags, choice = REFUSALS[name]
    with pytest.raises(InputError) as error:
        read(text, flags)
    assert read(text, f"{flags} {advice_in(str(error.value))[choice]}") == RIGHT


@pytest.mark.parametrize(
    "codes", [["-1.0E+30", "0.3000000E+31"], ["9.969209968386869e36"], ["1e20"]]
)
def test_huge_codes_are_refused_until_they_are_named(read, codes):
    text = "t,A,B\n" + rows() + "".join(f"900{k},{code},1\n" for k, code in enumerate(codes))
    with pytest.raises(InputError, match=r"line 5: .*a code") as error:
        read(text)
    found = np.array(read(text, advice_in(str(error.value))[0]))
    assert (found[:3].tolist(), np.isnan(found[3:, 1]).all()) == (RIGHT, True)


def test_huge_readings_are_no_codes(read):
    assert read("t,A,B\n0,0,1e15\n1,1e21,2e20\n")[1] == [1, 1e21, 2e20]


@pytest.mark.parametrize(
    ("text", "message", "flags"),
    [
        ("t,A,B\n" + rows("{t},{a},{b},1.5"), "4 cells where 3.*--names", "--names t,A,B"),
        ("Date, Time,A,B\n" + rows(times=STAMPS), "3 cells where 4.*--names", "--names t,A,B"),
        ("t A in K B\n" + SPACED, "3 cells where 5.*--names", "--names t,A,B"),
        ("# t, then B, then A, in K\n" + rows("{t} {b} {a}"), "names.*--names", "--names t,B,A"),
        ("t [s],A,B\nh,K,K\n" + rows(times=HOURS), "two units.*--names", "--names 't [h],A,B'"),
        ('"Rod\nt,A,B\n' + rows(), "quotation.*--first-line", "--first-line 3"),
        ("title\n" * 1200 + "t,A,B\n" + rows(), "--first-line", "--first-line 1202"),
        ("title\n" * 1200 + "t,A,B\n" + "#\n" * 99 + rows(), "--first-line", "--header 1201"),
        ("t!A!B\n" + rows("{t}!{a}!{b}"), "no row of numbers.*--separator", "--separator !"),
        (
            "t,A,B\n" + rows(times=["22h00", "23h00", "00h00"]),
            "--time-format",
            "--time-format %Hh%M",
        ),
    ],
)
def test_advice_that_the_user_completes(read, text, message, flags):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, flags) == RIGHT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t A B V\n0 20.5 30.5 3\n1 31.5 3\n2 22.5 32.5 3\n", "line 3: 3 cells"),
        ("t,A,B,note\n0,20,30,ok\n1,21,5,31,ok\n2,22,32,ok\n", "line 3: 5 cells"),
        ("t,A,B\n0,20C,30C\n1,70F,31C\n", "line 3: '70F'.*not in C"),
        ("t,A,B\n0,20mV,30\n1,21,31\n", "line 3: '21'.*not in mV"),
    ],
)
def test_cells_that_may_be_misplaced_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("header", "times", "flags"),
    [
        ("when", ["31~01~24 22h", "31~01~24 23h", "01~02~24 00h"], "'%d~%m~%y %Hh'"),
        ("Year,Day,HHMM", ["2024,31,2300", "2024,32,0", "2024,32,100"], "'%Y %j %H%M'"),
        ("Day,Time", ["Jan 31,23:00", "Feb 1,0:00", "Feb 1,1:00"], "'%b %d %H:%M'"),
        ("t", ["1/2/24 1h", "1/2/24 2h", "1/2/24 3h"], "'%m/%d/%y %Hh' --start '1/2/24 1:00'"),
        ("t", ["24300 1+0200", "24300 1+0100", "24300 2+0100"], "'%y%j %H%z'"),
        ("Date", ["40000", "43600", "47200"], "number --start first"),
    ],
)
def test_a_times_format(read, header, times, flags):
    assert read(f"{header},A,B\n" + rows(times=times), f"--time-format {flags}") == RIGHT


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time-format %H:%M", "line 2: '0'.*does not fit"),
        ("--time-format %Q", "does not fit"),
        ("--time-format hh:mm", "is like"),
        ("--header 0", "a line's number"),
        ("--header 9", "no row of numbers from line 10"),
        ("--header 3 --first-line 2", "in that order"),
        ("--names a,b,c,d", "4 names, but the rows have 3"),
        ("--separator semi", "semicolon"),
        ("--column A=name:2", "unknown column"),
    ],
)
def test_wrong_flags(read, flags, message):
    with pytest.raises(InputError, match=message):
        read("t,A,B\n" + rows(), flags)


JUNK = "9,9,9\nt,B,A\n9,9,9\n"


@pytest.mark.parametrize("line", ["", ",,"])
def test_a_header_on_an_empty_line(read, line):
    with pytest.raises(InputError, match=r"line 2: .*empty"):
        read(f"t,A,B\n{line}\n" + rows(), "--header 2")


def test_the_keys_of_a_study(tmp_path):
    (tmp_path / "log.txt").write_text(JUNK + rows(times=["0h", "1h", "2h"]) + "9,9,9\n")
    (tmp_path / "sensors.txt").write_text("9,9\np,q\n0.3,A\n0.7,B\n9,9\n")
    (tmp_path / "a.toml").write_text(
        'mesh = { box = [[0], [1]], cells = 2 }\n[sensors]\nfile = "sensors.txt"\nheader = 2\n'
        'last_line = 4\nnames = ["x", "id"]\n[log]\nheader = "none"\nfirst_line = 4\n'
        'last_line = 6\nnames = "t,A,B"\nseparator = "comma"\n'
        'time_format = "%Hh"\ntime_unit = "s"\n'
    )
    study = read_study(tmp_path / "a.toml", print)
    sensors = read_table(tmp_path / "sensors.txt", 1, study.columns, need_values=False)
    log = read_log(tmp_path / "log.txt", Wanted(sensors.positions, sensors.ids), study.log)
    assert np.column_stack([log.times, log.readings]).tolist() == RIGHT


def test_the_flags_count_a_sheets_own_rows(tmp_path):
    book = openpyxl.Workbook()
    for at, row in enumerate([[9, 9], ["x", "u"], [9, 9], [1, 2], [3, 4], [9, 9]], 3):
        for column, cell in enumerate(row, 2):
            book.active.cell(at, column, cell)
    book.save(tmp_path / "a.xlsx")
    table = read_table(tmp_path / "a.xlsx", 1, TableOptions(header=4, first_line=6, last_line=7))
    assert (table.values.tolist(), table.lines.tolist()) == ([2, 4], [6, 7])


def test_the_flags_apply_to_a_long_file(tmp_path):
    path = Path(tmp_path / "a.csv")
    path.write_text("x,u\n" + "".join(f"{k}.5,{k}\n" for k in range(3000)))
    for last in (None, 2900):
        table = read_table(path, 1, TableOptions(first_line=1502, last_line=last))
        assert table.values.tolist() == list(range(1500, (last or 3001) - 1))


def test_the_keys_apply_to_a_field(tmp_path):
    (tmp_path / "k.csv").write_text("p,q\n0,1\n2,5\nr,s\n9,9\n")
    with pytest.raises(InputError, match="Give last_line 3"):
        read_field(tmp_path / "k.csv")
    field = read_field(tmp_path / "k.csv", names=["x", "k"], last_line=3)
    assert field(np.array([[1.0], [0], [0]])) == pytest.approx([3])


def test_the_flags_apply_to_a_live_log():
    text = JUNK + rows(times=["d31 22h", "d31 23h", "d32 00h"])
    log = options_of("--first-line 4 --names t,A,B --time-format 'd%j %Hh'")
    logs = follow_log(text.encode().splitlines(keepends=True), WANTED, log, pytest.fail)
    assert [[*each.times, *each.readings[0]] for each in logs] == RIGHT
