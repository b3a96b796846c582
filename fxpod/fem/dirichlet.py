"""DOLFINx's ways of fixing nodes, in terms of facets, which elements of any degree share."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from fxpod.arrays import Indices, Mask
from fxpod.errors import InputError
from fxpod.fem import fields
from fxpod.fem.facets import Facets, facet_nodes, marker_of
from fxpod.fem.space import Space
from fxpod.meshes.domain import exterior_facets
from fxpod.parallel.failure import together
from fxpod.study.conditions import Condition, Dirichlet
from fxpod.study.expressions import Expression


def from_dolfinx(space: Space, condition: fem.DirichletBC, name: str) -> Dirichlet:
    """The condition that fixes the same nodes to the same values. Collective."""
    theirs, dofs = condition.function_space, space.functions.dofmap.list
    theirs, ours = (getattr(each, "_cpp_object", each) for each in (theirs, space.functions))
    is_whole = theirs.mesh is ours.mesh and not theirs.component() and theirs.dofmap.bs == 1
    if not is_whole or theirs.dofmap.map().shape[1] != dofs.shape[1]:
        raise InputError(
            f"{name} is a DirichletBC on another space; give that space as the problem's domain"
        )
    count = theirs.dofmap.index_map.size_local + theirs.dofmap.index_map.num_ghosts
    given, local = np.zeros((2, count)), np.zeros((2, space.points.shape[1]))
    given[0, condition.dof_indices()[0]] = 1
    condition.set(given[1])
    local[:, dofs] = given[:, theirs.dofmap.map()]
    # Only some of a node's ranks may know that it is fixed, and a ghost's value may be stale.
    votes, sums = map(space.summed, local)
    values = np.where(local[0, : space.owned], local[1, : space.owned], sums / votes.clip(min=1))
    facets = _covering(space, space.function(votes, name).x.array > 0)
    if space.comm.allreduce(bool(((votes > 0) != _on(space, facets)[: space.owned]).any())):
        raise InputError(
            f"{name} is a DirichletBC with nodes that fill no facet; a value needs whole facets"
        )
    return Dirichlet(Facets(facets), space.function(values, name))


def unfixed_marks(space: Space, conditions: list[Condition]) -> Iterator[str]:
    """A warning for each Dirichlet marker that holds inside the domain too. Collective.

    An expression such as x < 0.5 is the usual way to name a part of the boundary, so it gets one
    only where it marks lines or points and no whole cell.
    """
    for number, entry in enumerate(conditions, 1):
        marker = marker_of(space, entry.where) if isinstance(entry, Dirichlet) else None
        if marker is None:
            continue
        with together(space.comm, "evaluating where"):
            marked = fields.call(marker, space.points.copy(), "where") != 0
        inner = marked & ~_on(space, exterior_facets(space.mesh))
        count = space.comm.allreduce(int(inner[: space.owned].sum()))
        fills_cells = space.comm.allreduce(bool(marked[space.dofs].all(axis=1).any()))
        if count and not (fills_cells and isinstance(marker, Expression)):
            yield (
                f"boundary {number}: where also marks {count} nodes inside the domain, which are "
                "not fixed. To fix them, name a tagged inner surface or give a DirichletBC"
            )


def _on(space: Space, facets: Indices) -> Mask:
    """Which of the owned and ghost nodes lie on any rank's facets."""
    found = np.zeros(space.points.shape[1], dtype=bool)
    found[facet_nodes(space, facets)] = True
    return found


def _covering(space: Space, fixed: Mask) -> Indices:
    """The owned facets whose nodes are all fixed, but for inner ones that only cut a corner."""
    topology, dim, exterior = space.mesh.topology, space.dim, exterior_facets(space.mesh)
    topology.create_connectivity(dim, dim - 1)
    sides = np.array(space.element.entity_closure_dofs[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides))
    nodes = space.functions.dofmap.list[:, sides]
    is_fixed = fixed[nodes].all(axis=2) & (facets < topology.index_map(dim - 1).size_local)
    facets, nodes = facets[is_fixed], nodes[is_fixed]
    outer = np.intersect1d(facets, exterior)
    return np.union1d(outer, facets[~_on(space, outer)[nodes].all(axis=1)]).astype(np.int32)
