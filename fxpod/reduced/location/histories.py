"""Point sources with unknown histories, at given places.

Each history is linear between knots, and is a Gaussian process. Each sensor's gain and lag, and the
parameters, are Gaussian errors of the model. All enter the weighted readings y linearly,

    y = X z + noise,    z ~ N(0, σ² I),    H = I + XᵀX,    energy = yᵀy − yᵀX H⁻¹ Xᵀy

so the marginal likelihood, or evidence, is in closed form. A `score` is −2 times its logarithm. It
chooses the places, their number, the kind and the size of each prior, and σ if that is not given.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fxpod.arrays import Array, Indices
from fxpod.reduced.dynamics.log import Log
from fxpod.reduced.location.convolution import Convolution
from fxpod.reduced.location.scatter import BEND_SHARE
from fxpod.reduced.model import stepping
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.region import Region
from fxpod.reduced.statistics.model_error import MESH_TOLERANCE
from fxpod.reduced.statistics.observations import Observations

# The norms, in units of the noise, that a prior may expect of a source's readings.
_SIZES = 10.0 ** np.arange(0, 6.1, 0.125)
# The sizes that the gains and lags may have, over the least that the build allows.
_EXCESSES = 2.0 ** np.arange(7)
# Even noise-free readings are not trusted further than this share of their size.
_LEAST_NOISE = 1e-3
# Nor is any model's gain. Beyond the second share, its error could stand in for a source.
_LEAST_GAIN, _MOST_GAIN = MESH_TOLERANCE, 0.15


class Source(NamedTuple):
    """A place in a cell, and the prior of the history there.

    Attributes:
        corners, shares, tangents: As in `fit.Site`.
        design: The weighted readings of each knot's hat, (readings, knots).
        kernel, size: The prior, as an index of `Convolution.roots` and one of `_SIZES`.
    """

    corners: Indices
    shares: Array
    position: Array
    tangents: Array
    design: Array
    kernel: int = 0
    size: float = 1.0


class Task:
    """A log, less what the known inputs give, and the responses to a point anywhere."""

    def __init__(
        self, data: ModelData, log: Log, convolution: Convolution, observations: Observations
    ) -> None:
        self.data, self.log, self.convolution = data, log, convolution
        self.observations, self.region = observations, data.layout.nodal.derived(Region)
        self.loads = data.layout.nodal.arrays["point_loads"]
        self.offset = self.offset_at(data.shares)
        self.y = observations.whiten(observations.values - self.offset)
        self.least = observations.level or _LEAST_NOISE * float(np.std(self.y)) + 1e-100

    def offset_at(self, shares: Array) -> Array:
        space = self.data.state_space(shares, self.log.held)
        return stepping.simulate(space, self.log.times, self.log.inputs)

    def designs(self, loads: Array, basis: Array | None = None) -> Array:
        """For rows of loads, the weighted readings of each hat, or of each column of `basis`."""
        readings = self.convolution.readings(loads, basis)
        weighted = self.observations.whiten(readings.reshape(-1, *readings.shape[2:]))
        return weighted.reshape(*readings.shape[:2], -1).swapaxes(1, 2)

    def source(self, point: Array, kernel: int = 0, size: float = 1.0) -> Source:
        """At the place of the region that is nearest to a point."""
        (corners,), (shares,) = self.region.nearest(point[None])
        places = self.region.points[corners]
        tangents = np.linalg.qr((places[1:] - places[0]).T)[0].T
        design = self.designs(shares[None] @ self.loads[corners])[0]
        return Source(corners, shares, shares @ places, tangents, design, kernel, size)

    def root(self, source: Source) -> Array:
        """The source's history is this matrix times its part of z."""
        root = self.convolution.roots[source.kernel]
        return source.size / (np.linalg.norm(source.design @ root) + 1e-300) * root

    def gradients(self, source: Source) -> Array:
        """Of the load, along the source's tangents."""
        places, loads = self.region.points[source.corners], self.loads[source.corners]
        return np.linalg.solve((places[1:] - places[0]) @ source.tangents.T, loads[1:] - loads[0])

    def bends(self, source: Source, history: Array) -> Array:
        """Columns for the mesh's error, from how the responses bend over the cells around.

        A mesh blurs a point. Along a flow that looks like a longer way, and no residual shows it.
        """
        region = self.region
        nodes = np.unique(region.cells[region.around(source.corners)])
        moves = (region.points[nodes] - source.position) @ source.tangents.T
        linear = source.shares @ self.loads[source.corners] + moves @ self.gradients(source)
        columns = self.designs(self.loads[nodes] - linear, history[:, None])[:, :, 0].T
        left, values, _ = np.linalg.svd(columns, full_matrices=False)
        return BEND_SHARE / len(nodes) ** 0.5 * (left * values)[:, : 2 * region.dim]

    def variance(self, energy: Array) -> Array:
        """σ² as given, unless the readings scatter more."""
        return np.maximum(energy / len(self.y), self.least**2)

    def score(self, energy: Array, log_determinant: Array) -> Array:
        variance = self.variance(energy)
        return energy / variance + len(self.y) * np.log(variance) + log_determinant


