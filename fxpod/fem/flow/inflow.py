"""Flow that enters through a boundary with no condition."""

import numpy as np
import ufl
from dolfinx import fem

from fxpod.arrays import Array, Indices, format_point
from fxpod.fem.facets import facet_measure
from fxpod.fem.space import Space
from fxpod.meshes.domain import exterior_facets
from fxpod.parallel.blocks import total

# A computed velocity grazes a wall at angles up to about this sine.
_GRAZING = 0.2
# And lets in up to about this share of what passes through the domain.
_LEAK = 0.1


def open_inflow(space: Space, velocity: Array, named: Indices) -> str | None:
    """A warning, given the cells' velocities and the facets that have a condition. Collective."""
    v = fem.Function(fem.functionspace(space.mesh, ("DG", 1, (space.gdim,))))
    v.x.array.reshape(-1, space.gdim)[v.function_space.dofmap.list[: len(velocity)]] = velocity
    inward = -ufl.dot(v, ufl.FacetNormal(space.mesh))
    steep = ufl.conditional(inward > _GRAZING * ufl.sqrt(ufl.dot(v, v)), inward, 0)
    ds = facet_measure(space, np.setdiff1d(exterior_facets(space.mesh), named))
    entering = space.vector(space.integral(steep * space.test, ds))
    passing = flow_times_volume(space, velocity) / np.linalg.norm(np.subtract(*space.bounds))
    if total(space.comm, entering.sum()) <= _LEAK * passing:
        return None
    strongest = [
        (entering[row], *space.points[: space.gdim, row]) for row in entering.argsort()[-1:]
    ]
    _, *place = max(each for found in space.comm.allgather(strongest) for each in found)
    return (
        f"the flow enters near {format_point(np.array(place))}, where the boundary has no "
        "condition, so nothing says what it carries in; give the inflow a value, such as 0"
    )


def flow_times_volume(space: Space, velocity: Array) -> float:
    """∫ |v|, given the cells' velocities. Collective."""
    cells = space.cells
    volumes = cells.volume_element(cells.all, cells.vertices.mean(axis=0)[None, None])[:, 0]
    volumes = volumes / (np.prod(np.arange(1, space.dim + 1)) if cells.is_simplex else 1)
    return float(total(space.comm, volumes @ np.linalg.norm(velocity.mean(axis=1), axis=1)))
