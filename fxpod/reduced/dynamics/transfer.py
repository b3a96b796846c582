"""The transfer coefficient that a recovered flux amounts to."""

from typing import Any

import numpy as np

from fxpod.arrays import Array, finite_array
from fxpod.errors import InputError, printable, unknown
from fxpod.reduced.dynamics.errors import Functionals
from fxpod.reduced.dynamics.tracking import Track


def transfer(track: Track, name: Any, ambient: Any) -> dict[str, Array]:
    """h = flux / (ambient − surface), both being means over the source's part of the boundary."""
    data, times = track.data, track.log.times
    if name not in data.reduction.names:
        raise InputError(unknown("source", name, data.reduction.names))
    source, surfaces = data.reduction.names.index(name), data.surfaces
    if surfaces is None or not surfaces.areas[source]:
        raise InputError(
            f"a transfer coefficient needs a boundary_flux, and this model does not know "
            f"'{printable(name)}' as one; if it is one, build the model again"
        )
    ambient = finite_array(ambient, "ambient")
    if ambient.shape not in ((), times.shape):
        raise InputError(f"ambient must be a number or one per time ({len(times)})")

    def functionals(mixes: Array) -> Functionals:
        """Each row mixes the flux and the surface's u."""
        density = (
            np.eye(len(surfaces.areas))[source] * data.reduction.totals / surfaces.areas[source]
        )
        of_flux = np.outer(mixes[:, 0], density)
        return Functionals(0 * of_flux, of_flux, np.outer(mixes[:, 1], surfaces.means[source]))

    flux, surface = functionals(np.eye(2)).values(track.fit, track.gains).T
    with np.errstate(divide="ignore", invalid="ignore"):
        value = flux / (ambient - surface)
        # The variance of one mix gives the covariance of the two.
        typical = np.abs(flux).mean() / np.abs(ambient - surface).mean() or 1.0
        mixes = np.array([[1, 0], [0, 1], [1, typical]])
        of_flux, of_surface, of_mix = track.variance_of(functionals(mixes)).T
        most = np.sqrt(of_flux * of_surface)
        covariance = np.clip(
            (of_mix - of_flux - typical**2 * of_surface) / (2 * typical), -most, most
        )
        # Only a source's own functionals allow for a change that came too late to be felt.
        alone = functionals(mixes[:1])._replace(of_coordinates=None)
        variance = track.variance_of(alone)[:, 0] + 2 * value * covariance + value**2 * of_surface
        std = np.sqrt(variance.clip(0)) / np.abs(ambient - surface)
    return {"value": value, "std": std, "surface": surface}
