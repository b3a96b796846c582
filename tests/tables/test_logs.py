"""Logs as loggers and people write them."""

import datetime
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fxpod.errors import InputError
from fxpod.study.log import LogOptions, log_options
from fxpod.tables import TableOptions, read_table
from fxpod.tables.logs.channels import Wanted
from fxpod.tables.logs.constant import Schedule, read_readings
from fxpod.tables.logs.live import follow_log
from fxpod.tables.logs.varying import read_log
from support import reference

NAN = np.nan
PLACES = np.array([[0.25], [0.75]])
READINGS = [[20.5, 21.5], [20.9, 22.4], [21.2, 23.0]]

TOA5 = """"TOA5","Bench","CR1000","1","CR1000.Std.1","CPU:rod.CR1","1","Min1"
"TIMESTAMP","RECORD","A_Avg","B_Avg"
"TS","RN","Deg C","Deg C"
"","","Avg","Avg"
"""
TOA5_ROWS = [
    f'"2024-05-01 10:0{k}:00",{k},{a},{b}\n' for k, (a, b) in enumerate(READINGS)
]  # fmt: skip
LABVIEW = "Channels\t2\t\t\nTime\t09:51:40,7\t09:51:40,7\t\nX0\t0,0E+0\t0,0E+0\t\n"
LABVIEW += "Delta_X\t6,0E+1\t6,0E+1\t\n***End_of_Header***\t\t\t\nX_Value\tA\tB\tComment\n"
EXPORTS = {
    "campbell": TOA5 + "".join(TOA5_ROWS),
    "campbell, two downloads": TOA5 + "".join(TOA5_ROWS[:2]) + TOA5 + "".join(TOA5_ROWS),
    "hobo": """"Plot Title: 12"
"#","Date Time, GMT-07:00","Temp, °C (LGR S/N: 1, LBL: A)","Temp, °C (LGR S/N: 1, LBL: B)",\
"Coupler Attached (LGR S/N: 1)","End Of File (LGR S/N: 1)"
1,05/01/24 12:58:10 PM,,,Logged,
2,05/01/24 12:59:00 PM,20.5,21.5,,
3,05/01/24 01:00:00 PM,20.9,22.4,Logged,
4,05/01/24 01:01:00 PM,21.2,23.0,,
5,05/01/24 01:01:00 PM,,,,Logged
""",
    "hobo, unquoted": "#,Date-Time (EDT),A (°C),B (°C),Stopped\n1,05/01/2024 10:00:00,20.5,21.5\n"
    "2,05/01/2024 10:01:00,20.9,22.4\n3,05/01/2024 10:02:00,21.2,23\n"
    "4,05/01/2024 10:03:00,,,Logged",
    "hobo, with tabs": "#\tDate Time, GMT+01:00\tTemp, C (LBL: A)\tTemp, C (LBL: B)\n"
    "1\t10:00\t20.5\t21.5\n2\t10:01\t20.9\t22.4\n3\t10:01\t\t\n4\t10:02\t21.2\t23\n",
    "labview": f"LabVIEW Measurement\t\n***End_of_Header***\t\n{LABVIEW}"
    "\t20,5\t21,5\n\t20,9\t22,4\n\t21,2\t23,0\n",
    "labview, an event": f"{LABVIEW}\t20,5\t21,5\n\t20,9\t22,4\n\t21,2\t23,0\n\t\t\tstopped\n",
    "labview, segments": f"{LABVIEW}0\t20,5\t21,5\n60\t20,9\t22,4\tok\n\n{LABVIEW}120\t21,2\t23\n",
    "pico": '"","A Ave. (C)","A Max. (C)","B Ave. (C)"\n"00:00:00","20.5","30","21.5"\n'
    '"00:01:00","20.9","30","22.4"\n"00:02:00","21.2","30","23.0"\n',
    "pico, older": "Time\tA\tB\nMinutes\t°C\t°C\n\n0\t20.5\t21.5\n1\t20.9\t22.4\n2\t21.2\t23\n",
    "solinst": "Serial_number:\n2000001\nProject ID:\n7\nLocation:\n12\nA\nUNIT: m\nOffset: 0.0 m\n"
    "Date,Time,ms,A,B\n2024/05/01,09:59:59 am,500,20.5,21.5\n2024/05/01,10:00:59 am,500,20.9,22.4\n"
    "2024/05/01,10:01:59 am,500,21.2,23.0\nEND OF DATA FILE\n",
    "usgs": "# levels\nagency_cd\tsite_no\tdatetime\ttz_cd\t7_72019\t7_72019_cd\n"
    "5s\t15s\t20d\t6s\t14n\t10s\n"
    + "".join(
        f"USGS\t{name}\t2024-11-03 {clock}\t{row[k]}\tP\n"
        for k, name in enumerate("AB")
        for clock, row in zip(["01:59\tPDT", "01:00\tPST", "01:01\tPST"], READINGS, strict=True)
    ),
    "usgs, a header for each site": "".join(
        f"# site {name}\nagency_cd\tsite_no\tdatetime\t{k + 7}_72019\n5s\t15s\t20d\t14n\n"
        + "".join(f"USGS\t{name}\t2024-05-01 10:0{i}\t{r[k]}\n" for i, r in enumerate(READINGS))
        for k, name in enumerate("AB")
    ),
    "calendar": "Year,Month,Day,Hour,Minute,A,B\n2024,4,30,23,59,20.5,21.5\n"
    "2024,5,1,0,0,20.9,22.4\n2024,5,1,0,1,21.2,23\n",
    "calendar, abbreviated": "YY MM DD hh mm ss A B\n24 4 30 23 59 0.5 20.5 21.5\n"
    "24 5 1 0 0 0.5 20.9 22.4\n24 5 1 0 1 0.5 21.2 23\n",
    "a clock beside days": "Day,Time,A,B\n1,23:59,20.5,21.5\n2,0:00,20.9,22.4\n2,0:01,21.2,23\n",
    "arduino": "millis,A,B\n0,20.5,21.5\n60000,20.9,22.4\n120000,21.2,23\n",
    "nanoseconds": "Time (ns),A,B\n0,20.5,21.5\n6e10,20.9,22.4\n12e10,21.2,23\n",
    "two tables": "Well,X,Y\nA,0.25,1\nB,0.75,1\n\nWell,Taken,Level\n"
    + "".join(
        f"{n},2024-05-01 10:0{k},{r[i]}\n"
        for k, r in enumerate(READINGS)
        for i, n in enumerate("AB")
    ),
    "by position": "x,t,u\n0.75,0,21.5\n0.75,60,22.4\n0.75,120,23\n0.25,0,20.5\n0.25,60,20.9\n"
    "0.25,120,21.2\n",
    "spaces": "Date Time A B\n1 May 2024 10:00 20.5 21.5\n1 May 2024 10:01 20.9 22.4\n"
    "1 May 2024 10:02 21.2 23\n",
    "german": "Versuch 3 vom 01.05.2024\nZeit;B;A\n01.05.2024 10:00;21,5;20,5\nNeustart\n"
    "01.05.2024 10:01;22,4;20,9\n01.05.2024 10:01;Akku leer\n01.05.2024 10:02;23;21,2\n",
    "power cuts": "t,A,B\n0,20.5,21.5\n30,20.7,2"
    + "\0" * 99
    + "60,20.9,22.4\n120,21.2,23\n"
    + "\0" * 512,
    "no header": "0 20.5 21.5\n60 20.9 22.4\n120 21.2 23\n",
    "constants in the first row": "t,A,B,k\n0,20.5,21.5,13.5\n60,20.9,22.4\n120,21.2,23\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, ids="AB", signals=(), sources=(), encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        wanted = Wanted(PLACES[: len(ids or "AB")], ids and list(ids), signals, sources)
        return read_log(tmp_path / "log.csv", wanted, LogOptions(**{"time_unit": "s"} | options))

    return read


def stamped(stamps, header="when"):
    return f"{header};A\n" + "".join(f"{stamp};{k}.5\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize(("encoding", "title"), [("utf-8", ""), ("utf-16", "Rod, run 2\r\n\r\n")])
def test_exports_are_read_as_they_are(read, name, encoding, title):
    log = read(title + EXPORTS[name], encoding=encoding)
    assert (log.times.tolist(), log.readings.tolist()) == ([0, 60, 120], READINGS)
    assert log.account.warnings == []


@pytest.mark.parametrize(("off", "on"), [("OFF", "ON"), ("False", "True")])
def test_a_switch_keeps_its_state_until_the_next_one(read, off, on):
    text = f"t,A,B,fan\n0,5,6,{off}\n1,5,6,\n2,,,{on}\n3,5,6,\n4,5,6,{off}\n"
    assert read(text, signals=["fan"]).known["fan"].tolist() == [0, 0, 1, 1, 0]
    with pytest.raises(InputError, match=r"line 4.*'AUTO'"):
        read(text.replace(on, "AUTO").replace("2,,,", "2,5,6,"), signals=["fan"])


@pytest.mark.parametrize(
    ("stamps", "options", "times"),
    [
        (["23:59", "00:01", "12:00", "23:00", "01:00"], {}, [0, 120, 43260, 82860, 90060]),
        (["11:59:59 PM", "12:00:01 AM", "12:00:01 p.m."], {}, [0, 2, 43202]),
        (["23:00:00", "25:30:00"], {}, [0, 9000]),
        (["00:59.5", "01:00.5"], {}, [0, 1]),
        (["10:00:00:250", "10:00:01:000"], {"start": "10:00"}, [0.25, 1]),
        (["2024-02-28", "2024-03-01 06:00"], {"time_unit": "d"}, [0, 2.25]),
        (["2024-05-01T10:00:00,5", "2024-05-01T10:00:01,25"], {}, [0, 0.75]),
        (["20240501T100000Z", "20240501T120100+02"], {}, [0, 60]),
        (["2024-10-27T02:59+02:00", "2024-10-27T02:00+01:00"], {}, [0, 60]),
        (["2024-05-01 10:00Z"], {"start": "2024-05-01 11:59:00+02:00"}, [60]),
        (["2024-05-01 10:00+02:00"], {"start": "2024-05-01 09:59"}, [60]),
        (["12/05/2024", "13/05/2024"], {"time_unit": "d"}, [0, 1]),
        (["05/12/24", "05/13/24"], {"time_unit": "d"}, [0, 1]),
        (["01/05/2024", "02/05/2024"], {"time_unit": "d", "dates": "month-first"}, [0, 31]),
        (["01/05/2024", "02/05/2024"], {"time_unit": "d", "dates": "day-first"}, [0, 1]),
        (["24/05/01", "24/05/02"], {"time_unit": "d", "dates": "year-first"}, [0, 1]),
        (["01/05/2024 10:00", "01/05/2024 10:01"], {}, [0, 60]),
        (["31-Dec-99", "Jan 1, 2000", "Sun, 2 January 2000"], {"time_unit": "d"}, [0, 1, 2]),
        (["45413.4166667", "45413.4173611"], {"dates": "spreadsheet", "start": "9:59"}, [60, 120]),
        (
            ["1714557600", "1714557660"],
            {"dates": "unix", "start": "2024-05-01 11:59+02"},
            [60, 120],
        ),
        (["40000", "40060"], {"start": "first"}, [0, 60]),
        (["10", "70", "130"], {"start": "70"}, [0, 60]),
        (
            ["2024-10-27 02:30", "2024-10-27 02:00", "2024-10-27 02:30", "2024-10-27 03:00"],
            {"time_zone": "Europe/Berlin", "time_unit": "h"},
            [0, 0.5, 1, 1.5],
        ),
        (["2024-03-10 01:59", "2024-03-10 03:00"], {"time_zone": "America/New_York"}, [0, 60]),
    ],
)
def test_stamps(read, stamps, options, times):
    assert read(stamped(stamps), "A", **options).times == pytest.approx(times, abs=1e-9)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date", ["45413.5", "45413.75"]),
        ("timestamp", ["1714557600000", "1714579200000"]),
        ("TIMESTAMP", ["202405011200", "202405011800"]),
        (
            "TIMESTAMP;A_TMx",
            ["2024-05-01 12:00;2024-05-01 11:58", "2024-05-01 18:00;2024-05-01 17:00"],
        ),
        ("Time (min)", ["0", "360"]),
        ("Date;Time;", ["13/05/2024;11:00;AM", "13/05/2024;5:00;PM"]),
    ],
)
def test_a_header_tells_what_the_numbers_count(read, header, cells):
    assert read(stamped(cells, header), "A", time_unit="h").times.tolist() == [0, 6]


