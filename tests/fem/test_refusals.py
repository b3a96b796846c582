"""Bad input raises InputError on every rank, and names its cause."""

import math

import numpy as np
import pytest
from dolfinx import fem, mesh

import fxpod
from cases import BUMPS, scattered, square, unit_mesh
from fxpod import Dirichlet, InputError, Neumann, Problem, Robin, sources
from fxpod.fem.space import require_real
from support import ROOT

pytestmark = pytest.mark.parallel


def corner(value):
    """A field that is wrong in one corner only, and so on one rank only."""
    return lambda x: np.where((x[0] > 0.8) & (x[1] > 0.8), value, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": 0}, "a must be positive"),
        ({"a": corner(-1)}, r"a must be positive, but is -1 at \(0\.[89]"),
        ({"a": [[1, 2], [2, 1]]}, "positive definite"),
        ({"a": [[1, 0.2], [0, 1]]}, "symmetric"),
        ({"a": "1 + x"}, "a must be a number"),
        ({"a": lambda x: x}, "one value per column"),
        ({"a": {"copper": 1}}, "a: unknown region 'copper'"),
        ({"capacity": corner(0)}, "capacity must be positive"),
        ({"c": -1}, "c must be non-negative"),
        ({"c": corner(np.nan)}, "c must be finite"),
        ({"ambient": math.inf}, "ambient must be finite"),
        ({"initial": corner(np.inf)}, "initial must be finite"),
        ({"T": 0}, "T must be"),
        ({"T": math.nan}, "T must be"),
        ({"dt": -1}, "dt must be"),
        ({"dt": 2}, "longer than T"),
        ({"degree": 3}, "degree must be 1 or 2"),
        ({"T": math.inf, "boundary": [Neumann("all", 1)]}, "not unique"),
        ({"T": math.inf, "boundary": [Robin("all", 0)]}, "not unique"),
        ({"boundary": [Robin("all", -1)]}, "transfer must be non-negative"),
        ({"boundary": [Dirichlet("all", corner(np.nan))]}, "value must be finite"),
        ({"boundary": [Dirichlet("x > 2")]}, "selects no part"),
        ({"boundary": [Dirichlet("rim")]}, "unknown boundary 'rim'"),
        ({"boundary": ["all"]}, "list of Dirichlet"),
    ],
)
def test_problem(options, message):
    with pytest.raises(InputError, match=message):
        Problem(unit_mesh(2, 6), **{"T": 1, **options})


def test_a_floating_part_has_no_steady_state(shared_path, comm):
    path = shared_path / "apart.geo"
    if comm.rank == 0:
        path.write_text(
            'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\nDisk(2) = {3, 0, 0, 1};\n'
        )
    with pytest.raises(InputError, match="not unique"):
        Problem(fxpod.read_mesh(path, size=0.4), T=math.inf, boundary=[Dirichlet("x < 1.5")])


def test_sensors_on_a_fixed_curved_boundary_see_nothing():
    angles = np.linspace(0, 6, 100)
    problem = Problem(fxpod.read_mesh(ROOT / "meshes/disk.geo", size=0.2), T=1)
    with pytest.raises(InputError, match="no sensor responds"):
        fxpod.build(problem, np.column_stack([np.cos(angles), np.sin(angles)]))


def test_regions_must_cover_the_mesh():
    with pytest.raises(InputError, match=r"no value on \d+ cells.*board"):
        Problem(fxpod.read_mesh(ROOT / "meshes/plate.geo", size=0.2), T=1, a={"copper": 400})


def test_spaces_and_builds_that_do_not_fit():
    domain = unit_mesh(2, 3)
    for element in (("DG", 1), ("Lagrange", 3), ("Lagrange", 1, (2,))):
        with pytest.raises(InputError, match="scalar Lagrange"):
            Problem(fem.functionspace(domain, element), T=1)
    with pytest.raises(InputError, match="another mesh"):
        square(16).solve(fem.Function(fem.functionspace(domain, ("Lagrange", 1))))
    with pytest.raises(InputError, match="real, double-precision"):
        require_real(np.complex128)
    with pytest.raises(InputError, match="every node"):
        Problem(mesh.create_unit_square(domain.comm, 3, 1), T=1)


def test_an_exception_on_one_rank_reaches_all(comm):
    def source(x):
        if comm.rank == comm.size - 1:
            raise KeyError("lookup")
        return x[0]

    with pytest.raises(InputError, match=r"source 'mine': KeyError"):
        fxpod.build(square(16), scattered(5), {"mine": source})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": {"far": sources.disc([5, 5], 0.1)}}, "'far' is zero on the mesh"),
        ({"sources": [sources.point([2, 2])]}, "outside the mesh"),
        ({"sources": [sources.point([0, 0.5])]}, "where u is fixed"),
        ({"sources": [sources.disc([0.5, 0.5, 0.5], 0.1)]}, "shape in 3D"),
        ({"sources": []}, "empty"),
        ({"sources": sources.region("cpu")}, "list of fields"),
        (
            {"sensors": np.c_[np.ones(700), np.linspace(0, 1, 700)], "sources": None},
            "no sensor responds",
        ),
        ({"sources": BUMPS["west"]}, "list of fields"),
        ({"sources": None, "basis": "pod"}, "needs sources"),
        ({"basis": "adjiont"}, "did you mean 'adjoint'"),
        ({"basis": "sources", "modes": 2}, "neither tol nor modes"),
        ({"tol": 2}, "tol must be"),
        ({"modes": 0}, "modes must be"),
        ({"penalty": "l2", "length": 1}, "belongs to penalty='h1'"),
        ({"times": [1, 2]}, "one time per row"),
        ({"times": [0.5, 1, 2, 1, 1]}, "after T"),
        ({"times": [-1, 1, 1, 1, 1]}, "row 0 has -1"),
        ({"ids": ["a"]}, "one name per row"),
        ({"sensors": [[0.5, np.nan]]}, "not finite"),
        ({"sensors": [0.5, 0.5]}, "shape"),
        ({"sensors": [[0, 0.5], [1, 0.3]], "sources": None}, "no sensor responds"),
        ({"sensors": [[0, 0.5], [1, 0.3]]}, "no sensor responds"),
        ({"output": ROOT / "run" / "model.npz"}, "cannot write"),
    ],
)
def test_build(options, message):
    with pytest.raises(InputError, match=message):
        fxpod.build(square(16), **{"sensors": scattered(5), "sources": BUMPS, **options})
