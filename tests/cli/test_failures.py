"""Bad input ends in status 2 and one message, on any number of ranks, and loses nothing."""

import sys

import pytest

from fxpod.cli.main import main
from support import command, launch

STUDY = """
[mesh]
box = [[0, 0], [1, 1]]
cells = [6, 6]
[equation]
T = 1
[sensors]
file = "readings.csv"
[sources]
spot = "x < 0.5"
"""
READINGS = "x,y,value\n0.2,0.2,1\n0.5,0.5,2\n0.7,0.4,1\n"
BOX = "box = [[0, 0], [1, 1]]\ncells = [6, 6]"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "readings.csv").write_text(READINGS)
    (tmp_path / "outside.csv").write_text(READINGS + "1.5,0.5,1\n")
    (tmp_path / "broken.geo").write_text("Line(1) = {1, 2};\nnonsense\n")
    return tmp_path


def refusal(capsys, folder, line):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert main(line.split()) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before
    return printed.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[equation]", "[equaton]", "study.toml: unknown key 'equaton'; did you mean 'equation'?"),
        (
            "T = 1",
            "T = 1\ncapasity = 2",
            "[equation]: unknown key 'capasity'; did you mean 'capacity'?",
        ),
        ("T = 1", "T = ", "not valid TOML: Invalid value (at line 6"),
        ("T = 1", "", "give the problem its T"),
        ("T = 1", "T = true", "T must be"),
        ("T = 1", 'T = "1 + x"', "must be a constant"),
        ("T = 1", 'T = 1\na = "x - 0.5"', "study.toml: a must be positive"),
        ("T = 1", 'T = 1\nc = "__import__(1)"', "[equation]: c: "),
        ("T = 1", 'T = 1\nc = "9**9**9"', "c must be finite"),
        ("T = 1", 'T = 1\nc = { a = "b" }', "must be real numbers"),
        ("T = 1", 'T = 1\n[[boundary]]\nwhere = "lefft"\nvalue = 0', "did you mean 'left'?"),
        ("T = 1", 'T = 1\n[[boundary]]\nwhere = "all"', "exactly one of value, flux, transfer"),
        ("T = 1", 'T = inf\n[[boundary]]\nwhere = "all"\nflux = 0', "not unique"),
        ("cells = [6, 6]", "", "box goes with cells"),
        ("cells = [6, 6]", "cells = [60000, 60000]", "100,000,000"),
        (BOX, 'file = "absent.msh"', "absent.msh"),
        ("readings.csv", "outside.csv", "outside.csv, line 5: the sensor at (1.5, 0.5) is outside"),
        ('file = "readings.csv"', "grid = [99999, 99999]", "the limit is 10,000,000"),
        ('"x < 0.5"', '"x < -1"', "source 'spot' is zero on the mesh"),
        (
            '"x < 0.5"',
            "{ disk = [0, 0] }",
            "[sources] spot: unknown key 'disk'; did you mean 'disc'?",
        ),
        ('"x < 0.5"', "{ disc = [0, 0, 1] }", "radius = r"),
        ('"x < 0.5"', '{ image = "absent.png" }', "cannot read the image"),
        ('"x < 0.5"', '{ letter = "AB" }', "one visible character"),
        (
            '"x < 0.5"',
            '{ expression = "s", sweep = { s = [0, 1, 1000000000] } }',
            "limit is 10,000",
        ),
        ('"x < 0.5"', '"x"\n[model]\nbasis = ["pod"]', "unknown basis"),
        ("spot =", '"\\u001b[2J" = 0\nspot =', "source '\\x1b[2J' is zero"),
    ],
)
def test_a_fault_in_the_study(capsys, folder, old, new, message):
    (folder / "study.toml").write_text(STUDY.replace(old, new))
    assert message in refusal(capsys, folder, "build study.toml -o model.npz")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("build absent.toml -o model.npz", "absent.toml: cannot read"),
        ("build study.toml", "-o/--output"),
        ("build study.toml -o study.toml", "is an input too"),
        ("build study.toml -o .", "it is a folder"),
        ("build study.toml -o readings.csv/model.npz", "cannot write"),
        ("simulate study.toml --source x -o ./readings.csv", "is an input too"),
        ("simulate study.toml --source q -o new.csv", "--source: "),
        ("simulate study.toml --source x>2 -o new.csv", "--source is zero"),
        ("solve study.toml outside.csv -o out", "outside.csv, line 5"),
        ("solve study.toml -o readings.csv", "cannot write"),
        ("solve study.toml -o out --sharp", "'adjoint' or 'hybrid'"),
        ("solve study.toml -o out --lam gvc", "did you mean 'gcv'"),
        ("solve study.toml -o out --noise -1", "noise must be a positive"),
        ("invert study.toml readings.csv -o out", "not an fxpod model"),
        ("example .", "exists already"),
    ],
)
def test_a_fault_in_the_command(capsys, folder, line, message):
    assert message in refusal(capsys, folder, line)


