"""The quick routes of the adjoint basis, against the exact map."""

import numpy as np
import pytest

import fxpod
from cases import grid, relative, unit_mesh
from fxpod import InputError, Neumann, Problem, Robin
from fxpod.forward.observation import Observation
from fxpod.forward.problem import forward_of
from fxpod.offline.bases.shortcuts import nearly_steady
from fxpod.parallel import memory
from fxpod.parallel.blocks import total, triangular_factor

pytestmark = pytest.mark.parallel
INSULATED = {"boundary": [Neumann("all")]}


@pytest.mark.parametrize(
    "settings",
    [
        {"T": 5},
        {"T": 1, "dt": 1 / 32},
        {"T": 0.15},
        {"T": 0.4, **INSULATED},
        {"T": 0.4, "petsc_options": {"pc_type": "gamg"}, **INSULATED},
        {"T": 4e5, "capacity": lambda x: 1e6 * (1 + x[0]), "boundary": [Robin("all", 0.1)]},
    ],
)
def test_slow_modes_and_a_steady_rest_make_the_exact_map(comm, settings):
    forward = forward_of(Problem(unit_mesh(2, 14), **settings))
    system, schedule = forward.system, forward.schedule(grid(12), None)
    weights = np.random.default_rng(0).normal(size=(3, 144))
    exact = Observation(system, schedule, forward.dt).adjoint(weights)
    error = nearly_steady(system, schedule, forward.dt).adjoint(weights) - exact
    assert total(comm, (error**2).sum()) < 3e-8**2 * total(comm, (exact**2).sum())


def test_a_short_time_has_too_many_slow_modes():
    forward = forward_of(Problem(unit_mesh(2, 14), T=0.01))
    assert nearly_steady(forward.system, forward.schedule(grid(12), None), None) is None


@pytest.mark.parametrize("time", [1, 0.002])
def test_many_sensors_give_the_leading_part_of_the_whole_spectrum(time):
    problem = Problem(unit_mesh(2, 16), T=time)
    rough, whole = (fxpod.build(problem, grid(15), modes=modes) for modes in (80, 225))
    assert relative(rough.eigenvalues[:20] / whole.eigenvalues[:20], np.ones(20)) < 2e-3


def test_a_triangular_factor_resolves_what_a_gram_matrix_cannot(comm):
    random, sizes = np.random.default_rng(0), np.array([1, 1e-4, 1e-8, 1e-12])
    rows = np.linalg.qr(random.normal(size=(5000, 4)))[0].T
    block = (np.linalg.qr(random.normal(size=(4, 4)))[0] * sizes @ rows)[:, comm.rank :: comm.size]
    upper = triangular_factor(comm, block, np.full(block.shape[1], 4.0))
    assert np.linalg.svd(upper, compute_uv=False) == pytest.approx(2 * sizes, rel=1e-3, abs=0)


@pytest.mark.parametrize("sources", [None, [1] * 32], ids=["adjoint", "pod"])
def test_a_build_that_cannot_fit_is_refused(sources, tmp_path, monkeypatch):
    problem = Problem(unit_mesh(2, 170), T=1)
    (tmp_path / "meminfo").write_text("MemAvailable: 40000 kB")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    with pytest.raises(InputError, match=r"29,241 unknowns needs at least .* coarser mesh"):
        fxpod.build(problem, grid(40), sources)
