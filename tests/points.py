"""Closed forms for point sources, and the trials that the tests and the benchmark share."""

import math
from functools import cache

import numpy as np

import fxpod
from fxpod.meshes import box_mesh


def green(sensors, source):
    """Of −Δ on the unit square with u = 0 around it: a strip's closed form, and its images."""
    (x, y), (a, b) = np.transpose(sensors), source

    def strip(gap):
        far = np.cosh(np.pi * gap)
        return np.log((far - np.cos(np.pi * (x + a))) / (far - np.cos(np.pi * (x - a))))

    return sum(strip(y - b + 2 * k) - strip(y + b + 2 * k) for k in range(-4, 5)) / (4 * np.pi)


SENSORS = np.column_stack([x.ravel() for x in np.meshgrid(*[(np.arange(6) + 0.5) / 6] * 2)])


@cache
def square(cells):
    return fxpod.Problem(box_mesh([[0, 0], [1, 1]], cells), T=math.inf)


@cache
def square_model(cells):
    return fxpod.build(square(cells), SENSORS)


def draw(count, seed, share=0.01):
    """Sources at least 0.15 apart, their readings, and σ as a share of the readings' rms."""
    random = np.random.default_rng([count, seed])
    while True:
        places = random.uniform(0.1, 0.9, (count, 2))
        if (np.linalg.norm(places[:, None] - places, axis=2) + np.eye(count) > 0.15).all():
            break
    strengths = random.uniform(0.5, 1.5, count)
    clean = sum(q * green(SENSORS, place) for q, place in zip(strengths, places, strict=True))
    sigma = share * np.sqrt(np.mean(clean**2)) if count else 1e-3
    return places, strengths, clean + sigma * random.standard_normal(len(SENSORS)), sigma


def misses(found, places):
    """For each true place: the nearest source's index, its distance, and that in std."""
    gaps = np.asarray(places)[:, None] - found.positions
    nearest = np.linalg.norm(gaps, axis=2).argmin(axis=1)
    gaps = gaps[np.arange(len(gaps)), nearest]
    scaled = (np.linalg.pinv(found.covariances[nearest]) @ gaps[..., None])[..., 0]
    return nearest, np.linalg.norm(gaps, axis=1), np.sqrt((gaps * scaled).sum(axis=1))
