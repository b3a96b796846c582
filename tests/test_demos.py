"""The demos, some of them smaller, against numbers."""

import ball
import compare_bases
import descent
import ellipse
import error_studies
import lambda_iteration
import leak_monitor
import letter_a
import letters
import own_mesh
import pytest
import theorem

import discs
from cases import relative


@pytest.fixture
def folder(shared_path, comm):
    yield shared_path
    comm.barrier()
    assert len(list(shared_path.glob("*.png"))) == 1


@pytest.mark.parallel
def test_letter_a(folder):
    assert letter_a.main(folder) <= 0.47


def test_letters(folder):
    errors = letters.main(folder, "AO")
    assert max(error for key, error in errors.items() if "POD" in key) <= 0.47
    assert errors["A", 32, "FEM"] == pytest.approx(0.40, abs=0.02)


def test_error_studies(folder):
    found = error_studies.main(folder, cells=(4, 6, 8, 12), modes=(4, 14), lams=(1e-11, 3e-7, 1e-4))
    assert found["order"] == pytest.approx(2, abs=0.2)
    assert found["decay"] < -0.1
    assert found["POD, ε = 1e-4"]["rise"] < 1.05
    assert found["adjoint, L²"]["rise"] > 1.5


def test_lambda_iteration(folder):
    results = lambda_iteration.main(folder)
    assert results["POD"].lam == pytest.approx(results["FEM"].lam, rel=0.1)
    assert 1e-7 < results["FEM"].lam < 1e-6


def test_discs(folder):
    misses = discs.main(folder)
    assert [len(found) for found in misses.values()] == [5, 8]
    assert max(misses["line"] + misses["ring"]) <= 0.03


def test_descent(folder):
    for closed_form, reduced, full in descent.main(folder, lam=5e-4).values():
        assert relative(reduced.source, closed_form.source) < 1e-3
        assert relative(reduced.source, full.source) < 0.05


def test_theorem(folder):
    slopes = theorem.main(folder, sides=(10, 32, 100), draws=8)
    assert all(slopes[name] <= bound for name, bound in theorem.BOUNDS.items())


def test_compare_bases(folder):
    errors = compare_bases.main(folder)
    assert errors["A", "hybrid"] <= 0.32
    assert (
        errors["Z", "total variation"] <= 0.35 < errors["Z", "adjoint"] <= 0.43 < errors["Z", "POD"]
    )


@pytest.mark.parallel
def test_ellipse(folder):
    assert ellipse.main(folder) < 0.08


def test_leak_monitor(folder):
    found = leak_monitor.main(folder)
    assert found["source"] == "south tank" and 400 < found["day"] < 410
    assert abs(found["rate"]["value"] - 3) < 3 * found["rate"]["std"] < 0.1
    assert 250 in found["rejected"]


def test_ball(folder):
    assert ball.main(folder, size=0.17) < 0.17


@pytest.mark.parallel
def test_own_mesh(folder):
    assert own_mesh.main(folder) < 0.04
