"""The estimated errors of the mesh and of the time step, against closed forms and finer meshes."""

import math
import warnings

import numpy as np
import pytest
from dolfinx.mesh import CellType
from scipy.special import k0, k1

import fxpod
from cases import BUMPS, bump, relative, scattered, unit_mesh
from fxpod import Dirichlet, Neumann, Problem, Robin, sources
from fxpod.forward.system import System
from fxpod.meshes import box_mesh
from fxpod.model import data_of

INSULATED = [Neumann("all")]
COOLED = [Robin("all", 5)]
HALF_FIXED = [Dirichlet("y == 0 and x <= 0.5")]
CHIP = sources.box([[0.25, 0.25, 0.75], [0.5, 0.5, 1]])
DISC = sources.disc([0.4, 0.55], 0.12)
POINT = sources.point([0.43, 0.52])


def layers(x):
    return np.where(x[0] < 0.5, 20.0, 1.0)


# The dimension, the cells, the source, and the problem.
CASES = {
    "bump": (2, 8, bump(0.4, 0.5), {"T": 1}),
    "steady disc": (2, 12, DISC, {"T": math.inf}),
    "early": (2, 12, DISC, {"T": 0.004}),
    "point": (2, 10, POINT, {"T": math.inf}),
    "early point": (2, 12, POINT, {"T": 0.02}),
    "insulated": (2, 8, DISC, {"T": 0.05, "boundary": INSULATED}),
    "transfer": (2, 8, DISC, {"T": math.inf, "boundary": COOLED}),
    "thin decay": (2, 12, DISC, {"T": math.inf, "c": 1500, "boundary": INSULATED}),
    "decay": (2, 12, POINT, {"T": 0.1, "c": 80}),
    "layers": (2, 8, DISC, {"T": 1, "a": layers}),
    "smooth a": (2, 12, bump(0.4, 0.5), {"T": 1, "a": lambda x: np.exp(3 * x[0])}),
    "anisotropic": (2, 10, DISC, {"T": math.inf, "a": [[5, 1.5], [1.5, 1]]}),
    "capacity": (2, 8, DISC, {"T": 0.05, "capacity": layers}),
    "half fixed": (2, 8, DISC, {"T": math.inf, "boundary": HALF_FIXED}),
    "flux": (2, 8, sources.boundary_flux("x == 0 and y <= 0.5"), {"T": 0.1, "boundary": INSULATED}),
    "value": (2, 8, sources.boundary_value("x == 0", bump(0, 0.5)), {"T": math.inf}),
    "flow": (2, 12, DISC, {"T": 0.5, "a": 0.02, "velocity": [1, 0.3]}),
    "ring": (2, 8, DISC, {"T": 1, "axisymmetric": True, "boundary": [Dirichlet("x == 1")]}),
    "quadratic": (2, 4, bump(0.4, 0.5), {"T": 0.1, "degree": 2}),
    "rod": (1, 8, bump(0.4), {"T": 0.01}),
    "rod with a point": (1, 10, sources.point([0.43]), {"T": math.inf, "c": 100}),
    "cube": (3, 4, bump(0.4, 0.5, 0.5, width=0.3), {"T": math.inf}),
    "strong tensor": (2, 12, DISC, {"T": math.inf, "a": [[100, 0], [0, 1]]}),
    "laminate": (3, 4, CHIP, {"T": math.inf, "a": np.diag([25, 25, 0.35]), "boundary": COOLED}),
    "fibres": (3, 4, CHIP, {"T": 0.1, "a": np.diag([1, 1, 100]), "boundary": COOLED}),
    "quadratic, half fixed": (2, 8, DISC, {"T": math.inf, "degree": 2, "boundary": HALF_FIXED}),
    "long plume": (
        2,
        28,
        sources.disc([0.2, 0.4], 0.1),
        {"T": 0.6, "a": 0.01, "velocity": [1, 0.1], "boundary": [Dirichlet("x == 0")]},
    ),
    "quadratic flow": (2, 8, DISC, {"T": 0.4, "degree": 2, "a": 0.02, "velocity": [1, 0.3]}),
}


def graded(domain):
    domain.geometry.x[:] **= 2
    return domain


