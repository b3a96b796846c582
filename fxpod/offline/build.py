"""Building a reduced model."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fxpod.errors import InputError
from fxpod.fem.fields import Field
from fxpod.fem.nodes import Nodes
from fxpod.fem.observation import Observation, Schedule
from fxpod.fem.parallel import on_root
from fxpod.fem.problem import Problem, require_problem
from fxpod.files.writing import require_writable
from fxpod.model import Model
from fxpod.offline.adjoint import adjoint_basis
from fxpod.offline.basis import Basis
from fxpod.offline.named import hybrid_basis, sources_basis
from fxpod.offline.output import written
from fxpod.offline.pod import pod_basis
from fxpod.offline.progress import report
from fxpod.offline.settings import Settings, checked_settings
from fxpod.offline.snapshots import Clock
from fxpod.offline.training import load_batches, named_sources
from fxpod.reduced.data import GENERAL_BASES, Layout, ModelData, Nodal


def build(
    problem: Problem,
    sensors: ArrayLike,
    sources: Sequence[Field] | Mapping[str, Field] | None = None,
    *,
    times: ArrayLike | None = None,
    basis: str | None = None,
    tol: float | None = None,
    modes: int | None = None,
    penalty: str | None = None,
    length: float | None = None,
    difference_quotients: bool = True,
    ids: Sequence[object] | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Model:
    """Do the finite-element work once, and return a reduced model on every rank. Collective.

    Args:
        sensors: An (n, d) array, the same on every rank.
        sources: A list of fields, or a mapping from name to field.
        times: One time per row of `sensors`; by default the problem's T.
        basis: "pod" (the default with sources), "adjoint" (without), "sources" or "hybrid".
        tol: The share of the spectrum that truncation may leave out; 1e-4 for "pod".
        modes: The most modes to keep.
        penalty: "l2" for ‖f‖², or "h1" for ‖f‖² + length² ‖∇f‖², the default for "adjoint"
            and "hybrid".
        length: By default √0.1 · |Ω|^(1/d).
        difference_quotients: Whether the snapshots of "pod" include them.
        ids: A name for each row of `sensors`, by which tables are matched and outliers named.
        output: A model file to write in pieces, so that no rank ever holds all the modes.
    """
    require_problem(problem)
    system, comm = problem._system, problem._system.comm
    named = named_sources(sources)
    settings = checked_settings(
        system, bool(named), basis, tol, modes, penalty, length, difference_quotients
    )
    if output is not None:
        on_root(comm, "output", lambda: require_writable(Path(output)))
    report(comm, "locating the sensors")
    schedule = problem._schedule(sensors, times)
    labels = None if ids is None else [str(label) for label in ids]
    if labels is not None and len(labels) != len(schedule):
        raise InputError(
            f"ids must hold one name per row of sensors, {len(schedule)}, not {len(labels)}"
        )

    found, observation = _basis(problem, schedule, named, settings)
    offset = observation.offset()
    system.release()
    if not found.reduction.coupling.any():
        raise InputError("no sensor responds to the sources: all lie where u is fixed")

    report(comm, "collecting the model")
    nodes = Nodes(system.space)
    arrays = nodes.mesh()
    if settings.basis in GENERAL_BASES:
        arrays |= nodes.matrix("penalty", settings.penalty.matrix(system))
    if output is None:
        arrays = comm.bcast(arrays) if comm.size > 1 else arrays
        arrays["modes"] = nodes.everywhere(found.modes)
    cells = system.space.cells
    data = ModelData(
        layout=Layout(
            schedule.positions, schedule.times, labels, schedule.final_time, Nodal(arrays)
        ),
        reduction=found.reduction,
        offset=offset,
        penalty=settings.penalty.name,
        length=settings.penalty.length,
        dt=problem._dt,
        h=comm.allreduce(float(np.max(cells.diameters(cells.all), initial=0)), MPI.MAX),
    )
    return Model(data if output is None else written(Path(output), data, nodes, found.modes))


def _basis(
    problem: Problem, schedule: Schedule, sources: dict[str, Any], settings: Settings
) -> tuple[Basis, Observation]:
    system, dt = problem._system, problem._dt
    loads = load_batches(system, sources)
    if settings.basis == "pod":
        clock = Clock(schedule.final_time, dt, settings.quotients)
        # The offset shares the snapshots' factorisation, unless early times need another.
        shift = clock.shift if schedule.times is None else None
        observation = Observation(system, schedule, dt, shift=shift)
        return pod_basis(system, schedule, clock, loads, settings), observation
    observation = Observation(system, schedule, dt)
    if settings.basis == "sources":
        return sources_basis(observation, list(sources), loads, settings), observation
    # A bad source should be refused before the long part of the work.
    checked = list(loads) if settings.basis == "hybrid" else []
    found = adjoint_basis(observation, settings)
    if settings.basis == "hybrid":
        found = hybrid_basis(observation, list(sources), checked, found)
    return found, observation
