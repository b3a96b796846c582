"""The shapes of the study file, for use as sources in Python."""

from fxpod.study.shapes import (
    boundary_flux,
    boundary_value,
    box,
    disc,
    image,
    letter,
    point,
    region,
    segment,
)

__all__ = [
    "boundary_flux",
    "boundary_value",
    "box",
    "disc",
    "image",
    "letter",
    "point",
    "region",
    "segment",
]
