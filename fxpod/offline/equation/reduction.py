"""From the equation's terms to the reduced equation, with its error measured."""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.forward.system import Forcing, System
from fxpod.offline.bases.common import Job
from fxpod.offline.equation.incremental import IncrementalPod
from fxpod.offline.equation.inputs import Inputs
from fxpod.offline.equation.projection import project, restricted
from fxpod.offline.equation.responses import Responses, Sampler
from fxpod.offline.equation.time_scales import typical_time
from fxpod.offline.progress import report
from fxpod.parallel.blocks import agreed
from fxpod.reduced.equation import ReducedEquation, values_at
from fxpod.study.symbols import product_at

# Shares of the error allowed: for the full-order solves, for what the POD may drop at each node,
# for the parameters that were sampled, and for those that check the result.
_SOLVES, _DROPPED, _SEEN, _UNSEEN = 0.005, 0.01, 0.2, 0.5
_CHECKS = 3
_MOST_SAMPLES = 100
# Where even the samples are fitted badly, the solves and the POD get this much finer, so often.
_TIGHTENING, _MOST_TIGHTENINGS = 20, 3


def reduced_equation(job: Job, inputs: Inputs, tol: float) -> tuple[ReducedEquation, Array]:
    """The fewest states whose readings are within `tol` of full order, and V. Collective.

    Parameters are sampled until the equation holds at some that it has not seen.
    """
    system, comm = job.system, job.system.comm
    liftings = inputs.liftings(system, math.inf if system.steady else typical_time(system))
    # Each node weighs the same, so a mesh that is fine near a source or a sensor is heeded.
    pod = IncrementalPod(comm, np.asarray, _DROPPED * tol * math.sqrt(system.space.size))
    systems = sampled_systems(job)
    seen: list[Responses] = []

    wanted, tightenings = first_samples(job), 0

    def sample(system: System) -> Responses:
        def forcings(columns: range) -> tuple[Forcing, Array]:
            lifted = np.zeros((len(columns), system.space.owned))
            for column, parameters, vector in liftings:
                if column in columns:
                    lifted[column - columns.start] += product_at(parameters, system.values) * vector
            return inputs.forcings(system, columns), lifted

        accuracy = _SOLVES * tol / _TIGHTENING**tightenings
        report(comm, f"the reduced equation: sample {len(seen) + 1}")
        seen.append(Sampler(job, system, forcings, inputs.families, accuracy, pod.add).run())
        return seen[-1]

    while True:
        while len(seen) < wanted:
            sample(next(systems))
        modes = pod.modes()[1]
        if not len(modes):
            raise InputError("no sensor responds to the sources: all lie where u is fixed")
        states = np.vstack([modes, *(lifting.vector for lifting in liftings)])
        whole = project(job, inputs, liftings, states, len(modes))
        equation = agreed(comm, _truncated, whole, seen, _SEEN * tol)
        error = equation.error
        if error > _UNSEEN * tol and tightenings < _MOST_TIGHTENINGS:
            pod.floor, tightenings = pod.floor / _TIGHTENING, tightenings + 1
            systems, seen = sampled_systems(job), []
            continue
        if job.settings.parameters:
            error = max(
                error,
                agreed(comm, _error, equation, [sample(next(systems)) for _ in range(_CHECKS)]),
            )
        if error <= max(_UNSEEN * tol, 2 * equation.error) or len(seen) >= _MOST_SAMPLES:
            break
        wanted = len(seen) + len(seen) // 5
    times = np.concatenate([times for each in seen for times in each.times])
    scales = np.zeros(2) if system.steady else np.array([times.min(), times.max()])
    states = np.vstack([states[: equation.states], states[len(modes) :]])
    return replace(equation, error=error, time_scales=scales), states


def first_samples(job: Job) -> int:
    """How many values of the parameters to begin with. Those that only scale an input need none."""
    equation = job.system.equation
    shaping = {each for term in equation.capacity + equation.stiffness for each in term.symbols}
    return 1 + 2 * len(shaping)


def sampled_systems(job: Job) -> Iterator[System]:
    """At the middle of the ranges, and then at Sobol's points, drawn out toward their ends."""
    parameters = job.settings.parameters
    ranges = np.array([each.range for each in parameters]).reshape(-1, 2)
    yield (
        job.system.at({each.name: each.typical for each in parameters})
        if parameters
        else job.system
    )
    from scipy.stats import qmc

    # The same on every rank and with every SciPy, as it is not scrambled.
    points = (qmc.Sobol(len(parameters), scramble=False).random(256) + 0.382) % 1
    for point, mirrored in itertools.product(np.clip(1.6 * points[1:] - 0.3, 0, 1), (False, True)):
        values = values_at(ranges, 1 - point if mirrored else point)
        yield job.system.at(
            {each.name: value for each, value in zip(parameters, values, strict=True)}
        )


def _truncated(whole: ReducedEquation, seen: list[Responses], tol: float) -> ReducedEquation:
    errors: dict[int, float] = {}

    def suffices(count: int) -> bool:
        errors[count] = _error(restricted(whole, count), seen, tol)
        return errors[count] <= tol

    count = min(
        1 + bisect.bisect_left(range(1, whole.states + 1), True, key=suffices), whole.states
    )
    equation = restricted(whole, count)
    return replace(
        equation, error=errors[count] if errors[count] <= tol else _error(equation, seen)
    )


def _error(equation: ReducedEquation, samples: list[Responses], enough: float = math.inf) -> float:
    worst = 0.0
    for sample in reversed(samples):
        with np.errstate(all="ignore"):
            worst = max(worst, sample.error(equation.at(sample.values, sample.dt)))
        if worst > enough:
            break
    return float(worst)
