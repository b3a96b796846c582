"""Rules that choose λ from the readings. Each works on many sets of readings at once."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.reduced.static.spectrum import Spectrum, Trials
from fxpod.reduced.statistics.model_error import MESH_TOLERANCE


class Energies(NamedTuple):
    """The squared data along each singular vector, (sets, p), and outside them all, (sets, 1)."""

    along: Array
    outside: Array
    readings: int


def gcv(spectrum: Spectrum, energies: Energies) -> Array:
    """Generalised cross-validation: minimise misfit² / (n − degrees of freedom)²."""
    grid = spectrum.grid
    free = energies.readings - len(spectrum.values) + grid.complement_sums
    return grid.minimum((energies.along @ grid.squared_complements + energies.outside) / free**2)


def evidence_scores(trials: Trials, energies: Energies, noise: float | None) -> Array:
    """−2 log of the marginal likelihood of each trial prior, at the σ that suits it best.

    A given σ is only widened, and by no more than the mesh's own error could account for.
    """
    count = energies.readings
    unexplained = energies.along @ trials.complements + (energies.outside + 1e-300)
    if noise is None:
        return count * np.log(unexplained) + trials.log_determinants
    whole = energies.along.sum(axis=1, keepdims=True) + energies.outside
    variance = np.clip(unexplained / count, noise**2, noise**2 + MESH_TOLERANCE**2 / count * whole)
    return unexplained / variance + count * np.log(variance) + trials.log_determinants


def evidence(spectrum: Spectrum, energies: Energies, noise: float | None) -> Array:
    return spectrum.grid.minimum(evidence_scores(spectrum.grid, energies, noise))


def discrepancy(spectrum: Spectrum, energies: Energies, noise: float) -> Array:
    """Morozov's rule: misfit = σ. NaN where no damping gives that misfit."""

    def too_loose(log_damping: Array) -> Mask:
        complements = spectrum.complements(np.exp(log_damping))
        misfit = (energies.along * complements**2).sum(axis=1, keepdims=True) + energies.outside
        return misfit > energies.readings * noise**2

    ends = np.log(spectrum.grid.dampings[[0, -1]])
    low, high = (np.full_like(energies.outside, end) for end in ends)
    solvable = ~too_loose(low) & too_loose(high)
    for _ in range(40):
        middle = (low + high) / 2
        loose = too_loose(middle)
        low, high = np.where(loose, low, middle), np.where(loose, middle, high)
    return np.where(solvable, np.exp(low), np.nan)[:, 0]


def averaged(spectrum: Spectrum, energies: Energies, noise: float | None) -> Array:
    """The damping whose answer is nearest, in L², to the mean over priors of any smoothness.

    The penalty presumes one smoothness. A smoother source makes the evidence under-smooth, and
    with few readings any single best guess is erratic; weighing all priors cures both.
    """
    scores = evidence_scores(spectrum.smoother, energies, noise)
    weights = np.exp(0.5 * (scores.min(axis=1, keepdims=True) - scores))
    complements = weights @ spectrum.smoother.complements.T / weights.sum(axis=1, keepdims=True)
    stakes, grid = energies.along * spectrum.stakes, spectrum.grid
    return grid.minimum(
        stakes @ grid.squared_complements - (2 * stakes * complements) @ grid.complements
    )


def automatic(
    spectrum: Spectrum, energies: Energies, noise: float | None, likeliest: Array
) -> Array:
    """`averaged`, but at least twice `likeliest`, the evidence's damping.

    Too little damping costs more than too much, and sharp sources draw both rules below the best.
    """
    return np.maximum(averaged(spectrum, energies, noise), 2 * likeliest)
