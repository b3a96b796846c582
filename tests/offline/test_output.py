"""Models written in pieces, and builds that leave nothing behind."""

import gc
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import fxpod
from cases import BUMPS, scattered, small_model, small_readings, square, unit_mesh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("basis", ["pod", "hybrid"])
def test_output_equals_the_model_in_memory(shared_path, basis):
    path = shared_path / "model.npz"
    written = fxpod.build(square(16), scattered(60), BUMPS, basis=basis, output=path)
    expected = small_model(basis).invert(small_readings())
    for model in (written, fxpod.load(path)):
        result = model.invert(small_readings())
        assert result.source == pytest.approx(expected.source, abs=1e-9)
        assert result.std == pytest.approx(expected.std, abs=1e-9)


def test_saving_from_one_rank_or_from_all(shared_path, comm):
    model = small_model("pod")
    if comm.rank == comm.size - 1:
        model.save(shared_path / "one.npz")
    model.save(shared_path / "all.npz")
    comm.barrier()
    assert sorted(path.name for path in shared_path.iterdir()) == ["all.npz", "one.npz"]
    assert fxpod.load(shared_path / "all.npz").modes == model.modes


def test_a_field_from_a_written_model_never_holds_all_modes(shared_path):
    path = shared_path / "model.npz"
    model = fxpod.build(fxpod.Problem(unit_mesh(2, 64), T=np.inf), scattered(100), output=path)
    size = 65**2 * model.modes * 8
    model.invert(np.ones(100))
    tracemalloc.start()
    source = model.invert(np.ones(100)).source
    fxpod.load(path).invert(np.ones(100), check=False, lam=1e-6).total  # noqa: B018
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(source) == 65**2
    assert peak < size / 2


def test_fifty_builds_leak_neither_memory_nor_communicators(comm):
    def resident():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    def next_handle():
        # A communicator's number is the lowest free one, so leaked ones push it up.
        gc.collect()
        probes = [comm.Dup() for _ in range(64)]
        highest = max(probe.py2f() & 0xFFFF for probe in probes)
        for probe in probes:
            probe.Free()
        return highest

    def build():
        problem = fxpod.Problem(unit_mesh(2, 48), T=1, dt=0.125)
        fxpod.build(problem, scattered(30), [1.0, fxpod.sources.point([0.4, 0.4])])
        problem.solve(1.0)

    for _ in range(5):
        build()
    memory, handle = resident(), next_handle()
    for _ in range(50):
        build()
    assert resident() - memory < 15e6
    assert next_handle() - handle < 10
