"""What the sensors cannot tell: whether there is a source at all, and where they are blind."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.errors import InputError
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.statistics.chance import chi_square_limit

if TYPE_CHECKING:
    from fxpod.reduced.static.estimate import ModalEstimate

# A node is blind where a source gives less than this share of a typical source's signal.
_FAINT = 0.01
# A blind share above this is worth a warning. Fixed boundaries alone give a few percent.
_MUCH = 0.1
# Random sums of the readings estimate each node's signal to within about 18%.
_PROBES = 16
# Sensors no deeper than this share of the deepest node count as on the boundary.
_SHALLOW = 0.05
# The length of a signal, over σ, from which `locate` accepts a source.
_NOTICED = 4.0
_AT_ONCE = 2**14


def no_signal(estimate: "ModalEstimate") -> str | None:
    if has_signal(estimate.spectral, estimate.noise):
        return None
    return (
        "no signal was detected: the readings are what noise alone would give. "
        "A source may still be there, too weak or too far from the sensors"
    )


def blind_zone(estimate: "ModalEstimate") -> str | None:
    operator, errors = estimate.operator, estimate.operator.data.errors
    if not errors or errors.blind_share is None:
        return None
    # Looking takes the modes, which may be gigabytes on disk; so look only where there is a cause.
    if errors.blind_share < _MUCH / 2 and operator.count > 0.9 * len(estimate.signal):
        return None
    sight = operator.derived(Sight)
    if not sight.is_poor:
        return None
    return (
        f"the sensors cannot see {sight.share:.0%} of the domain, which the picture shades: "
        "a source there would be missed, whatever the error bars say. Add sensors there, "
        "or read them later; model.detectable shows how weak a source they would notice"
    )


def no_depth(estimate: "ModalEstimate") -> str | None:
    operator = estimate.operator
    # A hybrid that has found its own sources knows their depth.
    if estimate.spectrum is not operator.spectra[0] or not operator.derived(_is_shallow):
        return None
    return (
        "all sensors are on the boundary, so depth is not resolved: a deep source is drawn "
        "too wide, and at the edge. Add sensors inside, list the suspects for basis "
        "'sources', or use locate for a compact source"
    )


def has_signal(spectral: Array, noise: float) -> bool:
    """Whether the readings along some leading singular vectors exceed the noise."""
    if spectral[0] ** 2 > chi_square_limit(1) * noise**2:
        return True
    if not noise > 0:
        return bool(spectral.any())
    limits = chi_square_limit(np.arange(1, len(spectral) + 1))
    return bool((np.cumsum(spectral**2) > limits * noise**2).any())


def detectable(design: tuple[WeightedOperator, float | None]) -> Array:
    """The weakest point source that the sensors would notice, at each node."""
    from fxpod.reduced.model.point_responses import point_weights

    operator, noise = design
    weights = point_weights(operator.data, "detectable")
    if noise is None:
        raise InputError("detectable needs the noise: a number, or one per reading")
    coupling = operator.coupling[:, : operator.general_modes]
    parts = np.array_split(weights, 1 + len(weights) // _AT_ONCE)
    sizes = np.concatenate([np.linalg.norm(part @ coupling.T, axis=1) for part in parts])
    with np.errstate(divide="ignore"):
        return _NOTICED * noise / np.where(sizes > 1e-10 * sizes.max(), sizes, 0)


class Sight:
    """Where the sensors of an adjoint or hybrid model see, within its support.

    Attributes:
        blind: The nodes that they cannot see, which make up `share` of the volume.
    """

    def __init__(self, operator: WeightedOperator) -> None:
        nodal = operator.data.layout.nodal
        weights = probes(operator.coupling).copy()
        weights[:, operator.general_modes :] = 0
        # A source spread over a node's neighbours, which has a volume at any degree.
        penalty, around = nodal.penalty, nodal.penalty.copy()
        around.data[:] = 1
        volumes = np.maximum(around @ (penalty @ np.ones(len(nodal.points))), 1e-300)
        signals = np.linalg.norm(around @ (penalty @ nodal.combine(weights.T)), axis=1) / volumes
        volumes *= (True if nodal.support is None else nodal.support) / around.sum(axis=1)
        self.blind, self.share = faint(signals, volumes)
        self.is_poor = self.share > _MUCH


def probes(coupling: Array) -> Array:
    """Rows of w whose fields, in the penalty's product, sample each node's signal."""
    if len(coupling) <= _PROBES:
        return coupling
    return np.random.default_rng(0).normal(size=(_PROBES, len(coupling))) @ coupling


def faint(signals: Array, volumes: Array, total: Callable = np.array) -> tuple[Mask, float]:
    """The blind nodes, and their share of the volume. `total` sums over the ranks."""
    squares, sizes, whole = total([volumes @ signals**power for power in (2, 1, 0)])
    blind = (signals * sizes < _FAINT * squares) & (volumes > 0)
    return blind, float(total(volumes @ blind) / whole)


def _is_shallow(operator: WeightedOperator) -> bool:
    used, errors = operator.used, operator.data.errors
    if not errors or errors.depths is None:
        return False
    return bool((errors.depths if used is None else errors.depths[used]).max() < _SHALLOW)
