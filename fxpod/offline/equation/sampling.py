"""The values of the parameters at which the full equation is solved."""

from collections.abc import Iterator

import numpy as np

from fxpod.arrays import Array
from fxpod.forward.system import System
from fxpod.offline.bases.common import Job
from fxpod.offline.equation.projection import restricted
from fxpod.offline.equation.responses import FAINTEST
from fxpod.reduced.model.equation import ReducedEquation, values_at

# The search for the worst values tries between so many, as the operations allow.
_CANDIDATES, _OPERATIONS = (32, 256), 3e9
# An equation is compared with one that has at most this share of its states.
_FEWER = 0.8
# Values closer than this share of the ranges to a chosen one count for less.
_APART = 0.3
# Not a half, where a source that a parameter scales may vanish.
_MIDDLE = 0.5382
# Sobol's direction numbers as SciPy has them, one row for each parameter.
_SOBOL_DIRECTIONS = np.array(
    [
        [1, 1, 1, 1, 1, 1, 1, 1],
        [1, 3, 5, 15, 17, 51, 85, 255],
        [1, 3, 3, 9, 29, 23, 71, 197],
        [1, 3, 1, 5, 31, 29, 81, 147],
        [1, 1, 1, 11, 31, 55, 61, 157],
        [1, 1, 3, 3, 25, 9, 43, 251],
        [1, 3, 5, 13, 11, 37, 31, 227],
        [1, 1, 5, 5, 17, 9, 9, 45],
        [1, 1, 5, 5, 5, 53, 53, 113],
        [1, 1, 7, 11, 19, 37, 69, 91],
    ]
)


def first_samples(job: Job) -> int:
    """How many values of the parameters to begin with. Those that only scale an input need none."""
    equation = job.system.equation
    used = {each for term in equation.capacity + equation.stiffness for each in term.symbols}
    shaping = [each for each in job.settings.parameters if each in used]
    decades = [np.log10(each.upper / each.lower) for each in shaping if each.lower > 0]
    return 1 + 2 * len(shaping) + int(max(decades, default=0))


def sampled_systems(job: Job) -> Iterator[System]:
    """Near the middle of the ranges, and then at Sobol's points, drawn out toward their ends."""
    count = len(job.settings.parameters)
    yield system_for(job, np.full(count, _MIDDLE)) if count else job.system
    points = np.clip(1.6 * _sobol(count, 64)[1:] - 0.3, 0, 1)
    mirrored = np.hstack([points, 1 - points]).reshape(-1, count)
    for shares in dict.fromkeys(map(tuple, mirrored)):
        yield system_for(job, np.array(shares))


def system_for(job: Job, shares: Array) -> System:
    """Collective."""
    parameters = job.settings.parameters
    values = values_at(np.array([each.range for each in parameters]), shares)
    return job.system.at({each.name: value for each, value in zip(parameters, values, strict=True)})


def worst_shares(
    whole: ReducedEquation, kept: int, families: list[int], times: Array, nodes: int, count: int
) -> Array:
    """Where the equation with `kept` states most likely errs: where more states change it most.

    The two are compared by their Laplace transforms, at rates that span `times`.
    """
    ends = times[times > 0].min(), times.max()
    rates = [0.0] if np.isinf(ends[1]) else 1 / np.geomspace(ends[0] / 16, ends[1], 4)
    affordable = np.clip(
        min(_OPERATIONS / len(rates) / whole.states**3, 32 * len(whole.ranges)), *_CANDIDATES
    )
    candidates = _sobol(len(whole.ranges), 2 ** int(np.log2(affordable)))
    # A third each inside the ranges, on their faces and at their corners.
    candidates[1::3] = np.clip(2 * candidates[1::3] - 0.5, 0, 1)
    candidates[2::3] = candidates[2::3].round()
    fewer = restricted(whole, max(1, min(kept, int(_FEWER * whole.states))))
    scores = np.zeros(len(candidates))
    for index, shares in enumerate(candidates):
        (better, norms), (worse, _) = (
            _transfer(each, whole.values(shares), rates) for each in (whole, fewer)
        )
        sizes = np.zeros(len(families))
        np.maximum.at(
            sizes,
            families,
            np.maximum(np.abs(better).max(axis=(0, 1)), FAINTEST * norms / nodes**0.5),
        )
        scores[index] = np.max(np.abs(better - worse) / (sizes[families] + 1e-300))
    chosen = []
    for _ in range(count):
        chosen.append(candidates[scores.argmax()])
        scores *= np.minimum(np.abs(candidates - chosen[-1]).max(axis=1) / _APART, 1) ** 2
    return np.array(chosen)


def _transfer(
    equation: ReducedEquation, values: Array, rates: Array | list[float]
) -> tuple[Array, Array]:
    """(rates, sensors, inputs) without the liftings, and the norm of each input's state."""
    capacity, stiffness = equation.capacity(values), equation.stiffness(values)
    loads, lifts, count = equation.loads(values), equation.lifts(values), equation.states
    found = []
    for rate in rates:
        own, lifted = np.hsplit(stiffness + rate * capacity, [count])
        found.append(np.linalg.solve(own, loads - lifted @ lifts))
    return equation.sensors[:, :count] @ found, np.linalg.norm(found[0], axis=0)


def _sobol(dim: int, count: int) -> Array:
    """Sobol's first points, up to 256, shifted. SciPy has them too, but takes a second to load."""
    numbers = np.arange(count)
    gray_bits = (numbers ^ (numbers >> 1))[:, None, None] >> np.arange(8) & 1
    directions = _SOBOL_DIRECTIONS[:dim] << np.arange(8)[::-1]
    return (np.bitwise_xor.reduce(gray_bits * directions, axis=2) / 256 + 0.382) % 1