def test_a_spreadsheets_dates_and_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "A"])
    book.active.append([datetime.date(2024, 5, 1), datetime.time(23, 59), 1])
    book.active.append([datetime.date(2024, 5, 2), datetime.time(0, 0), 2])
    book.save(tmp_path / "a.xlsx")
    log = read_log(tmp_path / "a.xlsx", Wanted(PLACES[:1], ["A"]), LogOptions(time_unit="s"))
    assert log.times.tolist() == [0, 60]


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["10:00", "10:01"], {"time_unit": None}, "line 2: '10:00' in column 'when'.*--time-unit"),
        (["01/05/2024", "02/05/2024"], {}, "line 3: '02/05/2024'.*--dates day-first"),
        (["24/05/01", "24/05/02"], {}, "line 3: .*--dates year-first"),
        (["01/05/2024 10:00"], {"start": "2024-05-01"}, "line 2: .*--dates"),
        (["13/05/2024", "05/14/2024"], {}, "line 3: '05/14/2024'.*no possible date"),
        (["2024-02-30"], {}, "line 2: .*no possible date"),
        (["10:00", "10:61"], {}, "line 3: .*no time of day"),
        (["10:00", "1O:01"], {}, "line 3: '1O:01'.*no date or time"),
        (["2024-05-01 10:00", "10:01"], {}, "line 3: .*no date"),
        (["0", "2", "1"], {}, "line 4: '1'.*backward from '2' on line 3. Sort"),
        (["12:59", "1:00"], {}, "line 3: .*backward"),
        (["10:00", "10:00"], {}, "line 3: .*repeats the time of line 2"),
        (["2024-10-27 02:50", "2024-10-27 02:00"], {}, "line 3: .*backward.*--time-zone"),
        (["2024-03-31 02:30"], {"time_zone": "Europe/Berlin"}, "line 2: .*skips"),
        (["2024-05-01"], {"time_zone": "Europe/Nowhere"}, "unknown time zone"),
        (["2024-05-01 10:00Z", "2024-05-01 11:00"], {}, "line 3: .*--time-zone"),
        (["2024-05-01"], {"start": "2024-05-01 00:00Z"}, "--time-zone"),
        (["2024-05-01"], {"start": "noon"}, "--start 'noon'"),
        (["2024-05-01"], {"start": "2024-06-01"}, "every row is before"),
        (["0", "1"], {"start": "2024-06-01"}, "holds numbers"),
        (["45413.4", "45413.5"], {}, "line 2: .*--start first.*--dates spreadsheet"),
        (["-1", "0"], {}, "line 2: .*starts at -1"),
    ],
)
def test_stamps_that_cannot_be_placed(read, stamps, options, message):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read(stamped(stamps), "A", **options)


