"""Collecting a model whose fields are spread over the ranks, in memory or in a file."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array
from fxpod.fem.nodes import Nodes, Stream
from fxpod.offline.bases.common import Job
from fxpod.parallel.failure import together
from fxpod.reduced.model.data import ModelData, Nodal
from fxpod.storage.model_file import model_writer, open_nodal

# Off the support, the penalty sums to this share of the support's size: too little to matter.
_OUTSIDE = 1e-9


def collected(
    job: Job, data: ModelData, fields: dict[str, Array], output: str | os.PathLike[str] | None
) -> ModelData:
    """`data` with its mesh and these blocks, on every rank. Collective."""
    system, penalty = job.system, job.settings.penalty
    nodes = Nodes(system.space)
    streams = nodes.mesh_streams()
    if job.settings.kind.nodal_fields:
        streams |= nodes.matrix_streams("penalty", penalty.matrix(system, _OUTSIDE))
    # Integrals over the support, where there is one, so that volumes · f is the total.
    streams["volumes"] = nodes.stream(penalty.mass(system)(np.ones((1, system.space.owned)))[0])
    if data.varying and (system.space.degree > 1 or not system.space.cells.is_simplex):
        streams["elements"] = nodes.elements()
    if penalty.support:
        streams["support"] = nodes.stream(penalty.support.nodes)
    streams |= {key: nodes.stream(block.T) for key, block in fields.items()}
    if output is not None:
        return _written(Path(output), data, nodes.comm, streams)
    return _with(data, Nodal({key: nodes.whole(stream) for key, stream in streams.items()}))


def _written(path: Path, data: ModelData, comm: MPI.Comm, streams: dict[str, Stream]) -> ModelData:
    """Write through rank 0, which holds one piece of one array at a time."""
    doing = f"writing {path}"
    with ExitStack() as unfinished:
        with together(comm, doing):
            append = unfinished.enter_context(model_writer(path, data)) if comm.rank == 0 else None
        for key, stream in streams.items():
            for piece in stream.pieces:
                with together(comm, doing):
                    if append:
                        append(key, stream.rows, piece)
        with together(comm, doing):
            unfinished.close()
    with together(comm, f"reading {path}, which every rank must be able to see"):
        nodal = open_nodal(path)
    return _with(data, nodal)


def _with(data: ModelData, nodal: Nodal) -> ModelData:
    return replace(data, layout=replace(data.layout, nodal=nodal))
