"""Helpers that several test folders share."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

# os.environ lacks what MPI sets in C, so a child does not inherit this process's MPI session.
ENVIRONMENT = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # three ranks may have to share two cores
    "OMPI_MCA_btl": "^tcp",  # the ranks share one machine, and may have no network
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def reference(name):
    """The path of another project's data file; skips the test where it is absent."""
    folder = Path(os.environ.get("FXPOD_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).exists():
        pytest.skip(f"{name} is not in FXPOD_REFERENCE_DATA")
    return folder / name


def launch(*command, ranks=1, timeout=120, cwd=None, env=None):
    """Run a command, under mpirun for several ranks, and fail the test if it hangs."""
    launcher = [shutil.which("mpirun"), "-n", str(ranks)] if ranks > 1 else []
    process = subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        out, err = process.communicate(timeout=30)
        pytest.fail(f"{command} did not end in {timeout} s\n{out[-3000:]}\n{err[-3000:]}")
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def python(*arguments, **options):
    """The output of a Python process that must succeed."""
    done = launch(sys.executable, *arguments, **options)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def command(*arguments, status=0, **options):
    """Run the fxpod command and check its exit status."""
    done = launch(sys.executable, "-m", "fxpod", *arguments, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done
