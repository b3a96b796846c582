"""Words for points that lie where they should not."""

import itertools

import numpy as np

_FACTORS = {
    1e-3: "millimetres to metres",
    1e-2: "centimetres to metres",
    1e3: "metres to millimetres, or kilometres to metres",
    1e2: "metres to centimetres",
    1e-6: "micrometres to metres",
    1e6: "metres to micrometres",
    0.1: "millimetres to centimetres",
    10.0: "centimetres to millimetres",
    0.3048: "feet to metres",
    1 / 0.3048: "metres to feet",
    0.0254: "inches to metres",
    25.4: "inches to millimetres",
    1 / 25.4: "millimetres to inches",
}
_SAMPLE = 2000


def _box_text(lower: np.ndarray, upper: np.ndarray) -> str:
    return " × ".join(f"[{a:.8g}, {b:.8g}]" for a, b in zip(lower, upper, strict=True))


def mostly_outside_hint(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    """Both bounding boxes, and the unit or the swap of axes that would bring the points in."""
    points = np.asarray(points, float).reshape(len(points), -1)
    dim = points.shape[1]
    lower, upper = np.asarray(lower, float)[:dim], np.asarray(upper, float)[:dim]
    boxes = (
        f"The positions span {_box_text(points.min(axis=0), points.max(axis=0))}, "
        f"and the model spans {_box_text(lower, upper)}."
    )
    sample = points[:: max(1, len(points) // _SAMPLE)]
    return f"{boxes} {_suggestion(sample, lower, upper)}"


def _suggestion(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    margin = 0.02 * (upper - lower).max()

    def filling(moved: np.ndarray) -> float:
        """How much of the box the points span, if nearly all of them are inside it."""
        inside = ((moved >= lower - margin) & (moved <= upper + margin)).all(axis=1)
        return float(np.ptp(moved[inside], axis=0).max()) if inside.mean() >= 0.9 else -1.0

    if filling(points) < 0:
        for first, second in itertools.combinations(range(points.shape[1]), 2):
            swapped = points.copy()
            swapped[:, [first, second]] = points[:, [second, first]]
            if filling(swapped) >= 0:
                a, b = "xyz"[first], "xyz"[second]
                return f"They fit with the axes {a} and {b} swapped; see --{a} and --{b}."
    # Any large divisor fits a box around the origin, so the best filling decides; metric
    # factors go first unless they leave the points in a corner.
    fillings = {factor: filling(points * factor) for factor in _FACTORS}
    metric = max(list(_FACTORS)[:8], key=fillings.__getitem__)
    best = max(fillings, key=fillings.__getitem__)
    factor = metric if fillings[metric] >= max(0.0, 0.35 * fillings[best]) else best
    least = margin if np.ptp(points, axis=0).any() else -0.5
    if fillings[factor] > max(least, 2 * filling(points)):
        return f"Check the units: they fit when multiplied by {factor:.4g} ({_FACTORS[factor]})."
    return "Check the units, the origin, and whether two axes are swapped."