def test_a_steady_reading_does_not_hide_a_repeated_hour(read):
    with pytest.raises(InputError, match=r"line 4: .*--time-zone"):
        read("t,A\n" + "2024-10-27 02:00,1\n2024-10-27 02:30,1\n" * 2, "A")


def test_the_hour_that_summer_time_skips_is_pointed_out(read):
    stamps = [f"2024-03-31 0{clock}" for clock in ("1:40", "1:50", "3:00", "3:10", "3:20")]
    assert "--time-zone" in read(stamped(stamps), "A").account.warnings[0]


@pytest.mark.parametrize("header", ["t,A,B", "t,A,B\n# typed"])
def test_an_overflow_of_either_sign_may_be_missing(read, header):
    log = read(f"{header}\n0,5,6\n1,INF,7\n2,8,-INF\n", missing=("inf",))
    assert_array_equal(log.readings, [[5, 6], [NAN, 7], [8, NAN]])


def test_a_large_reading_is_no_code(read):
    log = read("t,A,B,air\n0,800,6,0\n1,999,7,999\n", signals=["air"])
    assert_array_equal([log.readings[:, 0], log.known["air"]], [[800, 999], [0, 999]])


@pytest.mark.parametrize(
    ("header", "ids"),
    [
        ("T_Avg(2),T_Avg(1)", ["T(1)", "T(2)"]),
        ("T(2),T(1)", ["T1", "T2"]),
        ("101 <B> (C),102 <A> (C)", "AB"),
        ("Ch:1 - B (°C),Ch:2 - A (°C)", "AB"),
    ],
)
def test_a_loggers_channels_are_found_by_their_labels(read, header, ids):
    assert_array_equal(read(f"time,{header}\n0,5,6\n", ids).readings, [[6, 5]])