def test_readings_named_like_an_output_are_not_overwritten(capsys, folder):
    (folder / "source.csv").write_text(READINGS)
    assert "is an input too" in refusal(capsys, folder, "solve study.toml source.csv -o .")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows(folder, encoding):
    (folder / "study.toml").write_bytes(STUDY.replace("\n", "\r\n").encode(encoding))
    assert main(["build", "study.toml", "-o", "model.npz"]) == 0


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (BOX, 'file = "broken.geo"', "broken.geo"),
        ("T = 1", 'T = 1\na = "1.9 - x - y"', "a must be positive"),
        ("readings.csv", "outside.csv", "line 5"),
    ],
)
def test_all_ranks_end_with_one_message(folder, ranks, old, new, message):
    (folder / "study.toml").write_text(STUDY.replace(old, new))
    done = command("solve", "study.toml", "-o", "out", status=2, ranks=ranks, timeout=40)
    assert done.stderr.count("fxpod: error") == 1
    assert message in done.stderr


@pytest.mark.parametrize(("ranks", "limit"), [(2, 1000), (3, 17_000)])
def test_a_full_disk_ends_all_ranks_and_keeps_the_earlier_model(folder, ranks, limit):
    (folder / "study.toml").write_text(STUDY.replace("[6, 6]", "[16, 16]"))
    (folder / "model.npz").write_text("earlier")
    script = f"""
import resource, sys
from fxpod.cli.main import main
main("build study.toml -o warm.npz".split())
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
sys.exit(main("build study.toml -o model.npz".split()))"""
    done = launch(sys.executable, "-B", "-c", script, ranks=ranks, timeout=60)
    assert (done.returncode, done.stderr.count("fxpod: error")) == (2, 1)
    assert "cannot write model.npz: File too large" in done.stderr
    assert (folder / "model.npz").read_text() == "earlier"
    assert not list(folder.glob(".fxpod*"))


@pytest.mark.parametrize("basis", ["pod", "hybrid"])
def test_more_ranks_than_cells(folder, basis):
    tiny = (
        STUDY.replace("[6, 6]", "[1, 1]") + '[[boundary]]\nwhere = "x == 0"\ntransfer = "1 + y"\n'
    )
    tiny = (
        tiny.replace("T = 1", 'T = 1\na = "1 + x"\ninitial = "x"') + f'[model]\nbasis = "{basis}"'
    )
    (folder / "study.toml").write_text(tiny)
    outputs = [
        command("solve", "study.toml", "-o", "out", ranks=n, timeout=60).stdout for n in (1, 3)
    ]
    assert outputs[0] == outputs[1]


def test_a_refusal_needs_little_memory(folder):
    (folder / "study.toml").write_text(STUDY.replace("[6, 6]", "[60000, 60000]"))
    capped = f"ulimit -v 2000000; exec {sys.executable} -m fxpod build study.toml -o model.npz"
    assert launch("sh", "-c", capped, timeout=30).returncode == 2
