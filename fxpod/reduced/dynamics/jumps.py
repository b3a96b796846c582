"""Where a source has jumped by more than its prior allows.

For a jump of source j within step k, the smoother's costate gives the score u and the information I
of the marginal likelihood. So u / I is its likeliest size, and u² / I is χ² with one degree of
freedom if there was none: an auxiliary residual. Where that is significant the prior gets an
`Opening`, whose variance the evidence then sets. That makes the increments heavy-tailed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.reduced.dynamics.prior import Opening
from fxpod.reduced.dynamics.smoothing import WORK, Smoother, by_kind
from fxpod.reduced.statistics.chance import SIGNIFICANCE, largest_by_chance

_MOST_OPENINGS = 64
# A peak below this share of the highest may be its side lobe, and waits for the next search.
_SIDE_LOBE = 0.2
# χ² is only this accurate, while other jumps are still missing from the prior.
_ACCURACY = 0.02


class Scores(NamedTuple):
    """Each step's costate, each kind's information, and the largest χ² of a single reading."""

    costates: Array
    information: Array
    spike: float


def are_rivals(statistics: Array, best: float) -> Mask:
    """Which explanations are about as likely as the best."""
    return statistics >= best - SIGNIFICANCE**2 - _ACCURACY * best


def openings(smoother: Smoother, scores: Scores, broad: Array) -> list[Opening]:
    """New ones, the clearest first. `broad` is the largest variance that a jump could have."""
    kinds, knots, rise = smoother.grid.kinds[:-1], smoother.grid.knots, smoother.rise
    if not scores.costates.size or not rise.size:
        return []
    information = (scores.information @ rise * rise).sum(axis=1)[kinds].clip(0) + 1 / broad
    sizes = by_kind(rise.transpose(0, 2, 1), kinds, scores.costates) / information
    statistics = sizes**2 * information
    statistics[smoother.rates[kinds] > smoother.prior.variances[1]] = 0
    # Where one reading explains more than any jump, it is an outlier, which the check will name.
    if statistics.max() <= scores.spike:
        return []
    limit = max(largest_by_chance(statistics.size) ** 2, _SIDE_LOBE * statistics.max())
    # Each opening takes about two more factorisations at each level of the smoother.
    affordable = WORK / (smoother.augmented.size**2 + 200) / (2 * math.log2(len(knots)))
    room = int(np.clip(affordable, 4, _MOST_OPENINGS)) - len(smoother.prior.openings)

    found: list[Opening] = []
    while len(found) < room and (best := statistics.max()) > limit:
        step, source = np.unravel_index(statistics.argmax(), statistics.shape)
        first, end = _run_around(are_rivals(statistics[:, source], best), step)
        # Within a step the source is linear, so a sudden jump needs the steps beside it too.
        first, end = max(first - 1, 0), min(end + 1, len(kinds))
        sources = are_rivals(statistics[first:end].max(axis=0), best)
        rates = sources * broad / (knots[end] - knots[first])
        scale = sizes[step, source] ** 2 / broad[source]
        found.append(Opening(knots[None, [first, end]], rates, float(scale)))
        statistics[slice(*_run_around(statistics[:, source] > limit / 4, step))] = 0
        statistics[first:end] = 0
    return found


def _run_around(holds: Mask, index: Any) -> tuple[int, int]:
    """The start and the end of the run of true entries that has this one."""
    breaks = np.flatnonzero(np.r_[True, ~holds, True])
    after = np.searchsorted(breaks, index + 1)
    return int(breaks[after - 1]), int(breaks[after] - 1)