def test_inputs_by_hand_ignore_the_stamp_that_starts_the_measured_log(tmp_path):
    (tmp_path / "in.csv").write_text("t,q\n0,1\n5,2\n")
    options = LogOptions(start="2024-05-01 10:00:00", time_unit="s")
    log = read_log(tmp_path / "in.csv", Wanted(PLACES, None, (), ["q"]), options, only_inputs=True)
    assert_array_equal([log.times, log.known["q"]], [[0, 5], [1, 2]])


def test_inputs_and_the_account_of_the_columns(read):
    text = "t,tc,B,T_amb,Heater (W),q,rh\n0,1,,10,5,0,1\n1,NAN,,,6,0,1\n4,-9999,,14,7,0,1\n"
    names = {"signals": ["air", "wind"], "sources": ["heater", "q"], "missing": ("-9999.0",)}
    log = read(text, columns={"A": "tc", "air": "4"}, known={"heater": None, "wind": 2}, **names)
    assert_array_equal(log.readings, [[1, NAN], [NAN, NAN], [NAN, NAN]])
    known = {name: np.ravel(x).tolist() for name, x in log.known.items()}
    assert known == {"air": [10, 11, 14], "heater": [5, 6, 7], "wind": [2]}
    notes = "; ".join(log.account.notes)
    for note in ("A from column 'tc'", "not used: q, rh", "air is interpolated at 1", "--known q"):
        assert note in notes
    assert log.account.warnings[0].startswith("no readings of B")


