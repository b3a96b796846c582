"""The choice of sensors, against exhaustive search, pivoted QR and simulation."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import qr

import fxpod
from cases import BUMPS, bump, grid, noisy, rms, scattered, square
from fxpod.meshes import box_mesh
from fxpod.model import data_of

FIFTEEN = [bump(*centre, width=0.08) for centre in scattered(15, seed=3) * 0.8 + 0.1]


def matrix_of(model):
    reduction = data_of(model).reduction
    return reduction.patterns.T @ reduction.coupling


def error_of(rows):
    return np.linalg.norm(np.linalg.pinv(rows))


@cache
def fifteen():
    return fxpod.build(square(32), grid(50), FIFTEEN, basis="sources")


@pytest.mark.parametrize(("count", "share"), [(15, 1), (18, 1), (25, 0.92)])
def test_it_beats_pivoted_qr(count, share):
    matrix, plan = matrix_of(fifteen()), fifteen().place(count, noise=2)
    pivots = qr(matrix.T, mode="r", pivoting=True)[1]
    # Beyond one sensor per source, PySensors takes the others at random.
    more = (
        np.random.default_rng(seed).permutation(pivots[15:])[: count - 15] for seed in range(20)
    )
    theirs = np.median([error_of(matrix[np.append(pivots[:15], each)]) for each in more])
    assert plan.errors[-1] <= share * 2 * theirs
    expected = [2 * error_of(matrix[plan.rows[:k]]) for k in range(15, count + 1)]
    assert plan.errors[14:] == pytest.approx(expected) and np.isinf(plan.errors[:14]).all()
    assert len(set(plan.rows)) == count and (plan.positions == grid(50)[plan.rows]).all()


def test_inversions_have_the_predicted_error():
    plan = fifteen().place(25, noise=1e-5)
    frames = np.full((400, 2500), np.nan)
    frames[:, plan.rows] = noisy(np.zeros(25), 1e-5, draws=400)
    found = [
        [s["value"] for s in r.strengths.values()] for r in fifteen().invert_many(frames, lam=0)
    ]
    assert rms(np.linalg.norm(found, axis=1)) == pytest.approx(plan.errors[-1], rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_series_and_uneven_noise_against_exhaustive_search(seed):
    random = np.random.default_rng(seed)
    place_of = random.permutation(np.repeat(np.arange(12), random.integers(1, 5, 12)))
    times, sigma = random.uniform(0.04, 0.5, len(place_of)), random.uniform(1, 3, len(place_of))
    model = fxpod.build(square(16), scattered(12)[place_of], BUMPS, times=times, basis="sources")
    plan, matrix = model.place(4, noise=sigma), matrix_of(model) / sigma[:, None]
    assert sorted(plan.rows) == list(np.flatnonzero(np.isin(place_of, place_of[plan.rows])))
    assert (
        plan.errors[-1] == pytest.approx(error_of(matrix[plan.rows])) and len(plan.positions) == 4
    )
    best = min(error_of(matrix[np.isin(place_of, some)]) for some in combinations(range(12), 4))
    assert plan.errors[-1] < 1.02 * best


def test_a_field_has_the_error_of_its_posterior():
    model = fxpod.build(square(16), grid(12))
    plan, matrix, mass = (
        model.place(10, noise=1e-3),
        matrix_of(model),
        data_of(model).reduction.mass_gram,
    )

    def error(rows):
        precision = np.trace(mass) * np.eye(len(mass)) + matrix[rows].T @ matrix[rows] / 1e-6
        return np.trace(np.linalg.solve(precision, mass)) ** 0.5

    assert plan.errors == pytest.approx([error(plan.rows[:k]) for k in range(1, 11)])
    random = np.random.default_rng(0)
    assert plan.errors[-1] < min(error(random.choice(144, 10, replace=False)) for _ in range(100))


def test_sensors_that_exist_stay_first():
    model = fxpod.build(
        square(16), grid(8), BUMPS, basis="sources", ids=[f"w{k}" for k in range(64)]
    )
    plan = model.place(5, keep=["w63", 0])
    assert list(plan.rows[:2]) == [63, 0] and len(set(plan.rows)) == 5
    assert model.place(5).errors[-1] < plan.errors[-1] < model.place(3).errors[-1]
    with pytest.warns(fxpod.InversionWarning, match="at least 3"):
        assert np.isinf(model.place(2).errors).all()


def test_a_varying_model_gets_a_sensor_at_each_source():
    sources = {name: bump(x, width=0.04) for name, x in (("a", 0.2), ("b", 0.7))}
    x = np.linspace(0.025, 0.975, 39)[:, None]
    model = fxpod.build(fxpod.Problem(box_mesh([0, 1], 80)), x, sources, varying=True)
    plan = model.place(2)
    assert np.sort(plan.positions.ravel()) == pytest.approx([0.2, 0.7], abs=0.03)
    assert plan.errors[1] < plan.errors[0] < 2**0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 2501}, "2500 sensors to choose from"),
        ({"count": 1.5}, "whole number"),
        ({"count": 1, "keep": [1, 2]}, "includes the 2 sensors"),
        ({"count": 20, "keep": [[0.1, 0.2]]}, "rows of the model's sensors"),
        ({"count": 20, "keep": "w1"}, "unknown sensor"),
        ({"count": 20, "noise": 0}, "noise must be a positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fxpod.InputError, match=message):
        fifteen().place(**options)
