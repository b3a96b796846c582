"""Hyper-reduction: each curve of u from its values at a few nodes.

A curve is split into a straight line, which is projected exactly, and a remainder. That is fitted
in its own POD basis, by least squares at the pivoted-QR nodes of all the bases: the discrete
empirical interpolation method (DEIM), oversampled.
"""

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.fem.laws import Function, Operator, Terms
from fxpod.fem.space import Space
from fxpod.offline.snapshots.incremental import IncrementalPod
from fxpod.parallel.blocks import Matrix, agreed, inner, total
from fxpod.reduced.model.curves import Curve
from fxpod.study.symbols import Symbol, Symbols

# A mesh of no more nodes keeps them all, which is exact and no slower.
_ALL_NODES = 300
# Each remainder gets at most so many nodes for each state.
_OVERSAMPLING = 2


class Remainder:
    """A curve less its straight line over the span, on the nodes where it acts. Collective."""

    def __init__(
        self, space: Space, function: Function, operators: list[Operator], span: tuple[float, float]
    ) -> None:
        self._curve, u = Curve(*function), np.linspace(*span, 101)
        self.slope, self.level = np.polyfit(u, self._curve(u), 1)
        diagonals = [m.diagonal() if isinstance(m, Matrix) else m for _, m, _ in operators]
        self._acts = np.any(diagonals, axis=0)
        self._size = np.ptp(self._curve(u)) * float(total(space.comm, self._acts.sum())) ** 0.5
        self.pod = IncrementalPod(space.comm, np.asarray)

    def add(self, states: Array, floor: float) -> None:
        """`floor` is a share of the curve's whole change."""
        values = self._acts * (self._curve(states) - self.slope * states - self.level)
        self.pod.add([values], floor * self._size)


class Interpolation:
    """Gathers the remainders' snapshots, and projects the equation's terms. Collective."""

    def __init__(self, space: Space, terms: Terms, span: tuple[float, float]) -> None:
        self._space, self._terms, self._is_exact = space, terms, space.size <= _ALL_NODES
        operators = terms.capacity + terms.stiffness
        self.functions = [*dict.fromkeys(each.function for each in operators if each.function)]
        self._remainders = [
            Remainder(space, function, [o for o in operators if o.function == function], span)
            for function in self.functions
        ]

    def add(self, states: Array, floor: float) -> None:
        for remainder in [] if self._is_exact else self._remainders:
            remainder.add(states, floor)

    def project(
        self, states: Array, count: int, symbols: list[Symbol]
    ) -> tuple[Array, Indices, Array]:
        """The operators, the exponents and the nodes of `NonlinearTerms`, for `count` modes."""
        comm, modes = self._space.comm, states[:count]
        nodes, bases = self._nodes(states, _OVERSAMPLING * count)
        size = len(states)
        found: dict[tuple[int, ...], Array] = {}

        def part(product: Symbols) -> Array:
            shape = (2, count, size + 1 + len(bases) * len(nodes))
            return found.setdefault(tuple(map(product.count, symbols)), np.zeros(shape))

        for side, operators in enumerate(self._terms[:2]):
            for product, matrix, function in operators:
                tests = matrix.transposed(modes) if isinstance(matrix, Matrix) else matrix * modes
                target, whole = part(product)[side], inner(comm, tests, states)
                if function is None:
                    target[:, :size] += whole
                    continue
                index = self.functions.index(function)
                remainder, basis = self._remainders[index], bases[index]
                if basis is None:
                    weights = self._at(tests, nodes)
                else:
                    weights = inner(comm, tests, basis[0]) @ basis[1]
                target[:, :size] += remainder.slope * (whole - weights @ self._at(states, nodes).T)
                target[:, size] += remainder.level * (total(comm, tests.sum(1)) - weights.sum(1))
                target[:, size + 1 + index * len(nodes) :][:, : len(nodes)] += weights
        for _, product, load in self._terms.loads:
            part(product)[1, :, size] -= total(comm, modes @ load)
        exponents = np.reshape([*found], (len(found), len(symbols))).astype(int)
        return np.array([*found.values()]), exponents, self._at(states, nodes).T.copy()

    def _nodes(self, states: Array, most: int) -> tuple[Indices, list]:
        """Global numbers; and for each remainder a basis, and the map from its values to that."""
        if self._is_exact:
            return np.arange(self._space.size), [None] * len(self._remainders)
        spectra = [each.pod.spectrum() for each in self._remainders]
        bases = [
            each.pod.combine(vectors) if len(values) else states[:0]
            for each, (values, vectors) in zip(self._remainders, spectra, strict=True)
        ]
        nodes = np.unique([n for rows in (states, *bases) for n in self._pivots(rows[:most])])
        return nodes, [
            (basis, agreed(self._space.comm, _fitting, self._at(basis, nodes), values, most))
            for basis, (values, _) in zip(bases, spectra, strict=True)
        ]

    def _pivots(self, rows: Array) -> list[int]:
        """Those of the QR factorisation with column pivoting."""
        comm, first = self._space.comm, self._space.index_map.local_range[0]
        squares, directions, pivots = (rows**2).sum(axis=0), np.empty((0, len(rows))), []
        for _ in rows:
            best = (squares.max(), first + int(squares.argmax())) if len(squares) else (0, 0)
            pivots.append(max(comm.allgather(best))[1])
            column = self._at(rows, np.array(pivots[-1:]))[:, 0]
            for _ in range(2):
                column -= directions @ column @ directions
            directions = np.vstack([directions, column / (np.linalg.norm(column) or 1)])
            squares -= (directions[-1] @ rows) ** 2
        return pivots

    def _at(self, block: Array, nodes: Indices) -> Array:
        """A block's entries at some global nodes, on every rank."""
        local = nodes - self._space.index_map.local_range[0]
        owned, entries = (local >= 0) & (local < block.shape[1]), np.zeros((len(block), len(nodes)))
        entries[:, owned] = block[:, local[owned]]
        return total(self._space.comm, entries)


def _fitting(at_nodes: Array, eigenvalues: Array, most: int) -> Array:
    """From values at the nodes to the modes' weights, with the POD's eigenvalues as their prior.

    The first mode that got no node sets the misfit that is allowed.
    """
    if not len(eigenvalues):
        return at_nodes
    roots = np.sqrt(eigenvalues)
    left, values, right = np.linalg.svd(roots[:, None] * at_nodes, full_matrices=False)
    misfit = eigenvalues[most:].max(initial=1e-20 * eigenvalues[0]) * np.mean(at_nodes**2)
    return roots[:, None] * left * (values / (values**2 + misfit)) @ right
