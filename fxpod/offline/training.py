"""The user's sources, as batches of load vectors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, printable
from fxpod.forward.sources import Source, load_and_values
from fxpod.forward.system import System
from fxpod.offline.progress import report
from fxpod.parallel.blocks import total
from fxpod.study.shapes import Region

# The same on any number of ranks, so that the model is too.
BATCH = 32


def named_sources(sources: Any) -> dict[str, Source]:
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
    return {name: Source.of(field, label(name)) for name, field in named.items()}


def label(name: str) -> str:
    return f"source '{printable(name)}'"


def load_batches(system: System, sources: Mapping[str, Source]) -> Iterator[Array]:
    """The sources' loads, a few at a time so that memory does not grow with their number."""
    return (loads for loads, _ in source_batches(system, sources))


def source_batches(
    system: System, sources: Mapping[str, Source]
) -> Iterator[tuple[Array, dict[int, Array]]]:
    """`load_batches`, each with the fixed values of those of its rows that have any."""
    names = list(sources)
    for part in np.array_split(np.arange(len(names)), -(-len(names) // BATCH)):
        loads, fixed = np.empty((len(part), system.space.owned)), {}
        for row, index in enumerate(part):
            report(system.comm, f"integrating source {index + 1} of {len(names)}")
            name, source = label(names[index]), sources[names[index]]
            if source.load is None:
                loads[row], values = load_and_values(system, source.field, name)
            else:
                loads[row], values = source.load, np.zeros(system.space.owned)
            if require_effect(system, loads[row], values, name):
                fixed[row] = values
        yield loads, fixed


def require_effect(system: System, load: Array, values: Array, name: str) -> bool:
    """Refuse a source with no effect, and say whether it acts on fixed values. Collective."""
    sizes = np.abs(load)
    whole, fixed, given = total(system.comm, [sizes.sum(), sizes[system.fixed].sum(), values.any()])
    if not given and whole == 0:
        raise InputError(f"{name} is zero on the mesh; check its position and its units")
    if not given and fixed >= (1 - 1e-12) * whole:
        raise InputError(f"{name} lies where u is fixed, so it has no effect")
    return bool(given)
