"""The direction of the flow, drawn over a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fxpod.reduced.model.flow import Flow

# White with a dark rim shows on any colour.
_ARROWS: dict[str, Any] = {"color": "w", "edgecolor": "0.2", "linewidth": 0.4, "width": 0.005}
_LENGTHS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "minlength": 0}


def draw_flow(axes: Axes, flow: Flow | None, across: int = 2, level: float | None = None) -> None:
    """Arrows that grow with the root of the speed, so that a well does not dwarf the rest.

    On a line they run along the top. In 3D they are those nearest to the plane x[across] = level.
    """
    if flow is None:
        return
    x, v = flow.positions, flow.velocities
    if x.shape[1] == 1:
        for sign, marker in ((1, r"$\rightarrow$"), (-1, r"$\leftarrow$")):
            along = x[np.sign(v[:, 0]) == sign, 0]
            place: dict[str, Any] = {
                "transform": axes.get_xaxis_transform(),
                "scalex": False,
                "scaley": False,
            }
            axes.plot(along, 0 * along + 0.97, ls="", marker=marker, ms=10, color="0.45", **place)
        return
    spacing = np.ptp(x, axis=0).max() / (14 if x.shape[1] == 2 else 8)
    speeds = np.linalg.norm(v, axis=1, keepdims=True)
    usual = np.quantile(speeds, 0.9) or speeds.max() or 1.0
    v = 0.6 * spacing * v / np.maximum(np.maximum(np.sqrt(speeds * usual), speeds), 1e-300)
    if x.shape[1] == 3:
        gaps = np.abs(x[:, across] - (np.median(x[:, across]) if level is None else level))
        gaps = np.abs(x[:, across] - x[gaps.argmin(), across])
        near = gaps <= min(spacing, np.ptp(x[:, across]) / 2) / 2
        x, v = (np.delete(each[near], across, axis=1) for each in (x, v))
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    axes.quiver(*x.T, *v.T, pivot="middle", zorder=1.5, **_LENGTHS, **_ARROWS)
    axes.set(**limits)
