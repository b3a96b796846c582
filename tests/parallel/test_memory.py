"""The memory at hand."""

import resource

import pytest

from fxpod import InputError
from fxpod.parallel import memory

pytestmark = pytest.mark.parallel
MB = 2**20
MACHINE = {"proc/meminfo": "MemTotal: 921600 kB\nMemAvailable: 614400 kB\nSwapFree: 102400 kB"}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/job/step\n0::/",
    "groups/memory/job/step/memory.limit_in_bytes": "9223372036854771712\n",
    "groups/memory/job/memory.limit_in_bytes": f"{400 * MB}\n",
    "groups/memory/job/memory.stat": f"total_cache {250 * MB}\ntotal_rss {100 * MB}",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/job",
    "groups/job/memory.max": "max\n",
    "groups/memory.max": f"{300 * MB}\n",
    "groups/memory.stat": f"anon {60 * MB}\nfile {200 * MB}",
}


@pytest.mark.parametrize(
    ("files", "free", "with_swap"), [({}, 600, 700), (VERSION_1, 300, 300), (VERSION_2, 240, 240)]
)
def test_the_tightest_limit_is_shared_by_the_ranks(
    comm, tmp_path, monkeypatch, files, free, with_swap
):
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    assert memory.room(comm) == free * MB / comm.size
    memory.require_memory(comm, (with_swap - 1) * MB, "this", "do less")
    with pytest.raises(InputError, match=r"^this needs at least 0\.\d+ GB .* free; do less$"):
        memory.require_memory(comm, (with_swap + 1) * MB, "this", "do less")


def test_a_cap_on_the_address_space_counts(comm):
    before = resource.getrlimit(resource.RLIMIT_AS)
    used = 1024 * memory._numbers(memory._PROC / "self/status")["VmSize"]
    resource.setrlimit(resource.RLIMIT_AS, (used + 200 * MB, before[1]))
    try:
        assert memory.room(comm) == pytest.approx(200 * MB, rel=0.1)
        with pytest.raises(InputError, match="25,010,001 unknowns needs"):
            memory.require_room_to_assemble(comm, 5001**2, 2, 1)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
