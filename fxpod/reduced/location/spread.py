"""A source that is spread out, as a rival to a point."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, squared_norms
from fxpod.reduced.location.fit import Fit, Task, orthonormal

_BINS = 2048
# Trial widths, as shares of the region's extent.
_WIDTHS = 0.4 * 0.5 ** np.arange(9)
_MOST_TRIALS = 12
# Random fields: the power of the singular values that their variance follows, and its scale.
_SMOOTHNESS, _SIGNAL_TO_NOISE = np.array([2, 3, 4, 6]), 10 ** np.arange(0, 12, 0.5)


class Blob(NamedTuple):
    """A bell in place of one point. `width` is its largest standard deviation."""

    centre: Array
    width: float
    residual: Array
    span: Array


class Blobs:
    """Bells on clusters of equally many nodes, so finer where the mesh is."""

    def __init__(self, task: Task) -> None:
        import scipy.sparse

        self._task, region = task, task.region
        nodes = region.nodes[region.tree.indices]
        bins = np.arange(len(nodes)) * min(_BINS, len(nodes)) // len(nodes)
        entries = region.node_volumes[nodes], (bins, nodes)
        adding = scipy.sparse.csr_array(entries, (bins[-1] + 1, len(region.points)))
        self._volumes = adding.sum(axis=1)
        self._centres = adding @ region.points / self._volumes[:, None]
        self._responses = adding @ task.weights @ task.matrix.T

    def best(self, fit: Fit) -> Blob:
        """Spread out the source that gains most by it, while the others adjust a little."""
        from scipy.optimize import least_squares

        dim, data = self._centres.shape[1], self._task.data
        spans = [fit.span(without=index) for index in range(len(fit.sites))]
        upper = np.triu_indices(dim)
        # The centre, a triangular root of the precision, and how flat the top is.
        start = np.concatenate([np.zeros(dim), np.eye(dim)[upper], [0.5]])

        def heights(shape: Array, index: int, width: float) -> Array:
            root = np.zeros((dim, dim))
            root[upper] = shape[dim:-1]
            offsets = (self._centres - fit.sites[index].position) / width - shape[:dim]
            exponents = (squared_norms(offsets @ root) / 2) ** min(1 + shape[-1] ** 2, 4)
            return np.exp(np.maximum(exponents.min() - exponents, -50))

        def residual(shape: Array, index: int, width: float) -> Array:
            response = heights(shape, index, width) @ self._responses
            both = np.array([response / (np.linalg.norm(response) + 1e-300), data])
            response, rest = both - both @ spans[index].T @ spans[index]
            return rest - response * (response @ rest) / (response @ response + 1e-12)

        widths = _WIDTHS * self._task.region.extent
        trials = [(index, width) for index in range(len(spans)) for width in widths]
        index, width = min(trials, key=lambda trial: np.linalg.norm(residual(start, *trial)))
        unit = np.linalg.norm(residual(start, index, width)) + 1e-300
        found = least_squares(
            lambda shape: residual(shape, index, width) / unit,
            start,
            ftol=1e-2,
            max_nfev=_MOST_TRIALS,
        )
        rest, masses = found.fun * unit, heights(found.x, index, width) * self._volumes
        centre = masses @ self._centres / masses.sum()
        offsets = self._centres - centre
        return Blob(
            centre,
            float(np.linalg.eigvalsh(offsets.T * masses @ offsets / masses.sum())[-1]) ** 0.5,
            rest,
            orthonormal(np.vstack([spans[index], found.jac.T, data - rest])),
        )


def field_score(task: Task) -> tuple[float, float]:
    """−2 log of the evidence for the likeliest random field, and the energy that it leaves."""
    spectra = (task.values / task.values[0]) ** _SMOOTHNESS[:, None]
    complements = 1 / (
        1 + (_SIGNAL_TO_NOISE[:, None, None] * spectra).reshape(-1, len(task.values))
    )
    energies = complements @ task.data**2 + task.outside @ task.outside + 1e-300
    scores = len(task.outside) * np.log(energies) - np.log(complements).sum(axis=1)
    return float(scores.min()), float(energies[scores.argmin()])
