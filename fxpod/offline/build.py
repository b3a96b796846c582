"""Building a reduced model."""

import os
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fxpod.errors import InputError
from fxpod.fem.fields import Field
from fxpod.fem.nodes import Nodes
from fxpod.forward.problem import Problem, forward_of
from fxpod.model import Model
from fxpod.offline.bases.common import Basis, Job
from fxpod.offline.output import written
from fxpod.offline.progress import report
from fxpod.offline.settings import checked_settings
from fxpod.offline.training import named_sources
from fxpod.parallel.failure import on_root
from fxpod.reduced.bases import chosen_basis
from fxpod.reduced.model_data import Layout, ModelData, Nodal
from fxpod.storage.writing import require_writable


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
    forward = forward_of(problem)
    system, comm = forward.system, forward.system.comm
    named = named_sources(sources)
    kind = chosen_basis(basis, bool(named))
    settings = checked_settings(system, kind, tol, modes, penalty, length, difference_quotients)
    if output is not None:
        on_root(comm, "output", lambda: require_writable(Path(output)))
    report(comm, "locating the sensors")
    schedule = forward.schedule(sensors, times)
    labels = None if ids is None else [str(label) for label in ids]
    if labels is not None and len(labels) != len(schedule):
        raise InputError(
            f"ids must hold one name per row of sensors, {len(schedule)}, not {len(labels)}"
        )

    module = import_module(f"fxpod.offline.bases.{kind.name}")
    found: Basis = module.basis(Job(system, schedule, forward.dt, named, settings))
    system.release()
    if not found.reduction.coupling.any():
        raise InputError("no sensor responds to the sources: all lie where u is fixed")

    report(comm, "collecting the model")
    nodes = Nodes(system.space)
    arrays = nodes.mesh()
    if kind.nodal_fields:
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
        offset=found.offset,
        penalty=settings.penalty.name,
        length=settings.penalty.length,
        dt=forward.dt,
        h=comm.allreduce(float(np.max(cells.diameters(cells.all), initial=0)), MPI.MAX),
    )
    return Model(data if output is None else written(Path(output), data, nodes, found.modes))