@dataclass(frozen=True, eq=False)
class Fit:
    """Sources at given places, with the histories that are likeliest.

    Attributes:
        gains, parameters: The columns of X for the model's errors.
    """

    task: Task
    sources: Sequence[Source] = ()
    gains: Array | None = None
    parameters: Array | None = None

    @cached_property
    def blocks(self) -> list[Array]:
        """The columns of X: of each source, of the gains and lags, and of the parameters."""
        nothing = np.empty((len(self.task.y), 0))
        return [
            *(source.design @ self.task.root(source) for source in self.sources),
            nothing if self.gains is None else self.gains,
            nothing if self.parameters is None else self.parameters,
        ]

    @cached_property
    def solved(self) -> "Solved":
        return Solved(self.task, np.hstack(self.blocks))

    @property
    def score(self) -> float:
        return float(self.task.score(self.solved.energy, self.solved.log_determinant))

    @property
    def variance(self) -> float:
        return float(self.task.variance(self.solved.energy))

    @property
    def positions(self) -> Array:
        dim = self.task.region.points.shape[1]
        return np.reshape([source.position for source in self.sources], (-1, dim))

    @cached_property
    def parts(self) -> list[Array]:
        """z, for each of `blocks`."""
        return np.split(self.solved.z, np.cumsum([block.shape[1] for block in self.blocks])[:-1])

    @cached_property
    def histories(self) -> list[Array]:
        """At the knots."""
        return [self.task.root(s) @ z for s, z in zip(self.sources, self.parts, strict=False)]

    @cached_property
    def slopes(self) -> Array:
        """The Jacobian of the readings along each source's tangents, (readings, moves)."""
        task, columns = self.task, [np.empty((len(self.task.y), 0))]
        for source, history in zip(self.sources, self.histories, strict=True):
            if len(source.tangents):
                columns.append(task.designs(task.gradients(source), history[:, None])[:, :, 0].T)
        return np.hstack(columns)

    @cached_property
    def mobile(self) -> "Solved":
        """With the places as further unknowns, linearised, and as uncertain as the region."""
        moves = self.slopes * self.task.region.extent / self.variance**0.5
        return Solved(self.task, np.hstack([*self.blocks, moves]))

    def signal(self, convolution: Convolution | None = None) -> Array:
        """What the sources add to the (times, sensors) readings, unweighted."""
        task, signal = self.task, np.zeros_like(self.task.offset)
        for source, history in zip(self.sources, self.histories, strict=True):
            load = source.shares[None] @ task.loads[source.corners]
            signal += (convolution or task.convolution).readings(load, history[:, None])[0, 0]
        return signal

    def without(self, index: int) -> "Fit":
        return replace(self, sources=[s for at, s in enumerate(self.sources) if at != index])

    def with_source(self, source: Source) -> "Fit":
        """With one more, under the prior that suits it best."""
        roots = self.task.convolution.roots
        scores, sizes = self.solved.scores(np.array([source.design @ root for root in roots]))
        kernel = int(scores.argmin())
        source = source._replace(kernel=kernel, size=sizes[kernel])
        return replace(self, sources=[*self.sources, source])

    def tuned(self) -> "Fit":
        """With the model's errors for this fit's own signal, and each prior chosen afresh."""
        task, data, signal = self.task, self.task.data, self.signal()
        whiten, noise = task.observations.whiten, self.variance**0.5
        fit = replace(self, gains=None)
        if len(data.shares):
            changes = [
                task.offset_at(shares) - task.offset + self.signal(other) - signal
                for shares, other in task.convolution.perturbed
            ]
            fit = replace(
                fit, parameters=whiten((np.array(changes[::2]) - changes[1::2]) / 2).T / noise
            )
        if self.sources:
            # Each kind gets its own size, while the places may move to make up for it.
            least, errors = least_gain(data), _sensor_errors(task, signal)
            sizes = least * _EXCESSES[least * _EXCESSES <= max(least, _MOST_GAIN)] / noise
            bends = np.hstack([*map(task.bends, self.sources, self.histories)]) / noise
            chosen, others = [*(sizes[0] * each for each in errors), bends], fit.mobile.X
            for kind in [*range(len(errors))] * 2:
                rest = Solved(task, np.hstack([others, *chosen[:kind], *chosen[kind + 1 :]]))
                best = rest.scores_at(errors[kind][None], sizes[None]).argmin()
                chosen[kind] = sizes[best] * errors[kind]
            fit = replace(fit, gains=np.hstack(chosen))
        for source in self.sources:
            fit = fit.without(0).with_source(source)
        return fit