def estimate_over_truth(make, cells, source, options, sensors):
    finer = 3 if sensors.shape[1] == 3 else 4
    truth = Problem(make(finer * cells), **options | {"degree": 2}).observe(source, sensors)
    problem = Problem(make(cells), **options)
    model = fxpod.build(problem, sensors, [source], basis="sources")
    return model.info()["mesh_error"] / relative(truth, problem.observe(source, sensors))


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_near_the_true_error(case):
    dim, cells, source, options = CASES[case]
    make = lambda count: unit_mesh(dim, count)  # noqa: E731
    ratio = estimate_over_truth(make, cells, source, options, scattered(25, dim))
    assert 0.6 < ratio < 1.5


@pytest.mark.parametrize(("cells", "options"), [(7, {"a": layers}), (8, {"degree": 2})])
def test_a_jump_within_cells_leaves_half_of_the_error_to_the_next_degree(cells, options):
    make = lambda count: unit_mesh(2, count)  # noqa: E731
    assert 0.4 < estimate_over_truth(make, cells, DISC, {"T": 1} | options, scattered(25)) < 1.5


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        pytest.param(CellType.tetrahedron, 1, marks=pytest.mark.parallel),
        (CellType.hexahedron, 1),
        (CellType.triangle, 2),
    ],
)
def test_on_a_thin_plate(cell_type, degree):
    dim = 2 if cell_type == CellType.triangle else 3
    sides = np.array([1, 1, 0.01])[-dim:]

    def make(count):
        plate = unit_mesh(dim, count, cell_type=cell_type)
        plate.geometry.x[:, :dim] *= sides
        return plate

    patch = sources.box(np.array([[0.25, 0.25, -1], [0.5, 0.5, 1]])[:, -dim:])
    options = {"T": math.inf, "degree": degree, "boundary": [Robin("all", 0.2)]}
    assert 0.6 < estimate_over_truth(make, 4, patch, options, sides * scattered(25, dim)) < 1.5


def test_a_chip_on_a_laminate_with_quadratic_elements():
    """A thin, poorly conducting board under a chip whose edges are singular lines."""

    def board(cells):
        return box_mesh([[0, 0], [0.02, 0.004]], cells)

    def conductivity(x):
        along = np.where(x[1] < 0.002, 25, np.where(abs(x[0] - 0.01) < 0.002, 15, 1e-3))
        return np.array([[along, 0 * along], [0 * along, np.where(x[1] < 0.002, 0.35, along)]])

    chip = sources.box([[0.008, 0.002], [0.012, 0.004]], 1e6)
    options = {"T": math.inf, "a": conductivity, "degree": 2, "boundary": [Robin("y == 0", 500)]}
    make = lambda count: board([10 * count**2, 2 * count**2])  # noqa: E731
    assert 0.6 < estimate_over_truth(make, 1, chip, options, np.array([[0.01, 0.0035]])) < 1.5


