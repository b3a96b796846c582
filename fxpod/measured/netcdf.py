"""Reading a variable of a NetCDF file that follows the CF conventions, through netCDF4."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fxpod.arrays import Array
from fxpod.errors import InputError, library, printable, unknown
from fxpod.measured.field import IN_DEGREES, Samples, chosen
from fxpod.measured.raster import with_gaps
from fxpod.measured.scattered import scattered

AXES = {
    name: axis
    for axis, names in {
        "x": "x easting lon longitude projection_x_coordinate",
        "y": "y northing lat latitude projection_y_coordinate",
        "z": "z depth height altitude elevation",
        "t": "t time",
    }.items()
    for name in names.split()
}


def read_netcdf(
    path: Path, name: str | None, method: str | None, missing: Array, named: dict[str, str | None]
) -> Samples:
    """A variable at its last time, on a grid or at listed points. `named` names the axes."""
    with path.open("rb") as stream:
        # From a file, the library reads the part that a classic one lacks as zeros.
        whole = path.read_bytes() if stream.read(3) == b"CDF" else None
    with library("netCDF4", "NetCDF").Dataset(path.absolute(), memory=whole) as file:
        variables = dict(_variables(file))
        for label in (label for label in named.values() if label and label not in variables):
            raise InputError(unknown("variable", label, variables))
        known = _data_variables(variables, named)
        variable = variables[chosen("variable", name, known, known)]
        coordinates = _coordinates(variable, variables, named)
        time = coordinates.pop("t", None)
        along = {each.dimensions[0] for each in coordinates.values()}
        index: list[Any] = []
        for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
            if time is not None and dimension == time.dimensions[0] and dimension not in along:
                index.append(int(time[:].argmax()))
            elif dimension in along or size == 1 or AXES.get(dimension.lower()) == "t":
                index.append(slice(None) if dimension in along else -1)
            else:
                raise InputError(
                    f"'{printable(variable.name)}' varies along '{printable(dimension)}', which is "
                    "not known as x, y, z or time. Name a variable of its coordinates with x, y "
                    "or z, or save one slice"
                )
        if not along:
            raise InputError(f"'{printable(variable.name)}' has no coordinates in space")
        values = with_gaps(variable[tuple(index)], missing)
        ticks = {axis: with_gaps(coordinates[axis][:], missing[:0]) for axis in sorted(coordinates)}
        order = [coordinates[axis].dimensions[0] for axis in ticks]
        kept = [dimension for dimension in variable.dimensions if dimension in along]
        notes = tuple(dict.fromkeys(_doubts(coordinates)))
    if any(np.isnan(each).any() for each in ticks.values()):
        raise InputError("some of its coordinates are missing")
    if np.isnan(values).all():
        raise InputError("all its values are missing")
    axes = np.array(["xyz".index(axis) for axis in ticks])
    if len(along) == len(ticks):
        part = _grid(list(ticks.values()), values.transpose([*map(kept.index, order)]), method)
    elif len(along) == 1:
        part = scattered(np.column_stack(list(ticks.values())), values, method)
    else:
        raise InputError("its points are neither a grid nor a list; save one slice")
    return replace(part, axes=axes[part.axes], warnings=notes)


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        if variable.ndim and np.dtype(variable.dtype).kind in "iuf":
            yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _variables(inner)


def _data_variables(variables: dict[str, Any], named: dict[str, str | None]) -> list[str]:
    """All but the coordinates. A grid of elevations is data, but a list of them is z."""
    helpers = {
        word
        for variable in variables.values()
        for key in ("bounds", "coordinates")
        for word in str(getattr(variable, key, "")).split()
    }
    return [
        label
        for label, each in variables.items()
        if each.name not in helpers
        and each.dimensions != (each.name,)
        and not (each.ndim == 1 and _axis(label, each, named))
    ]


def _axis(label: str, variable: Any, named: dict[str, str | None]) -> str | None:
    """The axis that the user names, or else the one that the variable says it is."""
    for axis in (axis for axis, given in named.items() if given == label):
        return axis
    words = [getattr(variable, "axis", ""), getattr(variable, "standard_name", ""), variable.name]
    words.append("time" * (" since " in str(getattr(variable, "units", ""))))
    own = next(filter(None, (AXES.get(str(word).lower()) for word in words)), None)
    return None if named.get(str(own)) else own


def _coordinates(variable: Any, variables: dict[str, Any], named: dict) -> dict[str, Any]:
    """The variable that holds each axis, among those along one of this one's dimensions."""
    found: dict[str, Any] = {}
    for label, each in variables.items():
        is_along = each.ndim == 1 and each.get_dims()[0] in variable.get_dims()
        axis = _axis(label, each, named) if is_along else None
        if axis and found.setdefault(axis, each) is not each and axis != "t":
            raise InputError(
                f"both '{printable(found[axis].name)}' and '{printable(label)}' may be {axis}; "
                f"choose one with {axis}"
            )
    return found


def _doubts(coordinates: dict[str, Any]) -> Iterator[str]:
    for variable in (each for each in coordinates.values() if each.size > 1):
        name = variable.name.lower()
        if str(getattr(variable, "units", "")).startswith("degree") or name[:3] in ("lon", "lat"):
            yield IN_DEGREES
        if str(getattr(variable, "positive", "down" * (name == "depth"))).lower() == "down":
            yield f"'{printable(variable.name)}' counts downwards, so the mesh's z must do so too"


def _grid(ticks: list[Array], values: Array, method: str | None) -> Samples:
    """Values at the centres of cells, of which the outer ones reach half a step further."""
    axes = np.flatnonzero([len(along) > 1 for along in ticks])
    if not len(axes):
        raise InputError("it has a value at one point only")
    orders = [np.argsort(along) for along in ticks]
    ticks, values = [ticks[k][orders[k]] for k in axes], values[np.ix_(*orders)].squeeze()
    if not all(np.diff(along).all() for along in ticks):
        raise InputError("one of its coordinates repeats")
    first, second, before, last = np.array([along[[0, 1, -2, -1]] for along in ticks]).T
    low, high = first - 0.5001 * (second - first), last + 0.5001 * (last - before)
    table = RegularGridInterpolator(ticks, values)

    def between(x: Array) -> Array:
        found = table(x.clip(first, last), method or "linear")
        # Beside a gap, a cell has its own value.
        found[np.isnan(found)] = table(x[np.isnan(found)].clip(first, last), "nearest")
        return np.where(((x >= low) & (x <= high)).all(axis=1), found, np.nan)[:, None]

    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return Samples(points, values.reshape(-1, 1), between, axes)
