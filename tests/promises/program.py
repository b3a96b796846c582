"""A user's program, written against the release 32c0db2 with its public interface alone.

Everything in recorded/ came from running this file with 32c0db2, and is never regenerated.
Nor do the calls here ever change: if one fails, a promise is broken.

Each case works in an empty current folder and returns what a user would see.
"""

import csv
import inspect
import io
import json
import math
import warnings
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from operator import attrgetter
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.image
import meshio
import numpy as np
import ufl

import fxpod
from fxpod.cli.main import main

RECORDED = Path(__file__).parent / "recorded"
SENSORS = np.array([[(i + 0.5) / 7, (j + 0.5) / 7] for j in range(7) for i in range(7)])
FEW = SENSORS[[8, 12, 23, 32, 36, 40]]
RIPPLE = 2e-4 * np.sin(np.arange(49) ** 2)  # stands in for faint noise
MODELS = ("pod", "adjoint", "sources", "hybrid", "series")
CALLABLES = """Dirichlet Neumann Robin Problem Problem.solve Problem.observe read_mesh build load
    invert_fem ErrorNorms ErrorNorms.l2 ErrorNorms.h_minus_1 ErrorNorms.empirical Model.invert
    Model.invert_many Model.save Model.info Result.samples Result.plot Result.save
    Result.to_function sources.box sources.disc sources.point sources.region sources.letter
    sources.image"""
GEOMETRY = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Surface("plate", 1) = {1}; Physical Curve("cold", 2) = {4};
"""
STUDY = """
[mesh]
box = [[0, 0], [1, 1]]
cells = [8, 8]
[equation]
T = 0.5
dt = "1/8"
a = [[2, 0], [0, 1]]
capacity = "1 + x"
c = 0.5
ambient = 0.1
initial = "0.1 * x"
degree = 1
petsc_options = { ksp_type = "cg", pc_type = "jacobi", ksp_rtol = 1e-12 }
[[boundary]]
where = "all"
transfer = 2
ambient = 0.05
[[boundary]]
where = "top"
flux = 0.1
[[boundary]]
where = "x == 0"
value = 0.02
[sensors]
grid = [5, 5]
times = [0.25, 0.5]
[sources]
cpu = { box = [[0.125, 0.125], [0.375, 0.5]], value = 20 }
coin = { disc = [0.4, 0.8], radius = 0.15 }
well = { point = [0.7, 0.2], value = -1 }
mark = { letter = "L", box = [[0.5, 0.5], [1, 1]] }
logo = { image = "logo.png" }
path = { expression = "exp(-9 * ((x-s)^2 + (y-0.5)^2))", sweep = { s = [0.2, 0.8, 2] } }
[model]
basis = "pod"
tol = 0
modes = 4
difference_quotients = false
"""
ROD = """
mesh = { box = [[0], [1]], cells = [8] }
equation = { T = 1, degree = 2 }
model = { basis = "adjoint", penalty = "h1", length = 0.2 }
[sensors]
file = "rod.csv"
"""
EXPRESSION = (
    "sin(pi*x) + cos(x) * tan(x) - asin(x/2) + acos(x/2) + atan(x) + atan2(x, 2) + sinh(x)"
    " + cosh(x) + tanh(x) + exp(-x) + log(e + x) + log10(1 + x) + sqrt(1 + x) + abs(x - 2)"
    " + sign(1 + x) + floor(x/2) + ceil(0.5 + x/4) + round(x/4) + erf(x) + 2*erfc(x) + min(x, 2)"
    " + max(x, -1) + hypot(x, 1) + clip(x, 0, 2) + where(x < 0.5, 1, 2) + x**2 + x^3 + x // 2"
    " + x % 2 + (3 if x > 0.25 and not x >= 0.75 or x <= -1 else 0)"
)


def bump(x, at=(0.4, 0.6)):
    return 10 * np.exp(-12 * ((x[0] - at[0]) ** 2 + (x[1] - at[1]) ** 2))


FAMILY = {
    "west": partial(bump, at=(0.3, 0.6)),
    "east": partial(bump, at=(0.7, 0.6)),
    "south": partial(bump, at=(0.5, 0.25)),
}


def mixture(x):
    return 2 * FAMILY["west"](x) + FAMILY["east"](x) + 0.5 * FAMILY["south"](x)


def square(cells=8):
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)


def members(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def in_order(points):
    """The numbering of the nodes is DOLFINx's own, so fields are compared by position."""
    return np.lexsort(np.round(points, 9).T)


def facts(result):
    order = in_order(result.points)
    return {
        **members(result, "predicted misfit noise lam total total_std strengths adequate"),
        **members(result, "outliers warnings converged"),
        "source": result.source[order],
        "std": None if result.std is None else result.std[order],
        "iterated": result.iterations > 0,
        "last_step": [
            {"lam": lam, "misfit": misfit, "norm": norm}
            for lam, misfit, norm in result.history[-1:]
        ],
        "reported": bool(str(result)),
    }


