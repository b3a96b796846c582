"""What the sensors cannot tell: whether there is a source at all, and where they are blind."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.errors import InputError
from fxpod.reduced.model.point_responses import point_weights
from fxpod.reduced.static.operator import WeightedOperator
from fxpod.reduced.statistics.chance import chi_square_limit
from fxpod.reduced.statistics.findings import Finding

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


def no_signal(estimate: "ModalEstimate") -> list[Finding]:
    return [] if has_signal(estimate.spectral, estimate.noise) else [Finding("no signal")]


def blind_spots(estimate: "ModalEstimate") -> list[Finding]:
    operator, errors = estimate.operator, estimate.operator.data.errors
    if not errors or errors.blind_share is None:
        return []
    # Looking takes the modes, which may be gigabytes on disk; so look only where there is a cause.
    has_cause = errors.blind_share >= _MUCH / 2 or operator.count <= 0.9 * len(estimate.signal)
    share = operator.derived(Sight).share if has_cause else 0.0
    # A hybrid that has found its own sources knows their depth.
    return coverage(
        share, operator.derived(_depth) if estimate.spectrum is operator.spectra[0] else 1
    )


def coverage(blind_share: float, depth: float) -> list[Finding]:
    """Of an unknown field, constant or varying. `depth` is that of the deepest sensor."""
    found = [Finding("blind zone", share=blind_share)] if blind_share > _MUCH else []
    return [*found, Finding("no depth")] if depth < _SHALLOW else found


def has_signal(spectral: Array, noise: float) -> bool:
    """Whether the readings along some leading singular vectors exceed the noise."""
    if spectral[0] ** 2 > chi_square_limit(1) * noise**2:
        return True
    if not noise > 0:
        return bool(spectral.any())
    limits = chi_square_limit(np.arange(1, len(spectral) + 1))
    return bool((np.cumsum(spectral**2) > limits * noise**2).any())


def detectable(operator: WeightedOperator, noise: float | None) -> Array:
    """The weakest point source that the sensors would notice, at each node."""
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


def _depth(operator: WeightedOperator) -> float:
    errors = operator.data.errors
    if not errors or errors.depths is None:
        return 1.0
    return float(operator.sampling.pick(errors.depths).max())
