"""The model file: round trips, damage, and the format that every later version must open."""

import io
import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fxpod
from cases import small_model
from fxpod import InputError
from fxpod.reduced.model.data import Layout, ModelData, Nodal, Reduction
from support import ROOT, command, launch, python

FIXTURES = ROOT / "tests" / "storage" / "format_1"
HYBRID = FIXTURES / "hybrid.npz"
reusing_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize("basis", ["pod", "adjoint", "sources", "hybrid"])
def test_format_1_opens_whole(basis):
    expected = json.loads((FIXTURES / "expected.json").read_text())
    model = fxpod.load(FIXTURES / f"{basis}.npz")
    result = model.invert(expected["readings"], lam=1e-6, noise=1e-4)
    assert model.basis == basis
    assert model.times.tolist() == [0.25, 0.5] * 6
    assert model._data.layout.ids[:3] == ["T0", "T0", "T1"]
    assert result.source == pytest.approx(expected[basis]["source"], abs=1e-9)
    assert result.std == pytest.approx(expected[basis]["std"], abs=1e-9)
    assert result.total == pytest.approx(expected[basis]["total"])
    assert model.info()["d_min"] > 0


def random_data(seed, names, ids, steady):
    random, n, r = np.random.default_rng(seed), len(ids), len(names)
    dim, q = 1 + seed % 3, min(n, r)
    arrays = {"points": random.normal(size=(7, dim)), "modes": random.normal(size=(7, r))}
    arrays["cells"] = random.integers(7, size=(3, dim + 1))
    times, end = (None, np.inf) if steady else (random.uniform(size=n), 1.0)
    dense = random.normal(size=(q, n)), random.normal(size=(q, r)), np.eye(r), np.eye(r)
    reduction = Reduction("sources", *dense, *random.uniform(size=(2, r)), names, 0.0, 0.1)
    layout = Layout(random.normal(size=(n, dim)), times, ids, end, Nodal(arrays))
    return ModelData(layout, reduction, random.normal(size=n), "l2", 0.0, None, 0.3)


@reusing_tmp_path
@given(st.integers(0, 99), *[st.lists(st.text(), min_size=1, max_size=5)] * 2, st.booleans())
def test_round_trip(tmp_path, seed, names, ids, steady):
    def flat(data):
        parts = (
            vars(data) | vars(data.layout) | vars(data.reduction) | dict(data.layout.nodal.arrays)
        )
        plain = parts.keys() - {"layout", "reduction", "nodal"}
        return {
            key: parts[key].tolist() if hasattr(parts[key], "tolist") else parts[key]
            for key in plain
        }

    data = random_data(seed, names, ids, steady)
    fxpod.Model(data).save(tmp_path / "model")
    assert flat(fxpod.load(tmp_path / "model")._data) == flat(data)


def everything(path):
    model = fxpod.load(path)
    result = model.invert(np.ones(12), lam=1e-6)
    return result.source.tolist(), result.std.tolist(), model.info()


@reusing_tmp_path
@given(st.integers(0, HYBRID.stat().st_size - 1), st.integers(0, 255))
def test_damage_is_refused_or_harmless(tmp_path, position, flip):
    raw, path = bytearray(HYBRID.read_bytes()), tmp_path / "damaged.npz"
    path.write_bytes(raw[:position])
    with pytest.raises(InputError, match=r"damaged\.npz"):
        fxpod.load(path)
    raw[position] ^= flip
    path.write_bytes(raw)
    try:
        assert everything(path) == everything(HYBRID)
    except InputError as error:
        assert "damaged.npz" in str(error)


def altered(path, header=(), **changes):
    arrays = dict(np.load(HYBRID))
    arrays["header"] = json.dumps(json.loads(arrays["header"].item()) | dict(header))
    np.savez(path, **arrays | changes)
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"format": 4}}, "format 4, from a newer fxpod"),
        ({"header": {"program": "other"}}, "not an fxpod model"),
        ({"header": {"names": 3}}, "corrupted"),
        ({"offset": np.zeros(3)}, "'offset' has the wrong shape"),
        ({"offset": np.full(12, np.nan)}, "not finite"),
        ({"offset": np.array([print] * 12, dtype=object)}, "holds object"),
        ({"cells": np.full((2, 3), 999)}, "nodes that it does not have"),
    ],
)
def test_wrong_content(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        everything(altered(tmp_path / "model.npz", **changes))


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=[1])
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps({}))
    for name in ("arrays.npz", "pickle.npz"):
        with pytest.raises(InputError, match="not an fxpod model"):
            fxpod.load(tmp_path / name)
    with pytest.raises(InputError, match="No such file"):
        fxpod.load(tmp_path / "absent.npz")


def test_a_tiny_file_cannot_inflate(tmp_path):
    np.savez_compressed(
        tmp_path / "bomb.npz", **dict(np.load(HYBRID)) | {"eigenvalues": np.zeros(10**7)}
    )
    with pytest.raises(InputError, match="far beyond the file"):
        fxpod.load(tmp_path / "bomb.npz")
    lie = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        lie, {"descr": "<U1", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "lie.npz", "w") as archive:
        archive.writestr("header.npy", lie.getvalue())
    with pytest.raises(InputError, match="does not fit its size"):
        fxpod.load(tmp_path / "lie.npz")


def test_the_modes_are_read_only_for_a_field_and_info_checks_them(tmp_path):
    path = tmp_path / "model.npz"
    small_model("adjoint").save(path)
    raw = bytearray(path.read_bytes())
    raw[zipfile.ZipFile(path).start_dir - 9] ^= 1
    path.write_bytes(raw)
    result = fxpod.load(path).invert(np.ones(60))
    assert np.isfinite(result.total)
    with pytest.raises(InputError, match="corrupted"):
        result.source  # noqa: B018
    assert "corrupted" in command("info", path, status=2).stderr


def test_a_loaded_model_outlives_its_file_and_can_be_pickled(tmp_path):
    path = tmp_path / "model.npz"
    path.write_bytes(HYBRID.read_bytes())
    model = fxpod.load(path)
    model.save(path)
    assert everything(path) == everything(HYBRID)
    path.unlink()
    source = pickle.loads(pickle.dumps(model)).invert(np.ones(12), lam=1e-6).source
    assert source.tolist() == everything(HYBRID)[0]


def test_a_kill_during_a_save_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "model.npz"
    path.write_bytes(earlier := (FIXTURES / "pod.npz").read_bytes())
    # Past this size limit the kernel kills the process, in the middle of the write.
    script = f"""
import resource, signal, fxpod
model = fxpod.load({str(HYBRID)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
model.save({str(path)!r})"""
    assert launch(sys.executable, "-B", "-c", script).returncode < 0
    assert path.read_bytes() == earlier
    assert len(list(tmp_path.iterdir())) == 2


def test_the_online_stage_needs_no_finite_element_stack(tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys("dolfinx petsc4py slepc4py mpi4py ufl basix gmsh".split()))
import fxpod
from fxpod.cli.main import main
result = fxpod.load({str(HYBRID)!r}).invert([0.01] * 12, sharp=True, bounds=(0, 1))
result.save("first")
print(main(["invert", {str(HYBRID)!r}, "first/residuals.csv", "-o", "second"]), main(["info"]))
sys.stderr = sys.stdout
print(main(["build", "study.toml", "-o", "model.npz"]))"""
    output = python("-c", script, cwd=tmp_path)
    assert "\n0 0\n" in output
    assert "pip install '.[wheels]'" in output
    assert output.endswith("\n2\n")
    assert (tmp_path / "second" / "source.png").exists()
