"""Builds with a flow, against a plain DOLFINx loop of 256 steps for each source or sensor."""

from functools import partial
from time import process_time

from harness import row, run

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import fxpod
from fxpod.fem.sensors import Sensors
from fxpod.meshes import box_mesh

STEPS, CELLS, VELOCITY = 256, (160, 80), (1.0, 0.0)
RANDOM = np.random.default_rng(0)
SENSORS = RANDOM.uniform([0.3, 0.1], [0.95, 0.4], (15, 2))
SOURCES = [
    lambda x, centre=centre: np.exp(-((x[:2].T - centre) ** 2).sum(axis=1) / 0.04**2)
    for centre in RANDOM.uniform([0.1, 0.1], [0.5, 0.4], (15, 2))
]


def problem_on(domain, peclet: float) -> fxpod.Problem:
    inlet = [fxpod.Dirichlet("left")]
    return fxpod.Problem(domain, T=1, dt=1 / STEPS, a=1 / peclet, velocity=VELOCITY, boundary=inlet)


def plain_loop(domain, peclet: float) -> tuple[list, float]:
    """Each source's last state, by SUPG with one LU factorisation; and the solves' own time."""
    grid, dt, h = domain.mesh, 1 / STEPS, 1 / CELLS[0]
    space = fem.functionspace(grid, ("Lagrange", 1))
    u, w, old, f = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        *map(fem.Function, [space] * 2),
    )
    v, a = fem.Constant(grid, VELOCITY), fem.Constant(grid, 1 / peclet)
    test = w + fem.Constant(grid, max(h / 2 - 1 / peclet, 0.0)) * ufl.dot(v, ufl.grad(w))
    left = (u / dt + ufl.dot(v, ufl.grad(u))) * test + a * ufl.dot(ufl.grad(u), ufl.grad(w))
    right = fem.form((old / dt + f) * test * ufl.dx)
    facets = mesh.locate_entities_boundary(grid, 1, lambda x: x[0] < 1e-9)
    inlet = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)]
    matrix = petsc.assemble_matrix(fem.form(left * ufl.dx), inlet)
    matrix.assemble()
    solver = PETSc.KSP().create(grid.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    load, finals, solving = petsc.assemble_vector(right), [], 0.0
    for source in SOURCES:
        f.interpolate(source)
        old.x.array[:] = 0
        for _ in range(STEPS):
            load.zeroEntries()
            petsc.assemble_vector(load, right)
            petsc.set_bc(load, inlet)
            solving -= process_time()
            solver.solve(load, old.x.petsc_vec)
            solving += process_time()
        finals.append(old.x.array.copy())
    return finals, solving


def clocked(work) -> tuple[float, object]:
    began = process_time()
    result = work()
    return process_time() - began, result


def against_plain(peclet: float, target: str) -> None:
    domain = box_mesh([[0, 0], [1, 0.5]], CELLS)
    warm = problem_on(domain, peclet)  # compiles the forms, and imports what a build needs
    fxpod.build(warm, SENSORS, SOURCES[:1])
    fxpod.build(warm, SENSORS[:1])
    plain, (finals, solving) = clocked(lambda: plain_loop(domain, peclet))
    stepped = Sensors(warm._system.space, SENSORS).read(np.array(finals))
    gap = np.abs(warm.observe(SOURCES[0], SENSORS) - stepped[0]).max() / stepped[0].max()
    print(f"Péclet {peclet:g}: the loop takes {plain:.1f} s, {solving:.1f} s of it in solves;")
    print(f"its readings differ from ours by {gap:.0e}, as it interpolates the sources")
    for basis in ("sources", "pod", "adjoint"):
        given = None if basis == "adjoint" else SOURCES

        def build(estimate: bool, basis=basis, given=given) -> object:
            problem = problem_on(domain, peclet)
            return fxpod.build(problem, SENSORS, given, basis=basis, estimate_errors=estimate)

        ours, whole = (clocked(partial(build, estimate))[0] for estimate in (False, True))
        detail = f"{ours:.2f} s; {plain / whole:.1f}× with the estimate of the mesh's error"
        row(f"Problem and build, '{basis}', Péclet {peclet:g}", plain / ours, target, detail)


if __name__ == "__main__":
    run({"100": lambda: against_plain(100, "≥ 5"), "1000": lambda: against_plain(1000, "")})
