"""What fxpod is measured against, on the same matrices and in one process."""

import harness  # noqa: F401  (pins the threads)

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxpod.forward.system import constrain
from fxpod.offline.snapshots.incremental import truncate


def csr(matrix) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix(matrix.petsc.getValuesCSR()[::-1], matrix.petsc.getSize())


class Stepper:
    """Backward Euler as in a plain DOLFINx program, with its best case: PETSc's own LU, factored
    once, and a product with the mass matrix in place of assembly at each step."""

    def __init__(self, problem) -> None:
        system, self._dt = problem._system, problem._dt
        self._mass, self._fixed = system.mass.petsc, system.fixed
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setOperators(
            constrain(system.mass.plus(self._dt, system.stiffness), system.fixed).petsc
        )
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("lu")

    def states(self, load: np.ndarray):
        state, right = self._mass.createVecs()
        state.set(0)
        for _ in range(round(1 / self._dt)):
            self._mass.mult(state, right)
            right.array[:] += self._dt * load
            right.array[self._fixed] = 0
            self._ksp.solve(right, state)
            yield state.array_r

    def final(self, load: np.ndarray) -> np.ndarray:
        *_, last = self.states(load)
        return last.copy()


def plain_pod(problem, loads: np.ndarray, tol: float) -> np.ndarray:
    """The kept eigenvalues, after forming the modes by the method of snapshots."""
    stepper = Stepper(problem)
    snapshots = np.array([state.copy() for load in loads for state in stepper.states(load)])
    values, vectors = np.linalg.eigh(snapshots @ problem._system.mass(snapshots).T)
    values = values[::-1]
    count = truncate(values[values > 0], tol)
    _ = vectors[:, : -count - 1 : -1].T @ snapshots
    return values[:count]


def pymor_pod(problem, loads: np.ndarray, count: int, method: str) -> np.ndarray:
    """pyMOR's InstationaryModel with implicit Euler, and its `pod`."""
    from pymor.algorithms.pod import pod
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import InstationaryModel
    from pymor.operators.constructions import VectorOperator
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    system = problem._system
    free = np.delete(np.arange(system.space.size), system.fixed)
    mass, stiffness = (
        NumpyMatrixOperator(csr(m)[free][:, free].tocsc()) for m in (system.mass, system.stiffness)
    )
    space, stepper = mass.source, ImplicitEulerTimeStepper(round(1 / problem._dt))
    snapshots = space.empty(reserve=len(loads) * round(1 / problem._dt))
    for load in loads:
        rhs = VectorOperator(space.from_numpy(load[free]))
        model = InstationaryModel(
            1.0, space.zeros(), stiffness, rhs, mass=mass, time_stepper=stepper
        )
        snapshots.append(model.solve()[1:])
    return pod(snapshots, product=mass, modes=count, rtol=0, method=method)[1] ** 2


def plain_inversion(problem, sensors: np.ndarray, readings: np.ndarray, lam: float) -> tuple:
    """Conjugate gradients in L², to a relative residual of 1e-6, by time stepping.

    Returns:
        The nodal values of the source, and the number of iterations.
    """
    stepper, mass = Stepper(problem), csr(problem._system.mass)
    probes = problem._schedule(sensors, None).sensors

    def adjoint(values: np.ndarray) -> np.ndarray:
        return stepper.final(probes.spread(values[None] / len(values))[0])

    residual = adjoint(readings)
    f, direction, squares = 0 * residual, residual.copy(), [residual @ mass @ residual]
    while squares[-1] > 1e-12 * squares[0]:
        image = adjoint(probes.read(stepper.final(mass @ direction)[None])[0]) + lam * direction
        length = squares[-1] / (direction @ mass @ image)
        f += length * direction
        residual -= length * image
        squares.append(residual @ mass @ residual)
        direction = residual + squares[-1] / squares[-2] * direction
    return f, len(squares) - 1
