"""The offsets of very many sensors, which would make the smoother's state too large.

With b ~ N(0, diag(bias²)), write b = bias · (Q c + rest), where Q is an orthonormal basis of the
readings that the state can give, over `bias`. Only c can be confused with a source, so only c joins
the state. The rest is independent of it, and is simply the mean of what no state explains.
"""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array

# Fewer offsets than this, or than twice the other states, all join the state.
_MANY = 200
# Each sweep leaves about the share of missing readings of the last one's error.
_SWEEPS = 12


class Offsets(NamedTuple):
    """offsets = shapes · c + rest, with c ~ N(0, I). The `rest` took so many degrees of freedom."""

    shapes: Array
    rest: Array
    taken: float


def split(bias: Array, output: Array, signal: Array, variances: Array) -> Offsets | None:
    """None where the offsets are few. `variances` are those of the noise in each sensor's mean."""
    if len(bias) <= max(_MANY, 2 * output.shape[1]):
        return None
    bias, missing = bias.clip(1e-3 * bias.max()), np.isnan(signal)
    columns = output / bias[:, None]
    left, values, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0).clip(1e-300), False)
    basis, scaled = left[:, values > 1e-10 * values[0]], signal / bias
    for sensor in np.flatnonzero(missing.any(axis=0)):
        seen = np.flatnonzero(~missing[:, sensor])
        known = scaled[seen, sensor] if len(seen) else [0]
        scaled[:, sensor] = np.interp(np.arange(len(scaled)), seen if len(seen) else [0], known)
    for _ in range(_SWEEPS if missing.any() else 1):
        explained = scaled @ basis @ basis.T
        rest = (scaled - explained).mean(axis=0)
        np.copyto(scaled, explained + rest, where=missing)
    shares = bias**2 / (bias**2 + variances)
    return Offsets(
        bias[:, None] * basis, bias * shares * rest, float(shares @ (1 - (basis**2).sum(axis=1)))
    )
