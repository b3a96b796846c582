"""The estimate of the mesh's error never takes more memory than there is."""

import json
import sys

import pytest

from support import ROOT, python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
SETTING = """
import json, math, resource, warnings
from mpi4py import MPI
import fxpod
from fxpod.forward.two_level import enriched_bytes
from fxpod.parallel import memory
from cases import scattered, unit_mesh

def status(key):
    return 1024 * memory._numbers(memory._PROC / "self/status")[key]

def build(problem, **options):
    return fxpod.build(problem, scattered(5, 3), [1], basis="sources", **options)

small, large = (fxpod.Problem(unit_mesh(3, n), T=1, {options}) for n in (3, {cells}))
build(small)
build(large, estimate_errors=False)
need, comm = enriched_bytes(large._system), MPI.COMM_WORLD
"""


# A coefficient that varies within cells is assembled, which takes several times the memory.
ASSEMBLED = "a=lambda x: 1 + x[0]"


def run(script, options=ASSEMBLED, ranks=1):
    setting = SETTING.format(options=options, cells=22 if options == ASSEMBLED else 36)
    return python("-c", setting + script, ranks=ranks, cwd=ROOT / "tests")


@pytest.mark.parametrize(
    "options", ["", "capacity=2, boundary=[fxpod.Robin('all', 3, 1)]", ASSEMBLED]
)
def test_the_forecast_is_above_the_need_and_near_it(options):
    script = """
before = status("VmRSS")
build(large)
print((status("VmHWM") - before) / need)"""
    assert 0.5 < float(run(script, options)) < 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_build_short_of_memory_ends_and_says_what_it_left_out(ranks):
    script = """
if comm.rank == comm.size - 1:
    resource.setrlimit(resource.RLIMIT_AS, (int(status("VmSize") + 0.9 * need), -1))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = build(large)
if comm.rank == 0:
    print(json.dumps([model.info()["mesh_error"], [str(each.message) for each in caught]]))"""
    error, (message,) = json.loads(run(script, ranks=ranks))
    assert error is None
    assert "the error bars leave out the mesh's" in message
