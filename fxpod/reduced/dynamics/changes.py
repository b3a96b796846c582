"""Whether a source has jumped, live: the generalised likelihood ratio of Willsky and Jones.

A unit jump of source j, k rows ago, has left the error e_k in the filter's state and the signature
G_k = H e_k in its innovations ν. With S their covariance, and sums over the rows since,

    size = Σ Gᵀ S⁻¹ ν / Σ Gᵀ S⁻¹ G,    χ² = size² · Σ Gᵀ S⁻¹ G

Where χ² is significant, the filter's covariance is reopened along e_k, and so it learns the jump.
"""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.reduced.dynamics.filtering import Filter
from fxpod.reduced.dynamics.jumps import are_rivals

# The first rows tell a jump's size only roughly, as its time within a row is unknown.
_WIDER = 3.0


class Change(NamedTuple):
    """For each lag and source, a jump's likeliest size in units of v, and its χ²."""

    sizes: Array
    statistics: Array

    @property
    def best(self) -> tuple[int, int]:
        lag, source = np.unravel_index(self.statistics.argmax(), self.statistics.shape)
        return int(lag), int(source)

    @property
    def rivals(self) -> Mask:
        return are_rivals(self.statistics, self.statistics.max())


def state_errors(kalman: Filter, gain: Array, lags: int) -> Array:
    """e_k, as (lags, sources, states), as if this gain had held all along."""
    errors, output = [kalman.rise.T], kalman.augmented.output
    for _ in range(lags - 1):
        errors.append((errors[-1] - errors[-1] @ output.T @ gain) @ kalman.advance.T)
    return np.array(errors)


def likeliest_change(
    kalman: Filter, gain: Array, precisions: Array, scores: Array, largest: float
) -> Change:
    """`scores` holds S⁻¹ ν of the last rows, this one last. A priori, a jump may be `largest`."""
    output = kalman.augmented.output
    signatures = state_errors(kalman, gain, len(scores)) @ output.T
    weighted = (signatures - signatures @ gain @ output.T) * precisions
    information = np.cumsum((signatures * weighted).sum(axis=2), axis=0).clip(0) + largest**-2
    products = signatures @ scores[::-1].T
    sums = [
        np.trace(products[: lag + 1, :, lag::-1], axis1=0, axis2=2) for lag in range(len(scores))
    ]
    return Change(np.clip(sums / information, -largest, largest), np.square(sums) / information)


def reopening(kalman: Filter, gain: Array, change: Change, chosen: Mask) -> Array:
    """Rows whose outer products allow for the `chosen` jumps, and for any more of their sources."""
    errors, sizes = state_errors(kalman, gain, len(chosen)), _WIDER * np.abs(change.sizes)
    earlier = errors[chosen] * (sizes / np.sqrt(chosen.sum(axis=0).clip(1)))[chosen][:, None]
    likeliest = sizes[change.statistics.argmax(axis=0), np.arange(sizes.shape[1])]
    return np.vstack([earlier, jumps_now(kalman, likeliest * chosen.any(axis=0))])


def jumps_now(kalman: Filter, sizes: Array) -> Array:
    """Such rows for jumps of these sizes: at the start of this step, within it, and at its end."""
    unit = np.eye(kalman.augmented.size)[kalman.augmented.w]
    shapes = np.array([unit @ kalman.advance.T, kalman.rise.T, unit]) * sizes[:, None]
    return shapes[:, sizes > 0].reshape(-1, unit.shape[1])
