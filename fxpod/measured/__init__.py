"""Fields from files: scattered points, rasters, and the data on a mesh."""

from fxpod.measured.read import read_field

__all__ = ["read_field"]
