"""The Kalman smoother, by cyclic reduction.

A span of time ties the state x and the costate λ at its two ends:

    x_right = A x_left + C λ_right + b        λ_left = Aᵀ λ_right − J x_left + η

For one step, A is the transition, C the covariance that the step adds, and J and η are the
information in the readings at its left end. Two spans join into one of the same form. Spans with
equal matrices are of one kind, and each pair of kinds is joined once. So an even log of N rows
costs O(log N) factorisations, a gap or a failed sensor as many again, and all else is matrix
products over many rows. Nothing has to converge.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices

_PAIRS_AT_ONCE = 4096
# Spans whose variances differ by less than this share are given one covariance. A small
# chain can afford less.
_ALIKE, _SMALL = 0.08, 100
# The numbers that the covariances of one level may hold: 80 MB.
_MOST_NUMBERS = 1e7


class Level(NamedTuple):
    """One round of joining. Of the spans before it, each of `firsts` joins its successor."""

    kinds: Indices
    edges: Indices
    firsts: Indices
    pairs: Indices
    which: Indices
    carried: Indices


def pairing(kinds: Indices) -> list[Level]:
    """The rounds that join spans of these kinds into one. The first span, the prior, joins last."""
    levels, edges = [], np.arange(len(kinds) + 1)
    while len(kinds) > 1:
        firsts, span = np.arange(int(len(kinds) > 2), len(kinds) - 1, 2), kinds.max() + 1
        codes, which = np.unique(kinds[firsts] * span + kinds[firsts + 1], return_inverse=True)
        alone = np.setdiff1d([0, len(kinds) - 1], [firsts[0], firsts[-1] + 1])
        pairs = np.array(np.divmod(codes, span))
        levels.append(Level(kinds, edges, firsts, pairs, which, kinds[alone]))
        kinds = kinds.copy()
        kinds[firsts], kinds[alone] = which, len(codes) + np.arange(len(alone))
        kinds, edges = np.delete(kinds, firsts + 1), np.delete(edges, firsts + 1)
    return levels


class Chain:
    """The factorisation for steps whose kinds have the matrices A, C and J."""

    def __init__(self, levels: list[Level], A: Array, C: Array, J: Array) -> None:
        self._levels, self._factors, self._n = levels, [], A.shape[1]
        for level in levels:
            left, right = level.pairs
            A1, A2, C1, J2 = A[left], A[right], C[left], J[right]
            M = np.linalg.inv(np.eye(self._n) + C1 @ J2)
            MC, JM = _symmetric(M @ C1), _symmetric(J2 @ M)
            self._factors.append((A1, A2, np.block([[MC, M], [_T(M), -JM]])))
            joined = A2 @ M @ A1, C[right] + A2 @ MC @ _T(A2), J[left] + _T(A1) @ JM @ A1
            A, C, J = (
                np.concatenate([new, old[level.carried]])
                for new, old in zip(joined, (A, C, J), strict=True)
            )
            A[np.abs(A) < 1e-100] = 0  # subnormal numbers are slow

    def solve(self, z: Array) -> Array:
        """Turn (η, b) at each edge into (x, λ), in place."""
        n, rounds = self._n, list(zip(self._levels, self._factors, strict=True))
        for level, (A1, A2, green) in rounds:
            for kind, left, middle, right in _batches(level):
                z[middle] = local = _times(green[kind], z[middle])
                z[left, :n] += _times(_T(A1[kind]), local[:, n:])
                z[right, n:] += _times(A2[kind], local[:, :n])
        z[0] = z[-1] = 0
        for level, (A1, A2, green) in reversed(rounds):
            for kind, left, middle, right in _batches(level):
                outer = _times(_T(A2[kind]), z[right, n:]), _times(A1[kind], z[left, :n])
                z[middle] += _times(green[kind], np.hstack(outer))
        return z

    def covariances(self, probes: Array | None = None) -> tuple[Array, Indices]:
        """The response Γ of each step's (x_left, λ_right) to its (η, b), and which step has which.

        Γ's first block is the posterior covariance of x. Without `probes`, the steps of one kind
        share their mean Γ. With them, only those that have about the same variance of each probe.
        """
        n = self._n
        gammas, labels = np.zeros((1, 2 * n, 2 * n)), np.zeros(1, dtype=int)
        for level, factors in zip(self._levels[::-1], self._factors[::-1], strict=True):
            parents = level.firsts - np.arange(len(level.firsts))
            split, first, which = np.unique(labels[parents], return_index=True, return_inverse=True)
            whole = np.setdiff1d(np.delete(labels, parents), split)
            halves = _halves(gammas[split], level.which[first], *factors)
            gammas = np.concatenate([*halves, gammas[whole]])
            labels = 2 * len(split) + np.searchsorted(whole, labels)
            labels[parents] = which
            labels = np.insert(labels, parents + 1, len(split) + which)
            gammas, labels = _merged(gammas, labels, level.kinds, probes)
        return gammas, labels


def _halves(
    gammas: Array, kinds: Indices, A1: Array, A2: Array, green: Array
) -> tuple[Array, Array]:
    """Γ of the left and the right half of spans, from their own."""
    n = A1.shape[1]
    x, lam = slice(None, n), slice(n, None)
    inward = np.concatenate([green[:, :, lam] @ A1, green[:, :, x] @ _T(A2)], axis=2)[kinds]
    cross = inward @ gammas
    left, right = gammas.copy(), gammas
    left[:, lam, x], left[:, x, lam] = cross[:, lam, x], _T(cross[:, lam, x])
    left[:, lam, lam] = green[kinds, lam, lam] + cross[:, lam] @ _T(inward[:, lam])
    right[:, x, lam], right[:, lam, x] = cross[:, x, lam], _T(cross[:, x, lam])
    right[:, x, x] = green[kinds, x, x] + cross[:, x] @ _T(inward[:, x])
    return left, right


def _merged(
    gammas: Array, labels: Indices, kinds: Indices, probes: Array | None
) -> tuple[Array, Indices]:
    import scipy.sparse

    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    groups = np.unique(kinds[first], return_inverse=True)[1]
    if probes is not None and groups.max() + 1 < len(groups):
        n, most = probes.shape[1], max(_MOST_NUMBERS / gammas[0].size / 2, 2 * groups.max() + 8)
        marks = np.log(np.abs(((probes @ gammas[:, :n, :n]) * probes).sum(axis=2)) + 1e-300)
        # The variances at a span's right end are those at the left end of the next.
        following = np.vstack([marks, 1e6 + marks[:1]])[np.append(labels, -1)[first + 1]]
        marks = np.column_stack([marks, following, 1e6 * groups])
        order, tolerance = np.lexsort((first, groups)), _ALIKE * min(n / _SMALL, 1)
        while True:
            groups[order] = _runs(marks[order], tolerance)
            if groups.max() < most:
                break
            tolerance *= 1.5
    shares = counts / np.bincount(groups, counts)[groups]
    mean = scipy.sparse.csr_array((shares, (groups, np.arange(len(groups)))))
    return (mean @ gammas.reshape(len(groups), -1)).reshape(-1, *gammas.shape[1:]), groups[labels]


def _runs(marks: Array, tolerance: float) -> list[int]:
    """Number the runs of rows that stay close to their first."""
    numbers, leader = [0], marks[0]
    for mark in marks[1:]:
        far = bool(np.abs(mark - leader).max() > tolerance)
        numbers.append(numbers[-1] + far)
        leader = mark if far else leader
    return numbers


def _batches(level: Level) -> Iterator[tuple[Any, Indices, Indices, Indices]]:
    """A level's pairs as (kind, their three edges); a common kind alone, rare ones together."""
    batches: list[tuple[Any, Indices]] = [(0, level.firsts)]
    if level.pairs.shape[1] > 1:
        common = np.bincount(level.which) > max(8, len(level.which) // 256)
        rare = np.flatnonzero(~common[level.which])
        batches = [(kind, level.firsts[level.which == kind]) for kind in np.flatnonzero(common)]
        batches += [
            (level.which[some], level.firsts[some])
            for some in np.split(rare, range(128, len(rare), 128))
        ]
    for kind, firsts in batches:
        for start in range(0, len(firsts), _PAIRS_AT_ONCE):
            some = firsts[start : start + _PAIRS_AT_ONCE]
            yield kind, level.edges[some], level.edges[some + 1], level.edges[some + 2]


def _times(matrices: Array, rows: Array) -> Array:
    """One matrix times each row, or each matrix times its own."""
    return rows @ matrices.T if matrices.ndim == 2 else (matrices @ rows[:, :, None])[:, :, 0]


def _T(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _symmetric(matrices: Array) -> Array:
    return (matrices + _T(matrices)) / 2
