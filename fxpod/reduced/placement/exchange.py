"""A-optimal design: a greedy choice, and then Fedorov's exchanges."""

from typing import Any

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.placement.design import Design
from fxpod.reduced.placement.sites import Sites

_MOST_SWEEPS = 8
# One step looks at about this many numbers: at all candidates if they fit, or else at a sample.
_NUMBERS, _FEWEST = 200_000, 100
_WORTHWHILE = 1e-3


def chosen(design: Design, sites: Sites, kept: list[int], count: int) -> list[int]:
    """`count` sensors: the kept ones, and then the others, the most useful first."""
    starts = [kept]
    if not design.has_prior and design.blocks.shape[2] == 1 and not kept:
        # An exchange never does harm, so the answer is at least as good as this usual choice.
        starts.append(sites.thinned([], _pivots(design), count))
    trials = [_exchanged(design, sites, start, len(kept), count) for start in starts]
    if not any(trials):
        # The best places can block too many others, where an even packing would still fit.
        trials = [_exchanged(design, sites, sites.packed(kept, count), len(kept), count)]
    best = min(filter(None, trials), key=lambda trial: variance(design, trial))
    ordered, rest = list(kept), best[len(kept) :]
    while rest:
        ordered.append(rest.pop(int(_gains(design, ordered, np.array(rest)).argmax())))
    return ordered


def variance(design: Design, sensors: list[int], prior: float = 1.0) -> float:
    """The expected squared error. Without a prior it is infinite until all is determined."""
    values, right = _spectrum(design, sensors)
    shares = np.abs(right) ** 2 @ design.stakes
    if values.shape[1] == len(design.stakes):
        if not prior and values.min() <= 1e-10 * values.max():
            return np.inf
        return float((shares / (prior + values**2)).sum(axis=1).mean())
    unseen = design.stakes.sum() - shares.sum(axis=1)
    return float((unseen + (shares / (1 + values**2)).sum(axis=1)).mean()) if prior else np.inf


def _exchanged(design: Design, sites: Sites, start: list[int], fixed: int, count: int) -> list[int]:
    """`count` sensors, or none if no room is left for them."""
    random, sensors, positions = np.random.default_rng(0), list(start), sites.positions
    size = max(_NUMBERS // design.blocks[:, 0].size, _FEWEST)

    def best(others: list[int], near: int | None = None) -> int:
        pool = sites.free(others)
        if len(pool) > size:
            sample = random.choice(pool, size // 2 if near is not None else size, replace=False)
            if near is not None:
                gaps = ((positions[pool] - positions[near]) ** 2).sum(axis=1)
                sample = np.append(pool[np.argpartition(gaps, size // 2)[: size // 2]], sample)
            pool = sample
        return int(pool[_gains(design, others, pool).argmax()])

    while len(sensors) < count:
        if not len(sites.free(sensors)):
            return []
        sensors.append(best(sensors))
    least = variance(design, sensors)
    for _ in range(_MOST_SWEEPS):
        before = least
        for index in range(fixed, count):
            trial = sensors.copy()
            trial[index] = best(sensors[:index] + sensors[index + 1 :], sensors[index])
            if trial != sensors and (found := variance(design, trial)) < least:
                sensors, least = trial, found
        if least > (1 - _WORTHWHILE) * before:
            break
    return sensors


def _spectrum(design: Design, sensors: list[int]) -> tuple[Array, Any]:
    problems, _, rows, unknowns = design.blocks.shape
    stacked = design.blocks[:, sensors].reshape(problems, len(sensors) * rows, unknowns)
    return np.linalg.svd(stacked, full_matrices=False)[1:]


def _gains(design: Design, sensors: list[int], pool: Indices) -> Array:
    """How much each of `pool` would lower the variance C: tr (I + B C Bᴴ)⁻¹ B C W C Bᴴ."""
    values, right = _spectrum(design, sensors)
    blocks = design.blocks[:, pool]
    flat = blocks.reshape(len(blocks), -1, blocks.shape[-1])
    along = flat @ right.conj().swapaxes(1, 2)
    if values.shape[1] == len(design.stakes):
        reach = along @ (right / (1 + values**2)[..., None])
    else:
        reach = flat - along @ (right * (values**2 / (1 + values**2))[..., None])
    reach = reach.reshape(blocks.shape)
    if blocks.shape[2] == 1:
        spread = np.einsum("psmr,psmr->ps", reach, blocks.conj()).real
        return ((reach * reach.conj()).real[:, :, 0] @ design.stakes / (1 + spread)).sum(axis=0)
    spread = np.eye(blocks.shape[2]) + reach @ blocks.conj().swapaxes(2, 3)
    useful = reach * design.stakes @ reach.conj().swapaxes(2, 3)
    return np.einsum("psmm->s", np.linalg.solve(spread, useful)).real


def _pivots(design: Design) -> list[int]:
    """The choice of QR with column pivoting, on the readings of unit strengths."""
    from scipy.linalg import qr

    matrix = design.blocks[0, :, 0] / np.sqrt(design.stakes)
    return qr(matrix.T, mode="r", pivoting=True)[1][: min(matrix.shape)].tolist()
