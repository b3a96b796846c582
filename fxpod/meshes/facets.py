"""Boundaries that a second file holds."""

from dataclasses import replace

import numpy as np

from fxpod.arrays import format_point
from fxpod.errors import InputError
from fxpod.meshes.raw import Block, RawMesh, blocks_by_tag, in_space

# Two files' nodes are the same within this part of the largest coordinate: single precision.
SAME = 2e-7


def with_facets(mesh: RawMesh, second: RawMesh) -> RawMesh:
    """The mesh with the second file's boundaries in place of its own."""
    from scipy.spatial import cKDTree

    dim = mesh.dim - 1
    sides = [block for block in second.blocks if block.dim == dim and block.tags]
    sides = sides or _from_only_array(second, dim)
    if not sides:
        raise InputError(f"it holds no tags on cells of dimension {dim}, as the mesh's facets are")
    bodies = [block for block in mesh.blocks if block.dim > dim]
    # DOLFINx can write tags without the points, which are then the mesh's.
    if len(second.points):
        ours, theirs = in_space(mesh.points), in_space(second.points)
        used = np.unique(np.concatenate([block.corners.ravel() for block in bodies]))
        tree, is_same = cKDTree(ours[used]), np.array_equal(ours, theirs)
        for k, side in enumerate(sides):
            if is_same and np.isin(side.corners, used).all():  # which keeps a slit's sides apart
                continue
            distances, nearest = tree.query(theirs[side.corners])
            if distances.max() > SAME * abs(tree.data).max():
                stray = format_point(second.points[side.corners.flat[distances.argmax()]])
                raise InputError(f"it belongs to another mesh: this one has no node at {stray}")
            sides[k] = replace(side, nodes=used[nearest])
    names = {key: name for key, name in mesh.names.items() if key[0] != dim}
    names |= {key: name for key, name in second.names.items() if key[0] == dim}
    return replace(mesh, blocks=bodies + sides, names=names)


def _from_only_array(second: RawMesh, dim: int) -> list[Block]:
    """Tags that were saved as real numbers."""
    arrays = [data for read in second.fields.values() if not (data := read()).nodal]
    if len(arrays) != 1 or np.any(arrays[0].values % 1):
        return []
    blocks = arrays[0].blocks
    parts = np.split(arrays[0].values.ravel(), np.cumsum([len(b.nodes) for b in blocks])[:-1])
    pairs = [(b, tags) for b, tags in zip(blocks, parts, strict=True) if b.dim == dim]
    return [side for b, tags in pairs for side in blocks_by_tag(b.shape, b.nodes, tags)]