def test_a_long_log_holds_inputs_and_other_sensors(read):
    text = "t,channel,v\n0,well a,1\n0,air,10\n1,B,2\n2,air,12\n3,C,9\n"
    log = read(text, signals=["air"], columns={"A": "Well A"})
    assert_array_equal(log.readings, [[1, NAN], [NAN, 2], [NAN, NAN]])
    assert log.known["air"].tolist() == [10, 11, 12]
    assert "rows of C are not used" in log.account.warnings[0]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("time,2,1\n0,6,5\n1,8,7\n", "12"),
        ("t,T,u\n0,5,6\n1,7,8\n", "Tu"),
        ("t,T1.1,T11\n0,6,5\n1,8,7\n", ["T11", "T1.1"]),
        ("t,T(2),T(1)\ns,K,K\n0,6,5\n1,8,7\n", ["T(1)", "T(2)"]),
        ("t,site,u\n0,07,5\n0,7,6\n1,07,7\n1,7,8\n", ["07", "7"]),
        ("t,left,right\n0,5,6\n1,7,8\n", None),
        ("t,sensor0,sensor1\n0,5,6\n1,7,8\n", None),
        ("t,sensor2,sensor1\n0,6,5\n1,8,7\n", None),
    ],
)
def test_the_names_of_sensors(read, text, ids):
    assert read(text, ids).readings.tolist() == [[5, 6], [7, 8]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,left,right\n0,5,6\n", {}, "--column A=COLUMN.*left, right"),
        ("t,a,b,c\n0,5,6,7\n", {"ids": None}, "have no ids.*--column sensor_1="),
        ("t,A (K),A (V)\n0,5,6\n", {}, "A fits the columns"),
        ("t,A,B\n0,5,6\n", {"signals": ["air"]}, "named air.*--known air=NUMBER"),
        ("t,A,B\n0,5,6\n", {"columns": {"C": "B"}}, "--column: unknown name 'C'"),
        ("t,A,B\n0,5,6\n", {"columns": {"A": "B", "B": "3"}}, "fits each of A, B"),
        ("t,A,B\n0,5,6\n", {"known": {"q": 1}}, "--known: unknown name 'q'"),
        ("n,A,B\n1,5,6\n2,5,6\n3,5,6\n", {}, "no column tells the time"),
        ("t,A,B\n0,5,6\n1,OVER,6\n", {}, "line 3: 'OVER'.*--missing"),
        ("t,A,B\n0,5,6\n1,-9999,6\n", {}, "line 3: .*--missing -9999"),
        ("t,A,B\n0,5,6\n1,7999,6\n", {}, "line 3: .*--missing 7999"),
        ("t,A,B\n0,5,6\n1,+9.9E+37,6\n", {}, r"line 3: .*--missing 9.9e\+37"),
        ("t,A,B\n0,5,6\n1,inf,INF\n2,5,6\n", {}, "line 3: .*not a finite.*--missing"),
        ("t,A,B\n0,5,6\n1,about 5,about 6\n2,5,6\n", {}, "line 3: 'about 5'"),
        ("DOY,Time,A,B\n121,10:00,5,6\n123,11:00,5,6\n", {}, "line 3: .*another day.*'DOY'"),
        ("Date,Time,A,B\nMay 1,10:00,5,6\nMay 2,11:00,5,6\n", {}, "line 3: .*another day"),
        ("RECORD,when,A,B\n57,noon,5,6\n59,later,5,6\n", {}, "no column tells the time"),
        ("t,A,B\n0,5,6\n1,5\n2,5,6\n", {}, "line 3: 2 cells"),
        ("t,A,B\n0,5,6\nt,B,A\n1,6,5\n", {}, "line 3: .*two tables"),
        ("Date,Time,A\n2024-05-01,1000,1\n2024-05-02,1100,1\n", {}, "could be the time"),
        (f"{LABVIEW}\t1\t2\n{LABVIEW}\t1\t2\n", {}, "line 8: a new segment"),
        ("<Body>\n<Log>1.5</Log>\n", {}, "XML.*CSV"),
    ],
)
def test_faults(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"time_unit": "secnd"}, "unknown time unit"),
        ({"columns": ["a"]}, "columns is a table"),
        ({"known": {"q": "x"}}, "finite number"),
        ({"dates": 1.5}, "a name or a number"),
    ],
)
def test_faults_in_the_studys_keys(tmp_path, section, message):
    with pytest.raises(InputError, match=message):
        log_options(section, tmp_path)


