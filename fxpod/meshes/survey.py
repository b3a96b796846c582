"""What a domain holds, for a user to check before building."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array, Indices
from fxpod.meshes import compat
from fxpod.meshes.distribute import facets_among
from fxpod.meshes.domain import Domain, boundary_facets, exterior_facets, group_tags, region_cells
from fxpod.parallel.rows import gather
from fxpod.simplices import volumes

REST = "(no group)"


class Group(NamedTuple):
    """A group's owned cells or facets, as rows of `mesh.geometry.x`."""

    name: str | None
    tag: int | None
    corners: Indices

    @property
    def label(self) -> str:
        return self.name or str(self.tag)


class Survey:
    """The regions and boundaries of a mesh of simplices. Everything here is collective.

    Cells, and outer facets, that are in no group make a last one. Curved cells count as straight.
    """

    def __init__(self, domain: Domain) -> None:
        mesh = domain.mesh
        self._comm, self._x = mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim]
        self._dim = dim = mesh.topology.dim
        facets = facets_among(mesh, np.ones(len(self._x), dtype=bool))[1]
        facets = facets[: mesh.topology.index_map(dim - 1).size_local]
        cells = compat.geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local, : dim + 1]
        self._whole = Group(None, None, cells)
        self._nodes = mesh.geometry.index_map().size_global
        of_cells, of_facets = group_tags(domain)
        regions = {tag: region_cells(domain, tag) for tag in of_cells}
        boundaries = {tag: boundary_facets(domain, tag) for tag in of_facets}
        outer = exterior_facets(mesh)
        self.regions = self._groups(cells, regions, domain.regions, np.arange(len(cells)))
        self.boundaries = self._groups(facets, boundaries, domain.boundaries, outer)

    def facts(self) -> dict[str, Any]:
        whole = self._measured(self._whole)
        return {
            "dimension": self._x.shape[1],
            "surface": self._dim < self._x.shape[1],
            "nodes": self._nodes,
            "cells": whole["count"],
            **{key: whole[key] for key in ("size", "from", "to")},
            "regions": [self._measured(group) for group in self.regions],
            "boundaries": [self._measured(group) for group in self.boundaries],
        }

    def shapes(self, groups: list[Group]) -> dict[str, Array]:
        """On rank 0, each group's simplices as the coordinates of their corners."""
        return {group.label: gather(self._comm, self._x[group.corners]) for group in groups}

    def _groups(
        self, corners: Indices, members: dict[int, Indices], names: dict[str, int], every: Indices
    ) -> list[Group]:
        named = {tag: name for name, tag in names.items()}
        groups = [Group(named.get(t), t, corners[m[m < len(corners)]]) for t, m in members.items()]
        rest = np.setdiff1d(every, np.concatenate([every[:0], *members.values()]))
        return groups + [Group(REST, None, corners[rest])] * (self._comm.allreduce(len(rest)) > 0)

    def _measured(self, group: Group) -> dict[str, Any]:
        x = self._x[group.corners]
        is_point = x.shape[1] == 1
        size = self._comm.allreduce(float(len(x) if is_point else volumes(x).sum()))
        box = np.array([-x.min((0, 1), initial=np.inf), x.max((0, 1), initial=-np.inf)])
        self._comm.Allreduce(MPI.IN_PLACE, box, MPI.MAX)
        facts = {"name": group.name, "tag": group.tag, "count": self._comm.allreduce(len(x))}
        return facts | {"size": size, "from": (0 - box[0]).tolist(), "to": box[1].tolist()}
