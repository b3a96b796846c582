"""Rules that choose λ from the readings. Each works on many sets of readings at once."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.spectrum import Spectrum


class Energies(NamedTuple):
    """The squared data along each singular vector, (sets, p), and outside them all, (sets, 1)."""

    along: Array
    outside: Array
    count: int


def gcv(spectrum: Spectrum, energies: Energies) -> Array:
    """Generalised cross-validation: minimise misfit² / (n − degrees of freedom)²."""
    grid = spectrum.grid
    free = energies.count - len(spectrum.values) + grid.leftover_sums
    return grid.minimum((energies.along @ grid.squared_leftovers + energies.outside) / free**2)


def evidence_scores(spectrum: Spectrum, energies: Energies, noise: float | None) -> Array:
    """−2 log of the marginal likelihood on the grid, at the best σ if it is not known."""
    grid = spectrum.grid
    unexplained = energies.along @ grid.leftovers + energies.outside
    if noise is not None:
        return unexplained / noise**2 + grid.log_determinants
    return energies.count * np.log(unexplained + 1e-300) + grid.log_determinants


def evidence(spectrum: Spectrum, energies: Energies, noise: float | None) -> Array:
    return spectrum.grid.minimum(evidence_scores(spectrum, energies, noise))


def discrepancy(spectrum: Spectrum, energies: Energies, noise: float) -> Array:
    """Morozov's rule: misfit = σ. NaN where no damping gives that misfit."""

    def too_loose(log_damping: Array) -> Array:
        leftovers = spectrum.leftovers(np.exp(log_damping))
        misfit = (energies.along * leftovers**2).sum(axis=1, keepdims=True) + energies.outside
        return misfit > energies.count * noise**2

    ends = np.log(spectrum.grid.dampings[[0, -1]])
    low, high = (np.full_like(energies.outside, end) for end in ends)
    solvable = ~too_loose(low) & too_loose(high)
    for _ in range(40):
        middle = (low + high) / 2
        loose = too_loose(middle)
        low, high = np.where(loose, low, middle), np.where(loose, middle, high)
    return np.where(solvable, np.exp(low), np.nan)[:, 0]


def automatic(spectrum: Spectrum, energies: Energies, noise: float | None, basis: str) -> Array:
    return np.maximum(gcv(spectrum, energies), evidence(spectrum, energies, noise))
