import fcntl

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# `--quick` runs the first case of each test in these files: one or two from every folder.
QUICK = """cli/test_log_commands fem/test_sensors_and_sources flow/test_models forward/test_solves
    measured/test_read_field meshes/test_formats offline/test_bases parallel/test_solver
    promises/test_promises reduced/test_inversion reduced/dynamics/test_sudden
    reduced/dynamics/test_smoothing reduced/location/test_responses reduced/placement/test_place
    reports/test_exports storage/test_model_file study/test_expressions tables/test_tables"""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="a sample of every folder's tests")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and collection_path.match("test_*.py"):
        return not any(collection_path.match(f"{name}.py") for name in QUICK.split()) or None
    return None


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        firsts = {(item.path, item.originalname): item for item in reversed(items)}
        items[:] = reversed(firsts.values())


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