@pytest.mark.parametrize(("cells", "warned"), [(6, True), (24, False)])
def test_the_build_says_when_the_mesh_is_too_coarse(cells, warned):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fxpod.build(Problem(unit_mesh(2, cells), T=1), scattered(25), [bump(0.4, 0.5)])
    assert any("the mesh is too coarse" in str(each.message) for each in caught) == warned


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", [CellType.triangle, CellType.quadrilateral])
def test_the_estimate_changes_nothing_else_in_the_model(cell_type):
    problem = Problem(unit_mesh(2, 8, cell_type=cell_type), T=1)
    family = [DISC, lambda x: x[0] + x[1] ** 2 < 0.7, sources.letter("A"), POINT]
    first, second = (
        data_of(fxpod.build(problem, scattered(9), family, basis="sources", estimate_errors=each))
        for each in (True, False)
    )
    assert first.reduction.totals == pytest.approx(second.reduction.totals, rel=1e-12)
    assert first.reduction.eigenvalues == pytest.approx(second.reduction.eigenvalues, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("source", [sources.point([0.03, 0.04]), DISC])
def test_on_a_graded_mesh(source):
    make = lambda count: graded(unit_mesh(2, count))  # noqa: E731
    options = {"T": 0.2, "boundary": [Dirichlet("x == 1")]}
    assert 0.6 < estimate_over_truth(make, 10, source, options, scattered(25) ** 2) < 1.5


def test_chips_on_a_board_whose_decay_the_mesh_misses():
    places = np.array([[0.31, 0.29], [0.68, 0.52], [0.42, 0.71]])
    chips = [sources.disc(place, 0.02, 1 / (math.pi * 0.02**2)) for place in places]
    sensors = np.vstack([places, scattered(3) * 0.1])
    # At the middle of a disc of radius R on a wide board, u = f (1 − kR K₁(kR)) / k².
    readings = np.append(np.full(3, (1 - k1(1)) / (math.pi * 0.02**2 * 2500)), np.zeros(3))
    errors = []
    for cells in (16, 160):
        problem = Problem(box_mesh([[0, 0], [1, 1]], [cells] * 2), T=math.inf, c=2500, boundary=[])
        result = fxpod.build(problem, sensors, chips, basis="sources").invert(readings, noise=5e-4)
        assert abs(result.total - 3) < 2 * result.total_std
        assert any("times smaller" in doubt for doubt in result.warnings) == (cells == 16)
        errors.append(result.total_std)
    assert errors[1] < 0.05 * errors[0]


def test_a_long_step():
    sensors, options = scattered(20), {"T": 0.05, "boundary": INSULATED, "c": 20}
    truth = Problem(unit_mesh(2, 64), **options).observe(BUMPS["west"], sensors)
    problem = Problem(unit_mesh(2, 32), dt=0.05 / 4, **options)
    model = fxpod.build(problem, sensors, [BUMPS["west"]], basis="sources")
    result = model.invert(truth, noise=1e-6)
    exact = Problem(unit_mesh(2, 32), **options).observe(BUMPS["west"], sensors)
    error = relative(problem.observe(BUMPS["west"], sensors), exact)
    assert model.info()["step_error"] == pytest.approx(error, rel=0.02)
    strength = result.strengths["0"]
    assert 0.03 < abs(strength["value"] - 1) < 2 * strength["std"]
    assert any("make dt about" in doubt for doubt in result.warnings)


def test_the_error_follows_a_calibrated_parameter():
    leak, place = fxpod.Parameter("leak", 4, 400), np.array([0.52, 0.47])
    sensors = place + 0.1 * np.array([[1, 0], [0, 1], [-1.2, 0.3], [0.5, -1]])
    problem = Problem(unit_mesh(2, 16), T=math.inf, c=leak, boundary=[])
    model = fxpod.build(problem, sensors, [sources.point(place)])
    readings = k0(20 * np.linalg.norm(sensors - place, axis=1)) / (2 * math.pi)
    result = model.fixed(leak=400).invert(readings, noise=1e-5)
    assert abs(result.total - 1) < 2 * result.total_std
    assert model.fixed(leak=400).info()["mesh_error"] > 3 * model.fixed(leak=4).info()["mesh_error"]


def test_it_is_saved_and_can_be_left_out(tmp_path):
    problem = Problem(unit_mesh(2, 8), T=1, initial=bump(0.5, 0.5))
    times = np.tile([0.01, 0.1, 1], 4)
    sensors = np.repeat(scattered(4), 3, axis=0)
    model = fxpod.build(problem, sensors, times=times, output=tmp_path / "model.npz")
    assert fxpod.load(tmp_path / "model.npz").info()["mesh_error"] == model.info()["mesh_error"] > 0
    bare = fxpod.build(problem, sensors, times=times, estimate_errors=False)
    assert data_of(bare).discretisation is None
    readings = problem.observe(DISC, sensors, times)
    assert (
        model.invert(readings, noise=1e-5).total_std > bare.invert(readings, noise=1e-5).total_std
    )


def test_on_quadrilaterals():
    make = lambda count: unit_mesh(2, count, cell_type=CellType.quadrilateral)  # noqa: E731
    options = {"T": 0.1, "a": layers, "velocity": [1, 0.3]}
    assert 0.6 < estimate_over_truth(make, 8, DISC, options, scattered(25)) < 1.5


def test_a_factorisation_for_a_far_longer_time_is_not_reused(monkeypatch):
    shifts, solve = [], System.solve
    monkeypatch.setattr(System, "solve", lambda *given: shifts.append(given[1]) or solve(*given))
    fxpod.build(Problem(unit_mesh(2, 12), T=1), scattered(200), modes=64)
    assert max(shifts) > 100
    assert len(shifts) < 60