def table(path):
    def column(cells):
        try:
            return [float(cell or "nan") for cell in cells]
        except ValueError:
            return cells

    header, *rows = csv.reader(Path(path).read_text(encoding="utf-8").splitlines())
    return {"columns": header, **{name: column(c) for name, *c in zip(header, *rows, strict=True)}}


def outputs(folder):
    folder = Path(folder)
    grid = meshio.read(folder / "source.vtu")
    return {
        "files": {path.name: path.stat().st_size > 0 for path in folder.iterdir()},
        "summary.json": json.loads((folder / "summary.json").read_text(encoding="utf-8")),
        "source.csv": table(folder / "source.csv"),
        "residuals.csv": table(folder / "residuals.csv"),
        "source.vtu": {name: f[in_order(grid.points)] for name, f in grid.point_data.items()},
    }


def run(line, *more, status=0):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        assert main([*line.split(), *map(str, more)]) == status, err.getvalue()
    return out.getvalue()


def write_rows(path, header, rows, separator=","):
    lines = [header, *(separator.join(map(str, row)) for row in rows)]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def measured(name):
    """The readings and their σ: made on a finer mesh, and kept so that they never vary."""
    readings = np.array(json.loads((RECORDED / "readings.json").read_text())[name == "series"])
    return readings, 0.02 * readings.max()


def in_family():
    """Readings that the family explains so well that a hybrid model makes use of it."""
    return fxpod.load(RECORDED / "sources.npz").invert(measured("sources")[0]).predicted + RIPPLE


def built(name):
    problem = fxpod.Problem(square(), T=0.5, dt=0.125)
    if name == "series":
        sensors, times = np.tile(FEW, (3, 1)), np.repeat([0.125, 0.25, 0.5], 6)
        return fxpod.build(
            problem, sensors, FAMILY, times=times, ids=list("ABCDEF") * 3, basis="sources"
        )
    return fxpod.build(problem, SENSORS, FAMILY, basis=name)


def saved(name):
    model, (readings, sigma) = fxpod.load(RECORDED / f"{name}.npz"), measured(name)
    gaps = np.where(np.arange(len(readings)) == 3, np.nan, readings)
    many = model.invert_many([readings, 2 * readings], lam=1e-6, noise=sigma, check=False)
    model.save("copy.npz")
    result = model.invert(readings)
    return {
        "model": members(model, "basis modes eigenvalues points sensors times"),
        "info": model.info(),
        "command": json.loads(run("info --json", RECORDED / f"{name}.npz")),
        "auto": facts(result),
        "weighted": facts(model.invert(gaps, lam=1e-6, noise=sigma * (1 + model.sensors[:, 0]))),
        "samples": str(result.samples(count=3, seed=1).shape),
        "many": members(many, "source predicted total lam adequate"),
        "frames": [each.total for each in many],
        "copy": fxpod.load("copy.npz").invert(readings, check=False).total,
    }


def saved_rules():
    model, (readings, sigma) = fxpod.load(RECORDED / "adjoint.npz"), measured("adjoint")
    seen = {
        rule: facts(model.invert(readings, lam=rule, noise=sigma))
        for rule in ("gcv", "evidence", "discrepancy")
    }
    result = model.invert(readings)
    result.save("out")
    figure = result.plot("picture.png", truth=mixture)
    function = result.to_function(dolfinx.fem.functionspace(square(4), ("Lagrange", 1)))
    readings[24] += 30 * sigma
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spoiled = fxpod.load(RECORDED / "sources.npz").invert(readings, noise=sigma)
    return seen | {
        "family": facts(fxpod.load(RECORDED / "hybrid.npz").invert(in_family())),
        "out": outputs("out"),
        "picture": bool(figure.axes) and Path("picture.png").exists(),
        "function": np.sort(function.x.array),
        "spoiled": facts(spoiled),
        "warned": any(each.category is fxpod.InversionWarning for each in caught),
    }


def saved_series_command():
    model, (readings, sigma) = fxpod.load(RECORDED / "series.npz"), measured("series")
    ids, sigmas = list("ABCDEF") * 3, [sigma] * 18
    rows = zip(ids, *model.sensors.T, np.zeros(18), model.times, readings, sigmas, strict=True)
    write_rows("odd.csv", "a;b;c;d;e;f;g", reversed(list(rows)), ";")
    flags = "--id a --x b --y 3 --z d --t e --value f --sigma g --encoding utf-8 --decimal ."
    printed = run(f"invert {flags} --json -o out", RECORDED / "series.npz", "odd.csv")
    return {"printed": json.loads(printed), "out": outputs("out")}


