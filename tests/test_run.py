"""`./run`, as a copy in a scratch folder that can install nothing."""

import shutil
import subprocess
import sys

import pytest

from support import ENVIRONMENT, ROOT, launch


@pytest.fixture
def run(tmp_path):
    for name in ("checkout", "work"):
        (tmp_path / name).mkdir()
    script = shutil.copy(ROOT / "run", tmp_path / "checkout")

    def start(*command, **variables):
        variables = {"FXPOD_ENV": str(tmp_path / "env"), "PIP_NO_INDEX": "1", **variables}
        done = launch(script, *command, cwd=tmp_path / "work", env=variables)
        assert done.returncode == 0, done.stderr
        return done

    return start


def test_a_layer_keeps_no_working_folder(run, tmp_path):
    (tmp_path / "work" / "src").mkdir()
    search = f"{ENVIRONMENT.get('PYTHONPATH', '')}:{tmp_path / 'checkout'}:src:"
    run("true", FXPOD_PYTHON=sys.executable, PYTHONPATH=search)
    kept = next(tmp_path.glob("env/lib/*/site-packages/host.pth")).read_text()
    assert str(tmp_path / "checkout") in kept
    assert str(tmp_path / "work") not in kept


def test_a_python_older_than_3_11_is_not_adopted(run, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = (3, 10, 12)")
    (tmp_path / "dolfinx.py").touch()
    # The separate environment is there already.
    (tmp_path / "checkout" / "requirements.lock").touch()
    (tmp_path / "env" / "bin").mkdir(parents=True)
    (tmp_path / "env" / "bin" / "python").symlink_to(shutil.which("echo"))
    (tmp_path / "env" / "checked").touch()
    digest = subprocess.check_output("cksum", input="", text=True)
    (tmp_path / "env" / "prepared").write_text(f"{(tmp_path / 'checkout').resolve()}\n{digest}")
    done = run("python", "separate", FXPOD_PYTHON=sys.executable, PYTHONPATH=str(tmp_path))
    assert "older than 3.11; using a separate one" in done.stderr
    assert done.stdout == "separate\n"
