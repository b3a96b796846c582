"""A rod with a flux and a heater, whose log is the cosine series of benchmarks/honest_cases.py."""

from functools import cache

import numpy as np
from honest_cases import Rod

import fxpod

ROD = Rod(2.0, (0.6, 0.8), np.array([0.1, 0.4, 0.65, 0.85]))
TIMES, SIGMA = np.arange(1, 241) / 100, 1e-3


@cache
def model(uncertain=False):
    return ROD.build(fxpod.Parameter("loss", 0.5, 8) if uncertain else None)


def wave(t):
    return (1 + 0.4 * np.sin(5 * t)) * np.tanh(5 * t)


def log(flux=wave, heater=np.zeros_like, seed=0, sigma=SIGMA, rod=ROD, **options):
    clean = rod.log(TIMES, [flux, heater], **options)
    return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)


def scores(entry, truth):
    return np.abs(entry["value"] - truth) / entry["std"]