TIMED = Schedule(np.tile(PLACES, (2, 1)), np.repeat([60.0, 120], 2), list("ABAB"), 120)


@pytest.mark.parametrize("name", EXPORTS)
def test_a_constant_model_takes_its_own_times_from_a_log(tmp_path, name):
    (tmp_path / "a.csv").write_text(
        EXPORTS[name].replace("0.75,0,21.5\n", "").replace("0.25,0,20.5\n", "")
    )
    options = LogOptions(time_unit="s", columns={"A": "2", "B": "3"} if name == "no header" else {})
    assert read_readings(tmp_path / "a.csv", TIMED, options).matched.values.tolist() == [
        *READINGS[1],
        *READINGS[2],
    ]


def test_dated_readings_are_not_averaged(tmp_path):
    path, final = tmp_path / "a.csv", Schedule(PLACES, None, ["A", "B"], 120)
    path.write_text("Taken,name,u\n2024-05-01 10:01,A,1\n2024-05-01 10:02,A,3\n")
    with pytest.raises(InputError, match=r"'Taken'.*--time-unit"):
        read_readings(path, final, LogOptions())
    with pytest.raises(InputError, match=r"0 to 60, but .* at 120"):
        read_readings(path, final, LogOptions(time_unit="s"))
    assert (
        read_readings(path, final, LogOptions(time_unit="s", start="10:00")).matched.values[0] == 3
    )
    assert (
        read_readings(path, final, LogOptions(table=TableOptions(t="none"))).matched.values[0] == 2
    )


def test_a_survey_may_date_each_sensor(tmp_path):
    (tmp_path / "a.csv").write_text("date,name,u\n2024-05-01,A,1\n2024-05-02,B,3\n")
    steady = Schedule(PLACES, None, ["A", "B"], math.inf)
    assert read_readings(tmp_path / "a.csv", steady, LogOptions()).matched.values.tolist() == [1, 3]


def test_a_record_counter_is_no_position(tmp_path):
    (tmp_path / "a.dat").write_text(EXPORTS["campbell"])
    with pytest.raises(InputError, match="channels have no positions"):
        read_table(tmp_path / "a.dat", 2, need_values=False)


@pytest.mark.parametrize(
    ("name", "ids", "options", "rows", "second"),
    [
        ("tables/labview_short.lvm", ["Response"], {}, 10, [3.90625e-5, 1.208403]),
        ("tables/usgs_gwlevels.txt", None, {"start": "2016-10-26 16:00Z"}, 1, [1320, 28.33]),
        ("tables/dino_well.csv", ["B49F0555"], {"value": "6"}, 2227, [12 * 86400, -71]),
        ("cases/steel_wall/DATA.csv", ["Temperature"], {}, 4546, [3.189, 21.1143]),
        ("cases/tclab/steps_1s.csv", ["temperature_2"], {}, 599, [1.0012846, 19.96]),
        ("cases/horkheim/test_p05.csv", ["p05"], {}, 26, [4, 9.65986]),
        ("cases/pumping/dalem_p30.txt", None, {}, 14, [0.0181 * 86400, -0.141]),
    ],
)
def test_real_logs(tmp_path, name, ids, options, rows, second):
    options = log_options(options | {"time_unit": "s"}, tmp_path)
    log = read_log(reference(name), Wanted(PLACES[:1], ids), options)
    assert len(log.times) == rows
    assert [log.times[:2][-1], log.readings[:2][-1, 0]] == pytest.approx(second)


@given(
    start=st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2060, 1, 1)),
    steps=st.lists(st.integers(1, 10**6), min_size=1, max_size=5),
    style=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%b %d %Y %I:%M:%S %p", "%Y/%m/%d|%H:%M:%S"]
    ),
    mark=st.sampled_from(",;\t"),
)
def test_written_stamps_come_back(tmp_path_factory, start, steps, style, mark):
    times = np.cumsum([0, *steps]).tolist()
    rows = [f"{start + datetime.timedelta(seconds=t):{style}}|{t}.5" for t in times]
    path = tmp_path_factory.getbasetemp() / "stamps.csv"
    header = "Date|Time|A" if "|" in style else "Time|A"
    path.write_text("\n".join([header, *rows]).replace("|", mark))
    assert (
        read_log(path, Wanted(PLACES[:1], ["A"]), LogOptions(time_unit="s")).times.tolist() == times
    )


PIECES = [*",,;\t\n\n\n #", "t", "A", "B", "id", "x", "1", "0.5", "10:00", "2024-05-01", "PM", "Z"]


