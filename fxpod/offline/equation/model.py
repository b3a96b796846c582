"""A model that keeps the reduced equation: one that is varying, or has parameters."""

import warnings
from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InversionWarning
from fxpod.forward.sources import upwinded
from fxpod.offline.bases.common import Basis, Job, gram, integrals
from fxpod.offline.bases.hybrid import joined
from fxpod.offline.bases.sources import named_reduction, source_modes
from fxpod.offline.equation.fields import field_modes
from fxpod.offline.equation.inputs import Inputs
from fxpod.offline.equation.points import AdjointSnapshots, keeps_points
from fxpod.offline.equation.reduction import reduced_equation
from fxpod.offline.training import source_batches
from fxpod.parallel.blocks import agreed
from fxpod.reduced.model.data import Reduction, factored
from fxpod.reduced.model.equation import ReducedEquation

# The relative error allowed in the readings, without parameters and with them.
DEFAULT_TOL = {False: 1e-4, True: 1e-3}
# The full-order solves and the POD have too few digits for less.
_LEAST_TOL = 1e-8


def equation_model(job: Job) -> tuple[Basis, ReducedEquation, Array]:
    """Φ with B at the middle of the parameters' ranges, the equation, and V. Collective."""
    system, settings = job.system, job.settings
    # A bad source should be refused before the long part of the work.
    loads = np.empty((0, system.space.owned))
    fixed: dict[int, Array] = {}
    for batch, values in source_batches(system, job.sources) if job.sources else []:
        fixed |= {len(loads) + row: each for row, each in values.items()}
        loads = np.vstack([loads, batch])
    adjoints = AdjointSnapshots(job) if keeps_points(job) else None
    general, tail = field_modes(job, adjoints) if settings.kind.nodal_fields else (loads[:0], 0.0)
    points = adjoints.responses() if adjoints else None
    del adjoints
    gains = [source.gain for source in job.sources.values()]
    spread = system.weighted(settings.penalty.mass(system)(general), settings.penalty.support)
    tested = np.vstack([spread, upwinded(system, loads, job.sources.values())])
    inputs = Inputs.of_sources(tested, fixed, gains, len(general))
    inputs.add_data(system, settings.signals)
    tol = DEFAULT_TOL[bool(settings.parameters)] if settings.tol is None else settings.tol
    equation, states = reduced_equation(job, inputs, max(tol, _LEAST_TOL))
    if not equation.error <= tol:
        warnings.warn(
            f"the reduced equation's readings are off by up to {equation.error:.1g}, more than "
            f"tol = {tol:g}; the error bars include that"
            + (". Narrower ranges of the parameters would help" if settings.parameters else ""),
            InversionWarning,
            stacklevel=3,
        )

    readings = agreed(system.comm, _middle_readings, job, equation)
    responses, offset = readings.T[: len(inputs.gains)], readings[:, -1]
    if settings.kind.named_strengths:
        modes, reduction = named_reduction(job, source_modes(system, loads, fixed), responses)
    else:
        modes, reduction = general, _general(job, general, responses[: len(general)], tail)
    if settings.kind.mixes_priors:
        modes, reduction = joined(job, modes, reduction, loads, responses[len(general) :])
    # The model has one row for each reading, where the build has one for each place.
    equation = replace(equation, sensors=equation.sensors[job.schedule.place_of])
    return Basis(modes, reduction, offset, points=points), equation, states


def _middle_readings(job: Job, equation: ReducedEquation) -> Array:
    schedule = job.schedule
    times = equation.time_scales[1:] if job.settings.varying else schedule.moments
    space = equation.at(equation.values(np.full(len(equation.ranges), 0.5)), job.dt)
    states = space.step_states(times)
    readings = space.feedthrough[schedule.place_of]
    for moment, state in enumerate(states):
        rows = np.flatnonzero(schedule.moment_of == moment)
        readings[rows] += space.output[schedule.place_of[rows]] @ state
    return readings


def _general(job: Job, modes: Array, responses: Array, tail: float) -> Reduction:
    system, (patterns, coupling) = job.system, factored(responses)
    mass, squares = (
        job.settings.penalty.mass(system),
        np.linalg.svd(coupling, compute_uv=False) ** 2,
    )
    return Reduction(
        basis="adjoint",
        patterns=patterns,
        coupling=coupling,
        penalty_gram=np.eye(len(modes)),
        mass_gram=gram(system, modes, mass),
        totals=integrals(system, modes, mass),
        eigenvalues=np.pad(squares, (0, len(modes) - len(squares))) / patterns.shape[1],
        names=[],
        tail=tail,
        tolerance=0.0,
    )
