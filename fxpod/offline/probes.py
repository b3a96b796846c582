"""A build's probes: named places where no sensor is."""

from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.fem.places import Places, is_named, nodes_in
from fxpod.fem.sensors import Sensors
from fxpod.fem.space import Space
from fxpod.forward.evolution import Evolution
from fxpod.forward.sources import upwinded
from fxpod.offline.bases.common import Job
from fxpod.offline.training import source_batches
from fxpod.reduced.model.discretisation import Discretisation, gains_and_lags
from fxpod.reduced.model.probes import Probes
from fxpod.study.shapes import Segment

# The peak of a segment is sought among so many points.
_ALONG = 129


def checked_probes(space: Space, given: Any) -> Places | None:
    """Collective."""
    if given is not None and not is_named(given):
        raise InputError(f"probes must map names to points or shapes, not {printable(repr(given))}")
    return Places.of(space, given, "probe") if given else None


def probes_of(job: Job, states: Array | None, errors: Array | None) -> Probes | None:
    """On the reduced equation's `states`, or without them on the strengths. Collective."""
    if (places := job.probes) is None:
        return None
    space, block = job.system.space, _last_states(job) if states is None else states
    rows = job.read(block)[:, job.schedule.sensors.count :].T
    candidates, counts = [], [0] * len(rows)
    for row, shape in places.shapes.items():
        if isinstance(shape, Segment):
            found = Sensors(space, np.linspace(shape.start, shape.end, _ALONG)).read(block).T
        else:
            inside = nodes_in(space, shape, places.positions[row], places.label(row))
            found = np.vstack(space.comm.allgather(block[:, inside].T))
        # A small shape may hold no node.
        candidates += [rows[[row]], found]
        counts[row] = 1 + len(found)
    errors = np.zeros((3, 2, len(rows))) if errors is None else errors
    return Probes(places.names or [], counts, np.vstack([rows, *candidates]), errors)


def probe_errors(tables: Array, varying: bool) -> Array:
    """`Probes.errors`, as the root mean square over the samples of the parameters.

    Args:
        tables: (samples, times, 4, trial sources and then the data, probes), where the four are
            the values, their rates of change, and the mesh's and the step's errors.
    """
    found = np.zeros((len(tables), 3, 2, tables.shape[-1]))
    for table, own in zip(tables, found, strict=True):
        trials = table[:, :, :-1] if varying else table[-1:, :, :-1]
        trials = trials / (np.linalg.norm(trials[:, 0], axis=(0, 2))[:, None] + 1e-300)
        values, rates, *errors = np.hstack([*trials])
        if varying:
            padded = np.pad(errors, ((0, 0), (0, 1), (0, 0)))[None]
            own[:2] = gains_and_lags(
                Discretisation(own, values[None], padded, 1, 0, rates[None]), 0
            )
        else:
            own[0] = np.linalg.norm(errors, axis=1) / (np.linalg.norm(values, axis=0) + 1e-300)
            own[2] = table[-1, 2:, -1]
    return np.sqrt(np.mean(found**2, axis=0))


def _last_states(job: Job) -> Array:
    """u at the last reading's time: for each source alone, and then for the data."""
    system, sources, states = job.system, [*job.sources.values()], []
    evolution = Evolution(system, job.schedule.moments[-1:], job.dt)
    for loads, fixed in source_batches(system, job.sources):
        loads, starts = upwinded(system, loads, sources), np.zeros_like(loads)
        for row, values in fixed.items():
            starts[row], loads[row] = system.forcing(loads[row], values)
        states.append(starts + evolution.states(loads))
        del sources[: len(loads)]
    return np.vstack([*states, system.start + evolution.states(system.data[None].copy())])