@given(st.lists(st.sampled_from([*PIECES, "t,A\n", "1,2\n"]), max_size=25).map("".join))
def test_any_text_gives_a_log_or_one_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text(text)
    try:
        log = read_log(path, Wanted(PLACES, ["A", "B"]), LogOptions(time_unit="s"))
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert (np.diff(log.times) > 0).all() and log.readings.shape == (len(log.times), 2)


def followed(blocks, **options):
    complaints = []
    wanted = Wanted(PLACES, ["A", "B"], options.pop("signals", []))
    logs = list(follow_log(blocks, wanted, LogOptions(time_unit="s", **options), complaints.append))
    return logs, np.concatenate([np.column_stack([x.times, x.readings]) for x in logs]), complaints


@pytest.mark.parametrize("name", ["campbell", "hobo", "pico", "solinst", "german", "no header"])
@pytest.mark.parametrize("by_line", [True, False])
def test_a_live_log_gives_the_same_rows(name, by_line):
    text = EXPORTS[name].encode()
    _, rows, complaints = followed(
        text.splitlines(keepends=True) if by_line else [text],
        dates="month-first" if name == "hobo" else None,
    )
    assert (rows.tolist(), complaints) == (np.column_stack([[0, 60, 120], READINGS]).tolist(), [])


def test_a_live_log_through_the_repeated_hour():
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:15", "02:30", "03:00"]
    lines = [b"t,A,B\n", *(f"27/10/2024 {clock},1,2\n".encode() for clock in clocks)]
    rows = followed(lines, time_zone="Europe/Berlin", start="01:00")[1]
    assert (rows[:, 0] / 60).tolist() == [30, 60, 90, 120, 135, 150, 180]
    with pytest.raises(InputError, match="--dates"):
        followed([line.replace(b"27/", b"01/") for line in lines])


def test_a_live_log_outlasts_bad_rows_and_midnight():
    hours = [f"{k % 24}:00,{k},1,{k if k % 2 == 0 else ''}\n" for k in range(60)]
    hours[30], hours[40] = "6:00,oops,1,1\n", "12:00,1,1,1\n"
    logs, rows, complaints = followed([("t,A,B,air\n" + "".join(hours)).encode()], signals=["air"])
    assert_allclose(rows[:, 0], 3600 * rows[:, 1])
    assert (len(rows), logs[-1].known["air"][-1]) == (58, 58)
    assert [text.split(":")[0] for text in complaints] == [
        f"standard input, line {line}" for line in (32, 42)
    ]


def live_lines(stamp=str, count=12):
    return [b"t,A,B\n", *(f"{stamp(10 * k)},{k},1\n".encode() for k in range(count))]


def on_the_clock(seconds):
    return f"23:{seconds // 60:02}:{seconds % 60:02}"


def dated(seconds):
    return f"2024-05-01 {on_the_clock(seconds)}"


@pytest.mark.parametrize("by_line", [True, False])
@pytest.mark.parametrize("row", [2, 5, 10])
@pytest.mark.parametrize(
    ("stamp", "wrong"),
    [(str, "4150"), (str, "135"), (str, "3"), (on_the_clock, "03:00:00"), (dated, "2042-05-01")],
)
def test_one_bad_time_costs_one_live_row(stamp, wrong, row, by_line):
    lines = live_lines(stamp, 20)
    lines[row + 1] = f"{wrong},99,1\n".encode()
    _, rows, complaints = followed(lines if by_line else [b"".join(lines)])
    assert rows[:, :2].tolist() == [[10 * k, k] for k in range(20) if k != row]
    assert [text.split(":")[0] for text in complaints] == [f"standard input, line {row + 2}"]


@pytest.mark.parametrize("by_line", [True, False])
def test_a_live_outage_loses_no_row(by_line):
    times = [0, 1, 2, 500, 501, 502, 600, 700, 800, 9000]
    lines = [b"t,A,B\n", *(f"{t},1,2\n".encode() for t in times)]
    _, rows, complaints = followed(lines if by_line else [b"".join(lines)])
    assert (rows[:, 0].tolist(), complaints) == (times, [])


@pytest.mark.parametrize("row", [0, 1])
def test_a_wrong_time_among_the_first_live_rows_is_dropped_or_stops_the_run(row):
    lines = live_lines()
    lines[row + 1] = b"950,99,1\n"
    assert followed([b"".join(lines)])[1][:, 1].tolist() == [k for k in range(12) if k != row]
    with pytest.raises(InputError, match=f"3 rows run backward from line {row + 2}"):
        followed(lines)


