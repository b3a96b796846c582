"""Collecting a model whose fields are spread over the ranks, in memory or in a file."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from fxpod.arrays import Array
from fxpod.fem.nodes import Nodes
from fxpod.offline.bases.common import Job
from fxpod.parallel.failure import together
from fxpod.reduced.model_data import ModelData, Nodal
from fxpod.storage.model_file import model_writer, open_nodal

# Off the support, the penalty sums to this share of the support's size: too little to matter.
_OUTSIDE = 1e-9


def collected(
    job: Job, data: ModelData, fields: dict[str, Array], output: str | os.PathLike[str] | None
) -> ModelData:
    """`data` with its mesh and these blocks, on every rank. Collective."""
    system, penalty = job.system, job.settings.penalty
    nodes = Nodes(system.space)
    arrays = nodes.mesh()
    if job.settings.kind.nodal_fields:
        arrays |= nodes.matrix("penalty", penalty.matrix(system, _OUTSIDE))
    # Integrals over the support, where there is one, so that volumes · f is the total.
    volumes = penalty.mass(system)(np.ones((1, system.space.owned)))
    arrays["volumes"] = np.concatenate(list(nodes.pieces(volumes)))[:, 0]
    if penalty.support:
        marks = penalty.support.nodes[None].astype(float)
        arrays["support"] = np.concatenate(list(nodes.pieces(marks)))[:, 0] > 0
    if output is not None:
        return _written(Path(output), _with(data, Nodal(arrays)), nodes, fields)
    arrays = nodes.comm.bcast(arrays) if nodes.comm.size > 1 else arrays
    return _with(data, Nodal(arrays | {key: nodes.everywhere(fields[key]) for key in fields}))


def _written(path: Path, data: ModelData, nodes: Nodes, fields: dict[str, Array]) -> ModelData:
    """Write through rank 0, which holds the mesh and one piece of a block at a time."""
    comm, doing = nodes.comm, f"writing {path}"
    with ExitStack() as unfinished:
        with together(comm, doing):
            append = unfinished.enter_context(model_writer(path, data)) if comm.rank == 0 else None
        for key, block in fields.items():
            for piece in nodes.pieces(block):
                with together(comm, doing):
                    if append:
                        append(key, piece)
        with together(comm, doing):
            unfinished.close()
    with together(comm, f"reading {path}, which every rank must be able to see"):
        nodal = open_nodal(path)
    return _with(data, nodal)


def _with(data: ModelData, nodal: Nodal) -> ModelData:
    return replace(data, layout=replace(data.layout, nodal=nodal))
