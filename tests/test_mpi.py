"""Reruns every test that is marked `parallel` under mpirun."""

import pytest

from support import ROOT, python

# Three ranks crawl on two cores, so they run the parts where a third rank is a new case.
THREE_RANKS = [
    "tests/fem/test_refusals.py",
    "tests/fem/test_sensors_and_sources.py",
    "-k",
    "not small",
]


@pytest.mark.parametrize(("ranks", "selection"), [(2, ["tests"]), (3, THREE_RANKS)])
def test_on_several_ranks(ranks, selection):
    options = ["-m", "parallel", "-x", "-q", "-p", "no:cacheprovider", *selection]
    output = python("-m", "mpi4py", "-m", "pytest", *options, ranks=ranks, timeout=400, cwd=ROOT)
    assert output.count(" passed") == ranks
