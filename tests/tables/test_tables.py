"""Text tables as people and programs write them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fxpod.errors import InputError
from fxpod.tables import TableOptions, read_table
from support import reference

POSITIONS = [[0.25, 0.5], [0.75, -1.5]]
VALUES = [20.5, 1234.5]
ROWS = "0.25,0.5,20.5\n0.75,-1.5,1234.5\n"
SPACED = ROWS.replace(",", " ")


@pytest.fixture
def read(tmp_path):
    def read(content, dim=2, need_values=True, **options):
        path = tmp_path / "readings.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, dim, TableOptions(**options), need_values=need_values)

    return read


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        SPACED,
        "x,y,value\n" + ROWS,
        "x,y,T\n" + ROWS,
        "X [m],Y (m),Temperature [°C]\n" + ROWS,
        "x_mm,y / mm,t (°C)\n" + ROWS,
        "Easting,Northing,head\n" + ROWS,
        "Points_0,Points_1,T\n" + ROWS,
        "X [m] Y [m] T [K]\n" + SPACED,
        "x      y      surface temperature\n" + SPACED,
        "x,y,value\nm,m,K\n" + ROWS,
        "x y value\n--- --- ---\n" + SPACED,
        "Run 3 of the plate,,\nDate:,2024,\n,,\nx,y,value\n\n" + ROWS + ",,\nEnd of data,,\n",
        "Plate test\n" + ROWS,
        "```csv\nid,x,y,u\nA,0.25,0.5,20.5\nB,0.75,-1.5,1234.5\n```\n",
        "id,x,y,u\nA,0.25,0.5,20.5\nB,0.75,-1.5,1234.5\nTotal,1,-1,1255\n",
        "2\n" + SPACED,
        "# some plate data\n" + SPACED,
        "# x, y, u\n" + SPACED,
        "% Dimension,2\n% X,Y,u (1)\n" + ROWS,
        "title\n3\nx metres\ny metres\nrain\n" + SPACED,
        "sep=;\nx;y;value\n0,25;0,5;20,5\n0,75;-1,5;1234,5\n",
        "x;y;value\n0,25;0,5;20,5\n0,75;−1,5;1.234,5\n",
        "x;y;value\n0,25;0,5;20,5\n0,75;-1,5;1\u202f234,5\n",
        "0,25 0,5 20,5\n0,75 -1,5 1234,5\n",
        "0,25\t0,5\t20,5\n0,75\t-1,5\t1234,5\n",
        "0.25\t\t0.5\t20.5\n0.75\t-1.5\t\t\t1234.5\n",
        "0.25 0.5\t20.5\n0.75 -1.5\t1234.5\n",
        '"x","y","value"\n"0,25","0,5","20,5"\n"0,75" , "-1,5","1234,5"\n',
        'x,y,value\n0.25,0.5,20.5\n0.75,-1.5,"1,234.5"\n',
        'x,y,u,note\n0.25,0.5,20.5,"two\nlines, 1"\n0.75,-1.5,1234.5\n',
        "x\ty\tu\tnote\n0.25\t0.5\t20.5\tnear 3 or 4\n0.75\t-1.5\t1234.5\tby 5 and 6\n",
        "2.5D-01 5.0d-1 2.05E+01\n.75 -1.5 1.2345+003\n",
        "VALUE, Y, X, battery\n20.5, 0.5, 0.25, 3\n1234.5, -1.5, 0.75, 4\n",
        "# lat lon u\n0.5 0.25 20.5 # new\n-1.5 0.75 1234.5\n",
        ",x,y,u\n0,0.25,0.5,20.5\n1,0.75,-1.5,1234.5\n",
        '"x" "y" "u"\n"1" 0.25 0.5 20.5\n"2" 0.75 -1.5 1234.5\n',
        "x,y,z,u\n0.25,0.5,7,20.5\n0.75,-1.5,7,1234.5\n",
        "x,y,T,value\n0.25,0.5,293,20.5\n0.75,-1.5,295,1234.5\n",
        "x,y,u,\n0.25,0.5,20.5,\n0.75,-1.5,1234.5,\n",
        "id,x,y,u\nA,0.25,0.5,20.5\nid,x,y,u\nB,0.75,-1.5,1234.5\n",
        "x,y,u\n0.25,0.5,20.5\nx,y,u\n0.75,-1.5,1234.5\n\x1a",
        "Start,10:00,End,11:00\n" + ROWS,
        "x,y,u,drilled,read\n0.25,0.5,20.5,1990-01-01,2024-05-01\n0.75,-1.5,1234.5,1.2.1991,2024-05-02",
        "x,y,u,time\n0.25,0.5,20.5,12:00\n0.75,-1.5,1234.5,12:00\n",
    ],
)
def test_ordinary_files_need_no_options(read, text):
    table = read(text)
    assert_array_equal(table.positions, POSITIONS)
    assert_array_equal(table.values, VALUES)
    assert table.times is None


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(read, encoding, end):
    table = read("id,x,T [°C]\n\nSüd,0.5,20\n".replace("\n", end).encode(encoding), dim=1)
    assert table.ids == ["Süd"]
    assert table.where(0).endswith("readings.csv, line 3")


def test_a_stray_byte_leaves_the_rest_as_utf8(read):
    assert read("id,u\nSüd,1\n".encode() + b"\xb5,2\n").ids == ["Süd", "µ"]


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "NaN", "#N/A", "-", '""'])
def test_missing_readings(read, missing):
    assert_array_equal(read(f"0,0,{missing}\n1,0,2\n1,1,{missing}\n").values, [np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,y,value\n", "no row of numbers"),
        ("x,y,u,v\n0,0,1,2\n", "could be the value: u, v.*--value"),
        ("x,y,u,v\n0,0,1,<2\n", "could be the value"),
        ("x,X,y,u\n0,0,1,2\n", "could each be x.*--x"),
        ("a,b,c\n0,0,1\n", "no column is named x or y.*--x"),
        ("x,y,t\n0,0,1\n", "no column of numbers.*--value"),
        ("0,0,1,2\n", "no header.*--value.*--extent"),
        ("# y x temp in kelvin\n0 1 2\n", "line 1: .*5 names"),
        ("x,y,u\n0,0,1\n0,1,1O\n", "line 3: '1O' in column 'u' is not a number"),
        (
            "x,y,u\n#DIV/0!,0,1\n0,1,1\n",
            "line 2: '#DIV/0!' in column 'x' is not a number(?!.*--missing)",
        ),
        ("0,0,oops\n0,1,1\n", "line 1: 'oops' in column 3"),
        ("x,y,u\n0,0,1\n0,1,1_0\n", "line 3: '1_0'"),
        ("x,y,u\n0,0,1\n0,1,1e999\n", "line 3: .*not a finite"),
        ("x,y,u\n0,,1\n0,1,1\n", "line 2: .*column 'y' is missing"),
        ("x,y,u\n0,0,1\n0,1\n1,1,1\n", "line 3: 2 cells where 3"),
        ("x,y,u\n0,0,1,5\n0,1,2,5\n", "line 2: 4 cells where 3.*decimal comma"),
        ("x,y,u\n0,0,1\nsecond run\n0,1,1\n", "line 3: text or a total among the rows"),
        ('x,y,u,note\n0,0,1,"open\n0,1,1,ok\n', "line 2: a quotation mark"),
        ("x;y;u\n0;0;1,234\n", "line 2: '1,234'.*--decimal"),
        ("x;y;u\n0,5;0;1.234\n", "line 2: '1.234'.*--decimal"),
        ("x,y,z,u\n0,0,0,1\n0,1,1,2\n", "line 3: column 'z' varies.*--value 3"),
        ("x,y,u,sigma\n0,0,1,1\n0,1,1,0\n", "line 3: column 'sigma' must be positive"),
        ("x,y,u,sigma [%]\n0,0,1,1\n", "percentage"),
        ("x,y,u\n0,0,NA\n", "every reading"),
        ("x,y,u\n0,0,20\n0,1,-9999\n", "line 3: -9999.*missing reading"),
        ("x,y,time,u\n0,0,12:00,1\n0,0,13:00,1\n", "line 2: '12:00'.*--t none"),
        ("x,y,T,value\n0,0,1,5\n0,0,2,6\n", "time or a temperature.*--t T"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"\x7fELF\x02\x01\x01\x00\x00\x00\x00", "binary"),
    ],
)
def test_faults_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"readings\.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("x,y,u,v [K]\n0,1,2,3\n", {"value": "V"}, 3),
        ("x,y,t,T\n0,1,2,3\n", {"value": "T"}, 3),
        ("x,y,2020,2021\n0,1,2,3\n", {"value": "2021"}, 3),
        ("x,y,z\n0,1,3\n", {"value": "z"}, 3),
        ("a,b,c\n1,0,3\n", {"x": "b", "y": "a"}, 3),
        ("3,9,1,0\n", {"x": "4", "y": "3", "value": "1"}, 3),
        ("0,1,9,3\n", {"t": "3"}, 3),
        ("x,y,u,sigma\n0,1,3,0\n", {"sigma": "none"}, 3),
        ("x;y;u\n0;1;1,234\n", {"decimal": ","}, 1.234),
        ("x;y;u\n0;1;1,234\n", {"decimal": "."}, 1234),
        ("x,y,α,β\n0,1,2,3\n".encode("cp1253"), {"value": "β", "encoding": "cp1253"}, 3),
    ],
)
def test_options_settle_ambiguities(read, text, options, value):
    table = read(text, **options)
    assert (table.positions.tolist(), table.values.tolist()) == ([[0, 1]], [value])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "tmp"}, "did you mean 'temp'"),
        ({"value": "9"}, "from 1 to 3"),
        ({"x": "1", "y": "x"}, "both choose"),
        ({"encoding": "hex"}, "unknown encoding"),
        ({"encoding": "ascii"}, "line 1: .*not valid ascii"),
        ({"decimal": ";"}, "--decimal"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read("x [µm],y,temp\n" + ROWS, **options)


@pytest.mark.parametrize("header", ["x,t,T", "x,time (d),T", "X,T,VALUE", "x,T [s],u", "X,TIME,T"])
def test_time_is_told_from_temperature(read, header):
    table = read(header + "\n0,1,20\n0,2,21\n", dim=1)
    assert (table.times.tolist(), table.values.tolist()) == ([1, 2], [20, 21])


def test_comsol_columns_carry_their_time(read):
    table = read("% X Y T (K) @ t=0.5 T (K) @ t=1\n0 1 20 21\n", value="T (K) @ t=0.5")
    assert (table.times.tolist(), table.values.tolist()) == ([0.5], [20])


def test_probes_that_missed_paraviews_mesh_are_missing(read):
    table = read("T,vtkValidPointMask,Points:0\n20,1,0\n0,0,1\n", dim=1)
    assert_array_equal(table.values, [20, np.nan])


@pytest.mark.parametrize("header", ["id,value\n", ""])
def test_ids_and_values_alone(read, header):
    table = read(header + "well A,1\nwell B,\nwell C,3\n")
    assert (table.positions, table.ids) == (None, ["well A", "well B", "well C"])


@pytest.mark.parametrize("text", ["0,1\n", "0,1,2\n", "x,y\n0,1\n", "x,y,u,v\n0,1,2,3\n"])
def test_a_list_of_sensors(read, text):
    table = read(text, need_values=False)
    assert (table.positions.tolist(), table.values) == ([[0, 1]], None)


def test_names_are_printable_in_messages(read):
    with pytest.raises(InputError) as error:
        read("x,y,u\x1b,v\x07\n0,0,1,2\n")
    assert str(error.value).isprintable()


@pytest.mark.parametrize(
    ("name", "options", "rows", "first"),
    [
        ("tables/sic97_full.dat", {}, 467, [33874, 105361, 184]),
        ("tables/dwd_temp_obs.txt", {}, 493, [8.237, 52.9336, 15.7]),
        ("tables/paraview_Points_colon.csv", {"value": "T"}, 301, [1, 0, 0.033333]),
        ("cases/comsol_holes/poisson_boltzmann2d.dat", {}, 3236, [-1, -0.96, 0.2]),
    ],
)
def test_exports_of_other_programs(name, options, rows, first):
    table = read_table(reference(name), 2, TableOptions(**options))
    assert (len(table.values), table.times) == (rows, None)
    assert [*table.positions[0], table.values[0]] == pytest.approx(first)


def test_paraview_export_lists_its_value_columns():
    with pytest.raises(InputError, match=r"rho, U:0, U:1, U:2, T\. .*--value"):
        read_table(reference("tables/paraview_Points_colon.csv"), 2)


@given(
    rows=st.lists(st.tuples(*[st.floats(-400, 400)] * 3), min_size=1, max_size=6),
    order=st.permutations(range(3)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    style=st.sampled_from(["{:.17e}", "{:.17E}", '"{:.17e}"', " {:.20f}", "{:.2f}"]),
    title=st.sampled_from(["", "Plate, run 2\n\n", "# 1 2 3\n"]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_written_tables_come_back(tmp_path_factory, rows, order, marks, style, title, encoding):
    cells = [[style.format(number) for number in row] for row in rows]
    typed = [[cell.replace(".", marks[1]) for cell in row] for row in cells]
    lines = [marks[0].join(row[i] for i in order) for row in [["X", "y [µm]", "u"], *typed]]
    path = tmp_path_factory.getbasetemp() / "written.txt"
    path.write_text(title + "\n".join(lines), encoding)
    table = read_table(path, 2)
    expected = [[float(cell.strip('"')) for cell in row] for row in cells]
    assert_array_equal(np.column_stack([table.positions, table.values]), expected)


PIECES = [*'xyzT,;\t "#-.e0123\n\n\n\r', "id", "value", "NA", "1,5", "0.5 ", "x,y\n", "1,2,3\n"]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary())
def test_any_bytes_give_a_table_or_one_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes(content)
    try:
        table = read_table(path, 2)
    except InputError as error:
        assert str(error).startswith(str(path)) and str(error).isprintable()
    else:
        assert len(table.values) == len(table.lines)