def iterations():
    readings, sigma = measured("pod")
    pod, adjoint, named = (fxpod.load(RECORDED / f"{name}.npz") for name in MODELS[:3])
    tight = {"lam": 1e-6, "tol": 1e-7, "max_iterations": 20000}
    many = named.invert_many([readings], bounds=(0, 1.5), sharp=False)
    np.save("frame.npy", readings.reshape(7, 7)[::-1])
    image = "--extent 0 1 0 1 --origin upper"
    flags = f"{image} --lam 1e-6 --noise {sigma} --bounds 0 inf --sharp --no-check --json -o out"
    summary = json.loads(run(f"invert {flags}", RECORDED / "adjoint.npz", "frame.npy"))
    del summary["misfit"]  # a small difference, which depends on where the iteration stops
    return {
        "runaway": members(pod.invert(readings, lam="fixed-point"), "total warnings"),
        "gradient": facts(pod.invert(readings, method="gradient", **tight)),
        "bounded": facts(adjoint.invert(readings, bounds=(0, 15), **tight)),
        "sharp": facts(adjoint.invert(readings, sharp=True, **tight)),
        "strengths": facts(named.invert(readings, bounds=(None, [1.5, 5, 5]))),
        "many": many.total,
        "command": summary,
    }


def builds():
    seen = {name: facts(built(name).invert(measured(name)[0], lam=1e-6)) for name in MODELS}
    problem, family = fxpod.Problem(square(), T=0.5), list(FAMILY.values())
    for name, sources, keywords in [
        ("default", None, {}),
        ("cut", family, {"tol": 0, "modes": 2, "difference_quotients": False, "output": "m.npz"}),
        ("listed", family, {"basis": "sources"}),
        ("l2", None, {"penalty": "l2"}),
        ("h1", None, {"penalty": "h1", "length": 0.2}),
    ]:
        model = fxpod.build(problem, SENSORS, sources=sources, **keywords)
        seen[name] = facts(model.invert(measured(name)[0], lam=1e-6)) | {"basis": model.basis}
    return seen | {"written": fxpod.load("m.npz").modes}


def problems():
    mesh, shapes = square(), fxpod.sources
    cells = np.arange(128, dtype=np.int32)
    halves = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    left = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9))
    problem = fxpod.Problem(
        mesh,
        T=0.5,
        dt=0.2,
        a={1: 1, 2: 3},
        c=0.5,
        capacity=lambda x: 1 + x[0],
        ambient=0.1,
        initial=0.05,
        boundary=[
            fxpod.Robin(where="all", transfer=2, ambient=0.05),
            fxpod.Neumann(where=lambda x: x[1] > 0.999, flux=0.1),
            fxpod.Dirichlet(where=7, value=0.02),
        ],
        degree=2,
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, halves),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, left, 7),
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )
    function = dolfinx.fem.Function(problem.space)
    function.interpolate(bump)
    matplotlib.image.imsave("logo.png", [[0, 1], [1, 1]], cmap="gray")
    fields = {
        "number": 2,
        "callable": bump,
        "function": function,
        "ufl": ufl.SpatialCoordinate(mesh)[0],
        "mapping": {1: 2},
        "box": shapes.box([[0.25, 0.25], [0.5, 0.75]], value=2),
        "disc": shapes.disc([0.5, 0.5], 0.2, value=2),
        "point": shapes.point([0.3, 0.7], value=2),
        "region": shapes.region(2, value=2),
        "letter": shapes.letter("L", box=[[0, 0], [1, 1]], value=2),
        "image": shapes.image("logo.png", box=[[0, 0], [1, 1]], value=2),
    }
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    steady = fxpod.Problem(space, T=math.inf, a=[[2, 0.5], [0.5, 1]])
    return {
        **{name: problem.observe(f, FEW) for name, f in fields.items()},
        "times": problem.observe(bump, FEW, times=np.linspace(0.1, 0.5, 6)),
        "steady": np.sort(steady.solve(bump).x.array),
    }


def full_order():
    problem, (readings, sigma) = fxpod.Problem(square(), T=0.5, dt=0.25), measured("pod")
    invert = partial(fxpod.invert_fem, problem, SENSORS, readings)
    result = invert(lam=1e-6, penalty="h1", length=0.2, method="cg", noise=sigma, tol=1e-9)
    descent = invert(lam=1e-3, penalty="l2", method="gradient", tol=1e-6, max_iterations=500)
    slow = fxpod.Problem(square(), T=2, dt=1, a=0.02)  # or the fixed-point rule runs away
    data = slow.observe(mixture, SENSORS) + 2000 * RIPPLE
    rule = fxpod.invert_fem(slow, SENSORS, data, lam="fixed-point", times=np.full(49, 2))
    reduced = fxpod.build(slow, SENSORS, FAMILY, tol=0, modes=3).invert(data, lam="fixed-point")
    norms = fxpod.ErrorNorms(problem, mixture, relative=True)
    return {
        "cg": facts(result),
        "gradient": descent.total,
        "fixed-point": facts(rule),
        "reduced fixed-point": facts(reduced),
        "norms": [norms.l2(descent), norms.h_minus_1(descent), norms.empirical(descent)],
        "absolute": fxpod.ErrorNorms(problem, mixture, relative=False).l2(descent),
    }


