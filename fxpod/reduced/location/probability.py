"""Every place that fits: the posterior of one source's position, with the others free to adjust."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.reduced.location.fit import Fit
from fxpod.simplices import split

# In standard deviations: a cell is split while the misfit varies by more than the first within it,
# unless it is further than the second from fitting.
_SMOOTH, _FAR = 1.5, 6.0
_MOST_LEVELS, _MOST_CELLS = 14, 4000
# Places are separate if they are so once this share of the probability is left out.
_LEFT_OUT = 2e-3
# By dimension, the variance of a standard Gaussian within the radius that holds 95% of it.
_TRIMMED = (1, 0.759, 0.842, 0.877)


class Places(NamedTuple):
    """Where one source may be.

    Attributes:
        probability: At the nodes; it sums to 1.
        moment: The second moment, about the fitted position, of the part that joins it.
        strength_moment: Likewise, of the strength that fits best at each place.
        rivals: The probability and the likeliest node of each other part.
    """

    probability: Array
    moment: Array
    strength_moment: float
    rivals: list[tuple[float, int]]


def places_of(fit: Fit, index: int, variance: float) -> Places:
    task, region, site = fit.task, fit.task.region, fit.sites[index]
    others = fit.span(without=index)
    rest = task.data - others @ task.data @ others
    cells, shares, masses, gains = _quadrature(fit, index, others, rest, variance)
    corners = region.cells[cells]
    weights = masses[:, None] * shares
    probability = np.bincount(corners.ravel(), weights.ravel(), len(region.points))

    from scipy.sparse.csgraph import connected_components

    density = probability[region.nodes] / region.node_volumes[region.nodes]
    order = region.nodes[np.argsort(density)]
    likely = np.union1d(order[np.cumsum(probability[order]) > _LEFT_OUT], site.corners)
    part_of = np.full(len(probability), -1)
    part_of[likely] = connected_components(region.mass[likely][:, likely])[1]
    own = part_of[site.corners[0]]
    totals = np.bincount(part_of[likely], probability[likely])
    rivals = [
        (float(totals[part]), int(order[part_of[order] == part][-1]))
        for part in np.argsort(-totals)[:5]
        if part != own
    ]
    # Far tails would rule a moment, so take the likeliest 95%, and scale as for a Gaussian.
    joined = np.flatnonzero((part_of[corners] == own).any(axis=1))
    joined = joined[np.argsort(-gains[joined])]
    joined = joined[np.cumsum(masses[joined]) - masses[joined] < 0.95 * masses[joined].sum()]
    offsets = (shares[joined, None] @ region.points[corners[joined]])[:, 0] - site.position
    odds = masses[joined] / max(masses[joined].sum(), 1e-300) / _TRIMMED[region.dim]
    # A gain is the strength times the response's product with the readings that are left.
    at_nodes = task.weights @ (rest @ task.matrix)
    products = (shares[joined] * at_nodes[corners[joined]]).sum(axis=1)
    changes = gains[joined] / np.where(products, products, 1) - fit.strengths[index]
    return Places(probability, offsets.T * odds @ offsets, float(odds @ changes**2), rivals)


def _quadrature(
    fit: Fit, index: int, others: Array, rest: Array, variance: float
) -> tuple[Indices, Array, Array, Array]:
    """Points, as cells and weights of their corners, with each one's probability and gain.

    A peak may be far narrower than a cell, so the cells that could hold one are split until it
    is resolved. The responses are linear in a cell, so this needs only their corners' products.
    `others` spans what the other sources can explain, and `rest` is the data without it.
    """
    task, region = fit.task, fit.task.region
    own = fit.responses[index] - others @ fit.responses[index] @ others
    gains = task.scan(others)
    best = max(float(task.gains(own @ rest, own @ own)), gains.max())

    def distance(gains: Array) -> Array:
        return np.sqrt(np.maximum(best - gains, 0) / variance)

    at_nodes, size = distance(gains), region.dim + 1
    slack = (region.highest(at_nodes) + region.highest(-at_nodes))[region.cells].max(axis=1)
    rough = _worth_splitting(at_nodes[region.cells].min(axis=1), slack * (size > 1))
    plain = np.delete(np.arange(len(region.cells)), rough)
    plain = plain[at_nodes[region.cells[plain]].min(axis=1) < 2 * _FAR]
    identity = np.broadcast_to(np.eye(size), (len(region.cells), size, size))
    done = [(plain, identity[plain], gains[region.cells[plain]], region.volumes[plain])]

    nodes, node_of = np.unique(region.cells[rough], return_inverse=True)
    responses = task.responses(nodes)
    responses = (responses - responses @ others.T @ others)[node_of.reshape(-1, size)]
    products, grams = responses @ rest, responses @ responses.transpose(0, 2, 1)
    parents, shares = np.arange(len(rough)), identity[rough]
    for level in range(1, _MOST_LEVELS + 1 if len(rough) else 0):
        children = split(shares).reshape(len(parents), -1, size)
        squares = (children @ grams[parents] * children).sum(axis=2)
        gains = task.gains((children @ products[parents, :, None])[..., 0], squares)
        best = max(best, gains.max())
        slack = np.repeat(np.ptp(distance(gains), axis=1), 2**region.dim) * (level < _MOST_LEVELS)
        parents, gains = np.repeat(parents, 2**region.dim), gains.reshape(-1, size)
        shares, cells = children.reshape(-1, size, size), rough[parents]
        further = _worth_splitting(distance(gains).min(axis=1), slack / 2)
        table = cells, shares, gains, region.volumes[cells] / 2 ** (region.dim * level)
        final = np.setdiff1d(np.flatnonzero(distance(gains).min(axis=1) < 2 * _FAR), further, True)
        done.append((table[0][final], table[1][final], table[2][final], table[3][final]))
        parents, shares = parents[further], shares[further]
        if not len(further):
            break
    cells, shares, gains, volumes = map(np.concatenate, zip(*done, strict=True))
    masses = np.exp((gains - gains.max()) / (2 * variance)) * volumes[:, None]
    masses = masses.ravel() / masses.sum()
    return np.repeat(cells, size), shares.reshape(-1, size), masses, gains.ravel()


def _worth_splitting(nearest: Array, slack: Array) -> Indices:
    found = np.flatnonzero((slack > _SMOOTH) & (nearest - slack < _FAR))
    return found[np.argsort(nearest[found] / slack[found])[:_MOST_CELLS]]