class Solved:
    """The posterior of z for the columns X."""

    def __init__(self, task: Task, X: Array) -> None:
        self.task, self.X = task, X
        gram = X.T @ X
        # The last term keeps H positive where rounding would swallow the identity.
        self.factor = np.linalg.cholesky(gram + np.diag(1 + 1e-13 * np.diag(gram)))
        self.z = self.solve(task.y @ X)
        self.residual = task.y - X @ self.z
        self.energy = self.residual @ self.residual + self.z @ self.z
        self.log_determinant = 2 * np.log(np.diag(self.factor)).sum()

    def solve(self, right: Array) -> Array:
        """H⁻¹ right."""
        if not len(right):
            return right
        return scipy.linalg.cho_solve((self.factor, True), right, check_finite=False)

    @cached_property
    def explained(self) -> Array:
        """Q, with QᵀQ = X H⁻¹ Xᵀ."""
        return np.linalg.solve(self.factor, self.X.T)

    def scores(self, blocks: Array) -> tuple[Array, Array]:
        """The best score with each of (trials, readings, columns) joined to X, and its size."""
        norms = np.sqrt(np.einsum("ijk,ijk->i", blocks, blocks)) + 1e-100
        scores = self.scores_at(blocks, _SIZES / norms[:, None])
        return scores.min(axis=1), _SIZES[scores.argmin(axis=1)]

    def scores_at(self, blocks: Array, scales: Array) -> Array:
        """The scores with each block times each of its (trials, scales)."""
        shared = self.explained @ blocks
        gram = blocks.swapaxes(1, 2) @ blocks - shared.swapaxes(1, 2) @ shared
        squares, vectors = np.linalg.eigh(gram)
        pulls = ((self.residual @ blocks)[:, None] @ vectors) ** 2
        weights = scales[:, :, None] ** 2
        growth = 1 + weights * np.maximum(squares, 1e-14 * squares[:, -1:])[:, None]
        energies = np.maximum(self.energy - (weights * pulls / growth).sum(axis=2), 0)
        return self.task.score(energies, self.log_determinant + np.log(growth).sum(axis=2))


def _sensor_errors(task: Task, signal: Array) -> list[Array]:
    """Columns for an error of 100% in each sensor's readings: from its gain, and from a lag."""
    whiten, alone = task.observations.whiten, np.eye(signal.shape[1])[:, None]
    rates = np.gradient(signal, task.log.times, axis=0)
    rates *= np.linalg.norm(signal, axis=0) / (np.linalg.norm(rates, axis=0) + 1e-300)
    columns, own = whiten(np.vstack([alone * signal, alone * rates])).T, whiten(signal)
    # A gain that all sensors share cannot be told from the sources' strength.
    columns -= np.outer(own, own @ columns) / (own @ own + 1e-300)
    return np.hsplit(columns, 2)


def least_gain(data: ModelData) -> float:
    """The relative error of a sensor's response that the build and a calibration found."""
    assert data.point_responses is not None
    mesh, posterior = data.discretisation, data.posterior
    errors = [_LEAST_GAIN, data.point_responses.error, (posterior and posterior.scatter) or 0]
    return float(
        np.linalg.norm([*errors, mesh.relative(mesh.nearest(posterior))[0] if mesh else 0])
    )
