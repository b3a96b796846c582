"""Problems that several tests share. Each is made once per process, on COMM_WORLD."""

from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import fxpod

TRAINING = "ABCDEFGHIJKLMNO"
UNSEEN = "PQRSTUVWXYZ"
SIGMA = 1e-3


def unit_mesh(dim, cells, comm=MPI.COMM_WORLD, **options):
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    return make(comm, *[cells] * dim, **options)


def grid(count, dim=2):
    ticks = (np.arange(count) + 0.5) / count
    return np.column_stack([x.ravel() for x in np.meshgrid(*[ticks] * dim)])


def scattered(count, dim=2, seed=0):
    return np.random.default_rng(seed).uniform(0.04, 0.96, (count, dim))


def noisy(values, sigma, seed=0, draws=None):
    shape = np.shape(values) if draws is None else (draws, len(values))
    return values + sigma * np.random.default_rng(seed).standard_normal(shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def relative(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def bump(*centre, width=0.15):
    return lambda x: np.exp(-sum((x[k] - c) ** 2 for k, c in enumerate(centre)) / width**2)


BUMPS = {"west": bump(0.25, 0.5), "north": bump(0.55, 0.75), "south": bump(0.7, 0.3)}


@cache
def square(cells):
    """The paper's problem."""
    return fxpod.Problem(unit_mesh(2, cells), T=1, dt=1 / 32)


@cache
def small_model(basis, sensors=60, **options):
    """A model of BUMPS with scattered sensors."""
    return fxpod.build(square(16), scattered(sensors), BUMPS, basis=basis, **options)


@cache
def small_readings(sensors=60):
    """Clean readings of 2 west + 0.5 south, from a finer mesh."""
    source = lambda x: 2 * BUMPS["west"](x) + 0.5 * BUMPS["south"](x)  # noqa: E731
    return square(64).observe(source, scattered(sensors))


letter = cache(fxpod.sources.letter)


@cache
def letter_model(basis="pod", **options):
    sources = {name: letter(name) for name in TRAINING}
    return fxpod.build(square(32), grid(100), sources, basis=basis, **options)


@cache
def letter_readings(name):
    """Clean readings from a mesh four times finer than the model's."""
    return square(128).observe(letter(name), grid(100))


@cache
def letter_norms(name):
    return fxpod.ErrorNorms(square(32), letter(name))


def letter_error(name, model, seed=0, **options):
    return letter_norms(name).l2(model.invert(noisy(letter_readings(name), SIGMA, seed), **options))
