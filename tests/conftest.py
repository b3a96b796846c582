import fcntl

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_pycollect_makemodule():
    # Before DOLFINx, but only in the processes that run tests: they must not inherit a session.
    from mpi4py import MPI  # noqa: F401


@pytest.fixture(autouse=True)
def share_the_cores(request, tmp_path_factory):
    """Two workers run the tests, but one marked `alone` needs both cores for its ranks."""
    if not hasattr(request.config, "workerinput"):
        yield
        return
    with (tmp_path_factory.getbasetemp().parent / "cores").open("w") as cores:
        fcntl.flock(cores, fcntl.LOCK_EX if "alone" in request.keywords else fcntl.LOCK_SH)
        yield


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on every rank."""
    yield comm.bcast(tmp_path)
    comm.barrier()
