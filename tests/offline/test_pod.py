"""The Lanczos route against plain time stepping, and the paper's error formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fxpod
from cases import (
    BUMPS,
    TRAINING,
    bump,
    grid,
    letter,
    letter_error,
    letter_model,
    relative,
    scattered,
    square,
    unit_mesh,
)
from fxpod import Problem
from fxpod.offline.bases.pod import collect_snapshots, orthonormal
from fxpod.offline.snapshots.clock import Clock
from fxpod.offline.snapshots.incremental import truncate
from fxpod.offline.snapshots.stepping import stepped_snapshots
from fxpod.offline.training import load_batches, named_sources
from fxpod.parallel.blocks import inner, total


def both_routes(problem, sources, tol, quotients=True):
    """The Lanczos snapshots, and the stepped ones as (snapshots, sources, nodes)."""
    system, clock = problem._system, Clock(problem._final_time, problem._dt, quotients)
    loads = list(load_batches(system, named_sources(sources)))
    return collect_snapshots(system, loads, clock, tol), stepped_snapshots(
        system, np.vstack(loads), clock
    )


def square_norm(system, block):
    return total(system.comm, np.vdot(block, system.mass(block)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "names", "tol", "quotients"),
    [
        ({"T": 1, "dt": 1 / 32}, TRAINING, 1e-4, True),
        ({"T": 1, "dt": 1 / 32}, TRAINING, 1e-8, True),
        ({"T": 1, "dt": 1 / 32}, TRAINING, 1e-4, False),
        ({"T": 1, "dt": 1 / 256}, "AO", 1e-8, True),
        ({"T": 0.01, "dt": 0.0007, "capacity": 3}, "ABC", 1e-6, True),
        (
            {"T": 2, "dt": 0.1, "capacity": lambda x: 1 + 50 * x[0], "boundary": []},
            "AAB",
            1e-6,
            True,
        ),
    ],
)
def test_lanczos_agrees_with_time_stepping(comm, options, names, tol, quotients):
    problem = Problem(unit_mesh(2, 24), **options)
    system = problem._system
    snapshots, stepped = both_routes(problem, [letter(name) for name in names], tol, quotients)
    for ours, theirs in zip(snapshots.combine(snapshots.tracked), stepped[-1], strict=True):
        assert square_norm(system, (ours - theirs)[None]) < 1e-14 * square_norm(
            system, theirs[None]
        )

    flat = stepped.reshape(-1, stepped.shape[-1])
    expected = np.linalg.eigvalsh(inner(comm, flat, system.mass(flat)))[::-1]
    values, vectors = snapshots.spectrum()
    count = truncate(values, tol)
    assert count == next(
        k for k in range(len(expected)) if expected[k:].sum() < tol * expected.sum()
    )
    assert values[:count] == pytest.approx(expected[:count], rel=1e-5, abs=0)

    modes = orthonormal(system, snapshots.combine(vectors[:count]))
    assert np.abs(inner(comm, modes, system.mass(modes)) - np.eye(count)).max() < 1e-12
    rest = flat - inner(comm, flat, system.mass(modes)) @ modes
    ratio = square_norm(system, rest) / square_norm(system, flat)
    assert ratio == pytest.approx(values[count:].sum() / values.sum(), rel=1e-4, abs=0)


@pytest.mark.parallel
def test_batches_keep_the_error_bound_and_hold_only_the_rank(comm):
    problem, tol = Problem(unit_mesh(2, 16), T=0.5, dt=1 / 8), 1e-4
    centres = scattered(130) * 0.5 + 0.25
    snapshots, stepped = both_routes(problem, [bump(*centre, width=0.3) for centre in centres], tol)
    system, flat = problem._system, stepped.reshape(-1, len(stepped[0, 0]))
    values, vectors = snapshots.spectrum()
    modes = snapshots.combine(vectors[: truncate(values, tol, snapshots.dropped)])
    rest = flat - inner(comm, flat, system.mass(modes)) @ modes
    assert tol / 10 < square_norm(system, rest) / square_norm(system, flat) < tol
    assert snapshots.factor.shape[1] < 65


def test_very_many_steps_are_sampled_without_changing_the_spectrum():
    clock, rates = Clock(1.0, 1 / 20_000, True), np.geomspace(1, 1e5, 12)
    sampled, every = clock.profiles(rates), clock.profiles(rates, most=20_000)
    assert sampled.T @ sampled == pytest.approx(every.T @ every, rel=2e-3)


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=30), st.floats(1e-12, 0.99))
def test_truncation_meets_the_ratio(values, tol):
    values = np.sort(values)[::-1]
    count = truncate(values, tol)
    assert values[count:].sum() <= tol * values.sum() * (1 + 1e-12)
    larger = values[values > (1 + 2e-7) * values[count - 1]]
    assert values[len(larger) :].sum() >= tol * values.sum() * (1 - 1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("times", [None, np.linspace(0.2, 1, 40)])
def test_the_galerkin_solver_is_exact_once_the_modes_span_the_space(times):
    problem, sensors = (
        Problem(unit_mesh(1, 6), T=1, dt=0.1, capacity=2, initial=1),
        scattered(40, 1),
    )
    model = fxpod.build(
        problem, sensors, [bump(s) for s in (0.1, 0.3, 0.5, 0.8)], times=times, tol=0
    )
    hat = lambda x: np.minimum(3 * x[0], 1.5 * (1 - x[0]))  # noqa: E731
    result = model.invert(problem.observe(hat, sensors, times), lam=0)
    assert model.modes == 5
    assert relative(result.source, hat(result.points.T)) < 1e-5


@pytest.mark.parametrize(("tol", "limit"), [(1e-4, 0.47), (1e-8, 0.40)])
@pytest.mark.parametrize("lam", [1e-6, "gcv", "auto"])
def test_letter_a(tol, limit, lam):
    assert letter_error("A", letter_model(tol=tol), lam=lam) <= limit


def test_modes_caps_the_basis_and_the_spectrum_stays_whole():
    model = fxpod.build(square(16), grid(5), BUMPS, modes=2)
    assert model.modes == 2
    assert model.info()["rho"] == pytest.approx(
        model.eigenvalues[2:].sum() / model.eigenvalues.sum()
    )
