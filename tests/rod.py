"""A rod with u = 0 at its ends and sources sin(kπx), whose readings have a closed form."""

from functools import cache

import numpy as np

import fxpod
from cases import unit_mesh

PLACES = np.array([0.15, 0.4, 0.6, 0.8])
MOMENTS = np.geomspace(0.01, 0.6, 10)
WAVES = {"one": lambda x: np.sin(np.pi * x[0]), "two": lambda x: np.sin(2 * np.pi * x[0])}
STRENGTHS = {"one": 10.0, "two": 20.0}
TRUTH = {"a": 0.6, "c": 5.0, "capacity": 1.7}
WIDE = {"a": (0.1, 10), "c": (0.3, 30), "capacity": (0.1, 10)}
NARROW = {"a": (0.4, 1.0), "c": (3.0, 8.0), "capacity": (1.0, 2.5)}


def problem(ranges, **others):
    parameters = {name: fxpod.Parameter(name, *ends) for name, ends in ranges.items()}
    return fxpod.Problem(unit_mesh(1, 32), degree=2, **(TRUTH | parameters | others))


@cache
def model(names="a c capacity", wide=True, varying=False, **options):
    """Read at PLACES; at MOMENTS too, unless it is varying."""
    rod = problem({name: (WIDE if wide else NARROW)[name] for name in names.split()})
    if varying:
        return fxpod.build(rod, PLACES[:, None], WAVES, varying=True, **options)
    sensors, times = np.tile(PLACES, len(MOMENTS)), np.repeat(MOMENTS, len(PLACES))
    return fxpod.build(rod, sensors[:, None], WAVES, times=times, **options)


def log(times, strengths=STRENGTHS, places=PLACES, frequency=0.0, **values):
    """(times, places), for sources of the strengths w · cos(frequency · t)."""
    a, c, capacity = (TRUTH | values).values()
    waves = np.pi * np.arange(1, len(strengths) + 1)
    rates, t = (a * waves**2 + c) / capacity, np.asarray(times)[:, None]
    if np.isinf(t).all():
        modes = 1 / rates[None]
    else:
        modes = ((np.exp(1j * frequency * t) - np.exp(-rates * t)) / (rates + 1j * frequency)).real
    return modes * np.array([*strengths.values()]) / capacity @ np.sin(waves[:, None] * places)


def readings(strengths=STRENGTHS, **values):
    """Of the constant model."""
    return log(MOMENTS, strengths, **values).ravel()


def drawn(ranges, random):
    """Parameters from their priors."""
    return {name: low * (high / low) ** random.random() for name, (low, high) in ranges.items()}


def values(holder):
    return {name: entry["value"] for name, entry in holder.parameters.items()}


def scores(holder, truth):
    """Each parameter's error, in its own standard deviations."""
    entries = holder.parameters.items()
    return np.array([(entry["value"] - truth[name]) / entry["std"] for name, entry in entries])
