"""The user's sources, as batches of load vectors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.fem.loads import assemble_load
from fxpod.forward.system import System
from fxpod.offline.progress import report
from fxpod.parallel.blocks import total
from fxpod.study.shapes import Region

# The same on any number of ranks, so that the model is too.
BATCH = 32


def named_sources(sources: Any) -> dict[str, Any]:
    """A list or a mapping of fields as a mapping from name to field."""
    if sources is None:
        return {}
    if isinstance(sources, Mapping) and not isinstance(sources, Region):
        named = {str(name): field for name, field in sources.items()}
    elif isinstance(sources, list | tuple | Iterator):
        named = {str(index): field for index, field in enumerate(sources)}
    else:
        raise InputError(
            "sources must be a list of fields or a mapping from name to field, "
            f"not {printable(repr(sources))}"
        )
    if not named:
        raise InputError("sources is empty; give at least one, or leave it out")
    return named


def load_batches(system: System, sources: Mapping[str, Any]) -> Iterator[Array]:
    """The sources' loads, a few at a time so that memory does not grow with their number."""
    names = list(sources)
    for part in np.array_split(np.arange(len(names)), -(-len(names) // BATCH)):
        loads = np.empty((len(part), system.space.owned))
        for load, index in zip(loads, part, strict=True):
            report(system.comm, f"integrating source {index + 1} of {len(names)}")
            label = f"source '{printable(names[index])}'"
            load[:] = source_load(system, sources[names[index]], label)
        yield loads


def source_load(system: System, source: Any, label: str) -> Array:
    """The load of a source, which must have some effect. Collective."""
    load = assemble_load(system.space, source, label).vector
    sizes = np.abs(load)
    whole, fixed = total(system.comm, [sizes.sum(), sizes[system.fixed].sum()])
    if whole == 0:
        raise InputError(f"{label} is zero on the mesh; check its position and its units")
    if fixed >= (1 - 1e-12) * whole:
        raise InputError(f"{label} lies where u is fixed, so it has no effect")
    return load
