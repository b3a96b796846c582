"""Writing a model whose modes are spread over the ranks."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from fxpod.arrays import Array
from fxpod.fem.nodes import Nodes
from fxpod.parallel.failure import together
from fxpod.reduced.model_data import ModelData
from fxpod.storage.model_file import model_writer, open_nodal


def written(path: Path, data: ModelData, nodes: Nodes, modes: Array) -> ModelData:
    """Write the model through rank 0, and return it backed by its file. Collective.

    Rank 0 holds the mesh and one piece of the modes at a time.
    """
    comm, doing = nodes.comm, f"writing {path}"
    with ExitStack() as unfinished:
        with together(comm, doing):
            append = unfinished.enter_context(model_writer(path, data)) if comm.rank == 0 else None
        for piece in nodes.pieces(modes):
            with together(comm, doing):
                if append:
                    append(piece)
        with together(comm, doing):
            unfinished.close()
    with together(comm, f"reading {path}, which every rank must be able to see"):
        nodal = open_nodal(path)
    return replace(data, layout=replace(data.layout, nodal=nodal))
