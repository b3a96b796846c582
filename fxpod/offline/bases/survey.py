"""How well the sensors see the domain, so that an inversion can warn without reading the mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fxpod.arrays import Array
from fxpod.fem.space import Space
from fxpod.meshes.domain import outer_facets
from fxpod.offline.bases.common import Basis, Job
from fxpod.parallel.blocks import total
from fxpod.reduced.model.build_errors import ModelErrors
from fxpod.reduced.static import blind

# The deepest point is sought among about this many nodes.
_SAMPLED = 2000


def surveyed(job: Job, found: Basis) -> ModelErrors:
    """For a basis of nodal fields. Collective."""
    system, reduction = job.system, found.reduction
    comm, space = system.comm, system.space
    general = len(found.modes) - len(reduction.names)
    fields = blind.probes(reduction.coupling[:, :general]) @ found.modes[:general]
    penalty, sought = job.settings.penalty.matrix(system), fields.any(axis=0)
    volumes = penalty(np.ones((1, space.owned)))[0]
    sizes = np.linalg.norm(penalty(fields), axis=0)
    # The corners of quadratic elements have no volume.
    counted = sought & (volumes > 1e-9 * comm.allreduce(volumes.max(initial=0), MPI.MAX))
    signals = sizes[counted] / volumes[counted]
    _, share = blind.faint(signals, volumes[counted], lambda part: total(comm, part))

    nodes = space.points[:, : space.owned].T[sought][:: 1 + space.size // _SAMPLED]
    sensors = job.schedule.positions
    padded = np.pad(sensors, ((0, 0), (0, 3 - sensors.shape[1])))
    places = np.vstack([padded, *comm.allgather(nodes)])
    depths, of_nodes = np.split(_depths(space, places), [len(sensors)])
    # A support that lies in the boundary has no depth to resolve, and nor has a closed surface.
    has_depth = 1e-6 * np.ptp(places) < of_nodes.max(initial=0) < np.inf
    return ModelErrors(blind_share=share, depths=depths / of_nodes.max() if has_depth else None)


def _depths(space: Space, places: Array) -> Array:
    """About how far each place is from the boundary; exactly 0 on it. Collective."""
    from scipy.spatial import cKDTree

    exterior, depths = outer_facets(space.domain), np.full(len(places), np.inf)
    facet_dim = space.dim - 1
    space.mesh.topology.create_connectivity(space.dim, facet_dim)
    if len(exterior):
        corners = space.mesh.geometry.x[mesh.entities_to_geometry(space.mesh, facet_dim, exterior)]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances, nearest = cKDTree(centres).query(places)
        depths = np.sqrt(np.maximum(distances**2 - radii[nearest] ** 2, 0))
    space.comm.Allreduce(MPI.IN_PLACE, depths, MPI.MIN)
    return depths
