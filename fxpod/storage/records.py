"""The optional parts of a model, each a dataclass, as arrays and plain values.

A record's class lists its arrays in SHAPES, with one letter for each size. Its other fields go into
the header.
"""

from dataclasses import fields
from typing import Any

from fxpod.reduced.model.build_errors import ModelErrors
from fxpod.reduced.model.discretisation import Discretisation
from fxpod.reduced.model.equation import Polynomial, ReducedEquation
from fxpod.reduced.model.flow import Flow
from fxpod.reduced.model.galerkin import Galerkin
from fxpod.reduced.model.nonlinear import NonlinearTerms
from fxpod.reduced.model.parameters import ParameterPosterior
from fxpod.reduced.model.probes import Probes
from fxpod.reduced.model.reciprocity import PointResponses
from fxpod.reduced.model.surfaces import Surfaces
from fxpod.storage.archive import Archive

# By their names in the file.
RECORDS = {
    "equation": ReducedEquation,
    "belief": ParameterPosterior,
    "errors": ModelErrors,
    "flow": Flow,
    "probes": Probes,
    "discretisation": Discretisation,
    "galerkin": Galerkin,
    "nonlinear": NonlinearTerms,
    "surfaces": Surfaces,
    "point_responses": PointResponses,
}
# Those that `ModelData` knows by another name.
ATTRIBUTES = {name: name for name in RECORDS} | {"belief": "posterior"}


def pack(name: str, record: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record's entry in the header, and its arrays by their keys."""
    plain: dict[str, Any] = {}
    arrays: dict[str, Any] = {}
    for field in fields(record):
        key, value = f"{name}_{field.name}", getattr(record, field.name)
        if field.name not in record.SHAPES:
            plain[field.name] = value
        elif isinstance(value, Polynomial):
            arrays |= {key: value.terms, f"{key}_powers": value.powers}
        elif value is not None:
            arrays[key] = value
    return plain, arrays


def unpack(archive: Archive, name: str, kind: Any, plain: Any, sizes: dict[str, int]) -> Any:
    """The record, whose sizes must agree with each other and with `sizes`."""
    values = dict(plain)
    sizes = sizes | {str(digit): digit for digit in range(10)}
    for field, letters in kind.SHAPES.items():
        key = f"{name}_{field}"
        if f"{key}_powers" in archive:
            terms = {"#": archive.shape(key, "f")[0]}
            require_shape(archive, f"{key}_powers", "i", "#p", terms | sizes)
            sizes |= require_shape(archive, key, "f", f"#{letters}", sizes | terms)
            del sizes["#"]
            values[field] = Polynomial(archive.array(f"{key}_powers", "i"), archive.array(key, "f"))
        elif key in archive:
            sizes = require_shape(archive, key, "fib", letters, sizes)
            values[field] = archive.array(key, "fib")
    return kind(**values)


def require_shape(
    archive: Archive, key: str, kinds: str, letters: str, sizes: dict[str, int]
) -> dict[str, int]:
    """`sizes`, and those that this array is the first to have."""
    shape, sizes = archive.shape(key, kinds), dict(sizes)
    if len(shape) != len(letters) or shape != tuple(map(sizes.setdefault, letters, shape)):
        raise ValueError(f"'{key}' has the wrong shape, {shape}")
    return sizes