@pytest.mark.parametrize("stamp", [str, dated])
@pytest.mark.parametrize("broken", ["0.5,1", "0,oops,1", ",1", "5-01 23:00,0,1", "0,00,0,1"])
def test_a_broken_first_live_row_is_skipped(stamp, broken):
    lines = live_lines(stamp)
    lines[1] = f"{broken}\n".encode()
    _, rows, complaints = followed(lines)
    assert rows[:, 1].tolist() == list(range(1, 12))
    assert [text.split(":")[0] for text in complaints] == ["standard input, line 2"]


def test_a_last_live_line_without_its_end_is_no_row():
    _, rows, complaints = followed([*live_lines(count=3), b"30,3,2"])
    assert (len(rows), len(complaints), "line 5" in complaints[0]) == (3, 1, True)


def test_live_times_are_not_rounded():
    assert followed(live_lines(lambda t: t / 3e12))[1][:, 0].tolist() == [
        10 * k / 3e12 for k in range(12)
    ]
    logs = follow_log(
        live_lines(dated), Wanted(PLACES, ["A", "B"]), LogOptions(time_unit="d"), print
    )
    assert [log.times[0] for log in logs] == [10 * k / 86400 for k in range(12)]


def test_a_held_input_keeps_its_value_across_gaps(read):
    text = "t,A,B,pump\n0,5,6,\n1,5,6,1\n2,5,6,\n3,5,6,5\n4,5,6,\n9,5,6,\n"
    pump = {"sources": ["pump"], "known": {"pump": None}}
    assert "--hold pump" in read(text, **pump).account.notes[-1]
    log = read(text, **pump, hold=("pump",))
    assert (log.known["pump"].tolist(), log.account.warnings) == ([1, 1, 1, 5, 5, 5], [])
    with pytest.raises(InputError, match="--hold: unknown name 'pump'"):
        read(text, sources=["pump"], hold=("pump",))


def test_the_rows_of_other_ids_cannot_refuse_a_log(read):
    text = "t,id,v\n0,A,1\n0,state,OK\n0,C,-9999\n1,B,2\n"
    assert_array_equal(read(text).readings, [[1, NAN], [NAN, 2]])


UNDER_LIMITS = [
    "t,B,A\n60,0.5,<0.01\n120,< 0.2,0.3\n",
    "t;A;B\n60;≤0,01;0,5\n120;0,3;<=0,2\n",
    "t,A,B\n60,<0.01 mg/L,0.5 mg/L\n120,0.3 mg/L,<0.2 mg/L\n",
    "t,id,value\n60,B,0.5\n120,B,<0.2\n60,A,<0.01\n120,A,0.3\n",
    "t,x,value\n60,0.25,<0.01\n60,0.75,0.5\n120,0.25,0.3\n120,0.75,<0.2\n",
]
BELOW, LIMITS = [[0.01, 0.5], [0.3, 0.2]], [[0.01, NAN], [NAN, 0.2]]


@pytest.mark.parametrize("text", UNDER_LIMITS)
def test_a_reading_under_a_limit_is_handed_on_with_it(read, tmp_path, text):
    log = read(text, limits=True)
    assert_array_equal([log.readings, log.limits], [BELOW, LIMITS])
    found = read_readings(tmp_path / "log.csv", TIMED, LogOptions(limits=True)).matched
    assert_array_equal([found.values, found.limits], np.reshape([BELOW, LIMITS], (2, 4)))
    with pytest.raises(InputError, match="is not a number"):
        read(text)


def test_limits_in_a_live_log():
    logs, rows, _ = followed(UNDER_LIMITS[0].encode().splitlines(keepends=True), limits=True)
    assert_array_equal([rows[:, 1:], [log.limits[0] for log in logs]], [BELOW, LIMITS])


def test_what_is_no_limit(read, tmp_path):
    log = read("t,A,B\n0,<0.01,<NA>\n1,2,3\n", limits=True, missing=("<0.01",))
    assert (log.limits, np.isnan(log.readings[0]).all()) == (None, True)
    for text in ("t,A,B,air\n0,1,2,<3\n", "t,A,B,air\n0,>1,2,3\n", "t,id,v\n0,A,1\n0,air,<3\n"):
        with pytest.raises(InputError, match="line"):
            read(text, signals=["air"], limits=True)
    (tmp_path / "a.csv").write_text("id,u\nA,<1\nA,3\nB,2\n")
    with pytest.raises(InputError, match=r"line 2: .*cannot be averaged"):
        read_readings(
            tmp_path / "a.csv", Schedule(PLACES, None, ["A", "B"], 1), LogOptions(limits=True)
        )
