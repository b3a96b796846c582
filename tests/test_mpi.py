"""Reruns every test that is marked `parallel` under mpirun."""

import pytest

from support import ROOT, python

# Three ranks crawl on two cores, so they run the tests in which a third rank is a new case.
THREE_RANKS = (
    "on_one_rank or count_once or sub_communicator or (adjoint_identity and None) or output_equals"
)


@pytest.mark.alone
@pytest.mark.parametrize(("ranks", "selection"), [(2, ""), (3, THREE_RANKS)], ids=["2", "3"])
def test_on_several_ranks(ranks, selection):
    options = ["-m", "parallel", "-k", selection, "-x", "-q", "-p", "no:cacheprovider"]
    options.append("--capture=sys")  # so that a crash can say where it happened
    # Sleeping between polls only pays where ranks outnumber cores.
    env = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(ranks > 2))}
    command = ["-m", "mpi4py", "-m", "pytest", *options]
    assert python(*command, ranks=ranks, timeout=900, cwd=ROOT, env=env).count(" passed") == ranks
