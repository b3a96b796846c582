"""Meshes from files and from boxes."""

from fxpod.fem.meshes.box import box_mesh
from fxpod.fem.meshes.read import read_mesh

__all__ = ["box_mesh", "read_mesh"]
