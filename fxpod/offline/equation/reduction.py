"""From the equation's terms to the reduced equation, with its error measured."""

import bisect
import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.forward.system import Forcing, System
from fxpod.offline.bases.common import Job
from fxpod.offline.equation.inputs import Inputs
from fxpod.offline.equation.projection import project, restricted
from fxpod.offline.equation.responses import Responses, Sampler
from fxpod.offline.equation.sampling import first_samples, sampled_systems, system_for, worst_shares
from fxpod.offline.equation.time_scales import typical_time
from fxpod.offline.progress import report
from fxpod.offline.snapshots.incremental import IncrementalPod
from fxpod.parallel.blocks import agreed
from fxpod.reduced.model.equation import ReducedEquation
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

    Parameters are sampled greedily, until the equation holds at new values where it seems weakest.
    """
    system, comm = job.system, job.system.comm
    liftings = inputs.liftings(system, math.inf if system.steady else typical_time(system))
    # Each node weighs the same, so a mesh that is fine near a source or a sensor is heeded.
    pod = IncrementalPod(comm, np.asarray)
    seen: list[Responses] = []
    tightenings = 0

    def sample(system: System) -> Responses:
        def forcings(columns: range) -> tuple[Forcing, Array]:
            lifted = np.zeros((len(columns), system.space.owned))
            for column, parameters, vector in liftings:
                if column in columns:
                    lifted[column - columns.start] += product_at(parameters, system.values) * vector
            return inputs.forcings(system, columns), lifted

        accuracy = _SOLVES * tol / _TIGHTENING**tightenings
        floor = _DROPPED * tol * math.sqrt(system.space.size) / _TIGHTENING**tightenings
        take = partial(pod.add, floor=floor)
        report(comm, f"the reduced equation: sample {len(seen) + 1}")
        seen.append(Sampler(job, system, forcings, inputs.families, accuracy, take).run())
        return seen[-1]

    while True:
        for first in [] if seen else itertools.islice(sampled_systems(job), first_samples(job)):
            sample(first)
        if not pod.basis:
            raise InputError("no sensor responds to the sources: all lie where u is fixed")
        modes = pod.combine(pod.spectrum()[1])
        states = np.vstack([modes, *(lifting.vector for lifting in liftings)])
        whole = project(job, inputs, liftings, states, len(modes))
        equation = agreed(comm, _truncated, whole, seen, _SEEN * tol)
        error, times = equation.error, np.concatenate([row for each in seen for row in each.times])
        if error > _UNSEEN * tol and tightenings < _MOST_TIGHTENINGS:
            tightenings += 1
            seen.clear()
            continue
        if not job.settings.parameters:
            break
        count = max(_CHECKS + len(whole.ranges) // 2, len(seen) // 4)
        worst = agreed(
            comm,
            worst_shares,
            whole,
            equation.states,
            inputs.families,
            times,
            system.space.size,
            count,
        )
        checks = [sample(system_for(job, shares)) for shares in worst]
        error = max(error, agreed(comm, _error, equation, checks))
        if error <= max(_UNSEEN * tol, 1.5 * equation.error) or len(seen) >= _MOST_SAMPLES:
            break
    scales = np.zeros(2) if system.steady else np.array([times.min(), times.max()])
    states = np.vstack([states[: equation.states], states[len(modes) :]])
    return replace(equation, error=error, time_scales=scales), states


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
