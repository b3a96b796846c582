"""The shapes of the study file, for use as sources in Python."""

from fxpod.study.shapes import box, disc, image, letter, point, region

__all__ = ["box", "disc", "image", "letter", "point", "region"]