def study():
    Path("study.toml").write_text(STUDY)
    matplotlib.image.imsave("logo.png", [[0, 1], [1, 1]], cmap="gray")
    run("simulate study.toml --source cpu --noise 0.01 --seed 3 -o readings.csv")
    run("build study.toml -o pod.npz")
    Path("named.toml").write_text(STUDY.partition("[model]")[0] + '[model]\nbasis = "sources"')
    run("solve named.toml readings.csv --lam 1e-4 -o out")
    pod = fxpod.load("pod.npz")
    return {
        "readings": table("readings.csv"),
        "pod": facts(pod.invert(table("readings.csv")["value"], lam=1e-4)),
        "out": outputs("out"),
    }


def study_columns():
    rows = [(f"s{k}", k / 6, 0, 0, 1, 0.1 + k * (6 - k) / 10, 0.05) for k in range(1, 6)]
    write_rows("rod.csv", "a,b,c,d,e,f,g", rows)
    roles = zip(("id", "x", "y", "z", "t", "value", "sigma"), "abcdefg", strict=True)
    keys = "".join(f'{role} = "{column}"\n' for role, column in roles)
    Path("rod.toml").write_text(f'{ROD}{keys}encoding = "utf-8"\ndecimal = "."\n')
    run("solve rod.toml --lam 1e-5 -o out")
    run("simulate rod.toml -o rod_readings.csv --source", EXPRESSION)
    Path("cube.toml").write_text(
        "mesh = { box = [[0, 0, 0], [1, 1, 1]], cells = [3, 3, 3] }\n"
        "equation = { T = inf }\nsensors = { grid = [2, 2, 2] }\n"
    )
    run("simulate cube.toml --source x+2*y+4*z -o cube.csv")
    return {"out": outputs("out"), "rod": table("rod_readings.csv"), "cube": table("cube.csv")}


def geometry():
    Path("plate.geo").write_text(GEOMETRY)
    domain = fxpod.read_mesh("plate.geo", size=0.1, comm=MPI.COMM_SELF)
    problem = fxpod.Problem(domain, T=math.inf, boundary=[fxpod.Dirichlet("cold", 1)])
    Path("plate.toml").write_text(
        'mesh = { file = "plate.geo", size = 0.1 }\nequation = { T = inf, a = { plate = 2 } }\n'
        'boundary = [{ where = "cold", value = 0 }]\nsources = { pad = { region = "plate" } }\n'
        f"[sensors]\nfile = '{RECORDED / 'frame.xlsx'}'\n"
        'sheet = "second"\nextent = [0, 1, 0, 1]\norigin = "lower"\n'
    )
    run("simulate plate.toml --source pad -o readings.csv")
    run("build plate.toml -o plate.npz")
    flags = "--sheet second --extent 0 1 0 1 --origin lower --lam 0 --json -o out"
    return {
        **members(domain, "regions boundaries"),
        "dimensions": [domain.mesh.topology.dim, domain.cell_tags.dim, domain.facet_tags.dim],
        "observed": problem.observe(1, FEW),
        "readings": table("readings.csv"),
        "total": json.loads(run(f"invert plate.npz {flags}", RECORDED / "frame.xlsx"))["total"],
    }


def basics():
    run("example first")
    run("invert absent.npz absent.csv -o out", status=2)
    try:
        fxpod.load(RECORDED / "pod.npz").invert([1.0])
    except fxpod.InputError as error:
        refused = isinstance(error, ValueError)
    return {
        "names": {name: hasattr(fxpod, name) for name in fxpod.__all__},
        "example": {path.name: True for path in Path("first").iterdir()},
        "installation": dict.fromkeys(json.loads(run("info --json")), True),
        "refused": refused,
    }


CASES = {f"saved_{name}": partial(saved, name) for name in MODELS}
CASES |= {case.__name__: case for case in (saved_rules, saved_series_command, basics, iterations)}
CASES |= {case.__name__: case for case in (builds, problems, full_order, study, study_columns)}
CASES["geometry"] = geometry


def signature(name):
    return inspect.signature(attrgetter(name)(fxpod))


def plain(seen):
    """What was seen, in JSON's types."""
    return json.loads(json.dumps(seen, default=lambda array: array.tolist()))
