"""Workbooks, arrays, thermal images, and the limits on a table's size."""

import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from fxpod.errors import InputError
from fxpod.tables import TableOptions, limits, read_table
from support import python

MATRIX = np.array([[0.25, 0.5, 1.234], [0.75, 1.5, np.nan], [1, 2, 3]])
SHEET = [["Plate"], [], ["x", "y", "value"], [0.25, 0.5, 1.234], [0.75, 1.5], ["1", "2", "3"]]
IMAGE = {"extent": (0, 3, 10, 14), "origin": "upper"}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def numbers(table):
    return np.column_stack([table.positions, table.values])


@pytest.mark.parametrize("decimal", [None, ","])
def test_the_only_sheet_with_numbers_is_read(tmp_path, decimal):
    path = workbook(tmp_path / "a.xlsx", notes=[["see the next sheet"]], data=SHEET)
    table = read_table(path, 2, TableOptions(decimal=decimal))
    assert_array_equal(numbers(table), MATRIX)
    assert table.where(0).endswith("a.xlsx, row 4")


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", monday=[[1, 2, 3]], tuesday=SHEET)
    with pytest.raises(InputError, match=r"monday, tuesday.*--sheet"):
        read_table(path, 2)
    assert_array_equal(numbers(read_table(path, 2, TableOptions(sheet="Tuesday"))), MATRIX)


def test_a_note_beside_a_sheets_table(tmp_path):
    rows = [["id", "value"], ["A", 1, None, None, "checked 2 May"], *[["B", 2]] * 60]
    table = read_table(workbook(tmp_path / "a.xlsx", data=rows), 2)
    assert (table.ids[:2], table.values[:2].tolist()) == (["A", "B"], [1, 2])


def test_an_open_document_sheet(tmp_path):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    row = "".join(map(cell.format, (0.25, 0.5, 7)))
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<table:table table:name="a"><table:table-row>{row}</table:table-row></table:table>',
        )
    assert numbers(read_table(tmp_path / "a.ods", 2)).tolist() == [[0.25, 0.5, 7]]


def test_a_truncated_workbook(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=SHEET)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"no readable \.xlsx"):
        read_table(path, 2)


@pytest.mark.parametrize("array", [MATRIX, np.asfortranarray(MATRIX), MATRIX.astype(">f8")])
def test_arrays(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(numbers(read_table(tmp_path / "a.npy", 2)), MATRIX)


def test_records(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(5, "A", 1)], [("u", "f4"), ("id", "U3"), ("x", "i4")]))
    table = read_table(tmp_path / "a.npy", 1)
    assert (numbers(table).tolist(), table.ids) == ([[1, 5]], ["A"])


@pytest.mark.parametrize(
    ("array", "message"),
    [(MATRIX.astype(object), "object"), (MATRIX * 1j, "complex"), (np.ones((2, 2, 3)), "shape")],
)
def test_arrays_that_are_no_tables(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.npy", 2)


@pytest.mark.parametrize(("origin", "y"), [("upper", [13, 11]), ("lower", [11, 13])])
def test_an_image_has_its_sensors_at_the_pixel_centres(tmp_path, origin, y):
    (tmp_path / "a.csv").write_text("Camera: A65\nEmissivity: 0.95\n\n1,5;2;3;\n4;;6;\n")
    table = read_table(tmp_path / "a.csv", 2, TableOptions(**IMAGE | {"origin": origin}))
    assert_array_equal(table.positions, [[x, row] for row in y for x in (0.5, 1.5, 2.5)])
    assert_array_equal(table.values, [1.5, 2, 3, 4, np.nan, 6])
    assert_array_equal(table.lines, [4, 4, 4, 5, 5, 5])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2\n3,4\n", {"origin": None}, "--origin upper"),
        ("1,2\n3,4\n", {"extent": None}, "--extent"),
        ("1,2\n3,4\n", {"extent": (1, 0, 0, 1)}, "minimum below"),
        ("1,2,3\n4,5\n6,7,8\n", {}, "line 2: 2 cells"),
        ("1,2\n,\n3,4\n", {}, "line 2: a row of empty cells"),
        (",0,1\n0,20,21\n1,22,23\n", {}, "numbered"),
        ("x,y,value\n0,0,1\n", {}, "no image"),
    ],
)
def test_faults_in_images(tmp_path, text, options, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.csv", 2, TableOptions(**IMAGE | options))


def test_a_file_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read"):
        read_table(tmp_path / "absent.csv", 2)


READ_UNDER_A_CAP = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from fxpod.errors import InputError
from fxpod.tables import read_table
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        read_table(path, 2)
    except InputError as error:
        print(str(error).removeprefix(sys.argv[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_oversized_tables_are_refused_within_two_gigabytes(tmp_path):
    with (tmp_path / "bytes.csv").open("wb") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    (tmp_path / "cells.csv").write_text(("1," * 999 + "1\n") * 1200 + "1\n" * 40_000)
    (tmp_path / "columns.csv").write_text("1," * limits.MAX_COLUMNS + "1\n")
    (tmp_path / "line.csv").write_text("1" * (limits.MAX_LINE_LENGTH + 1))
    (tmp_path / "rows.csv").write_text("1\n" * (limits.MAX_ROWS + 1))
    for name, rows in {"huge.npy": 10**12, "short.npy": 10**6}.items():
        with (tmp_path / name).open("wb") as stream:
            header = {"descr": "<f8", "fortran_order": False, "shape": (rows, 3)}
            np.lib.format.write_array_header_1_0(stream, header)
    with zipfile.ZipFile(workbook(tmp_path / "zip.xlsx"), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**24)

    messages = python("-c", READ_UNDER_A_CAP, tmp_path).splitlines()
    causes = ["MiB", "cells", "columns", "rows", "characters", "rows", "too short", "times its"]
    for message, cause in zip(messages, causes, strict=True):
        assert cause in message.partition(": ")[2]
