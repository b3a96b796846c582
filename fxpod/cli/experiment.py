"""A study brought to life: its problem, its sensors and its sources. Collective throughout."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fxpod.arrays import Array, count, finite_array
from fxpod.errors import InputError
from fxpod.fem.sensors import OutsideError, are_inside
from fxpod.forward.problem import Problem, forward_of
from fxpod.forward.sources import Source, load_and_values
from fxpod.meshes import box_mesh, read_mesh
from fxpod.model import Model
from fxpod.offline.build import build
from fxpod.offline.progress import report
from fxpod.offline.training import require_effect
from fxpod.parallel.failure import on_root, together
from fxpod.study.conditions import Condition, Dirichlet, Neumann, Robin
from fxpod.study.file import Study, read_study, within
from fxpod.study.sources import study_sources
from fxpod.tables import Table, TableOptions, read_table

MOST_READINGS = 10_000_000


def once(work: Callable[[], Any]) -> Any:
    """Do file work on rank 0, and share the outcome."""
    return on_root(MPI.COMM_WORLD, "the command failed", work)


def open_study(path: Path) -> Study:
    with together(MPI.COMM_WORLD, "reading the study"):
        study = read_study(path)
    return study


class Experiment:
    def __init__(self, study: Study, columns: TableOptions | None = None) -> None:
        self.study = study
        report(MPI.COMM_WORLD, "reading the mesh")
        with within(study.path), within("[mesh]"):
            if "file" in study.mesh:
                domain = read_mesh(study.mesh["file"], size=study.mesh.get("size"))
            else:
                domain = box_mesh(study.mesh["box"], study.mesh["cells"])
        report(MPI.COMM_WORLD, "assembling")
        boundary = None if study.boundary is None else list(map(_condition, study.boundary))
        with within(study.path):
            self.problem = Problem(domain, boundary=boundary, **study.equation)
        self._forward = forward_of(self.problem)
        self._space = self._forward.system.space
        bounds = self._space.bounds
        with together(MPI.COMM_WORLD, "reading the sources"):
            self.sources = study_sources(study, *bounds)

        self._table: Table | None = None
        self.times: Array | None = None
        self.ids: list[str] | None = None
        if "file" in study.sensors:
            self._read_sensors(columns or study.columns)
        with within(study.path), within("[sensors]"):
            if "grid" in study.sensors:
                self.sensors = self._grid(study.sensors["grid"])
            if "times" in study.sensors:
                self._repeat(study.sensors["times"])

    @property
    def final_time(self) -> float:
        return self._forward.final_time or (math.inf if self.times is None else self.times.max())

    def build(self, output: Path) -> Model:
        settings = {"times": self.times, "ids": self.ids, "output": output, **self.study.model}
        with self._explained():
            return build(self.problem, self.sensors, self.sources or None, **settings)

    def observe(self, source: Any, name: str, parameters: Any = None) -> Array:
        system = self._forward.system
        require_effect(system, *load_and_values(system, Source.of(source, name).field, name), name)
        with self._explained():
            return self.problem.observe(source, self.sensors, self.times, parameters=parameters)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Name the study in an error, or the table's line if a sensor is at fault."""
        try:
            yield
        except InputError as error:
            if isinstance(error, OutsideError) and self._table is not None:
                line = self._table.where(error.row % len(self._table.lines))
                raise InputError(f"{line}: the sensor {error.reason}") from None
            with within(self.study.path):
                raise

    def _read_sensors(self, columns: TableOptions) -> None:
        path, dim = self.study.sensors["file"], self._space.gdim
        self._table = table = once(lambda: read_table(path, dim, columns, need_values=False))
        if table.positions is None:
            raise InputError(f"{path}: the sensors' file needs their coordinates")
        self.sensors, self.times, self.ids = table.positions, table.times, table.ids
        if self._forward.system.steady and self.times is not None and not np.ptp(self.times):
            self.times = None

    def _grid(self, counts: Any) -> Array:
        """The centres of a grid over the bounding box that lie in the domain."""
        dim = self._space.gdim
        counts = counts if isinstance(counts, list) else [counts] * dim
        if len(counts) != dim:
            raise InputError(f"grid needs {dim} counts for a mesh in {dim}D")
        count(math.prod(count(n, "grid") for n in counts), "the grid's size", MOST_READINGS)
        spans = zip(*self._space.bounds, counts, strict=True)
        axes = [low + (np.arange(n) + 0.5) / n * (high - low) for low, high, n in spans]
        points = np.column_stack([x.ravel() for x in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
        points = points[are_inside(self._space, points)]
        if not len(points):
            raise InputError("no point of the grid lies in the domain")
        return points

    def _repeat(self, given: Any) -> None:
        """Read every sensor at each of these times."""
        times = finite_array(given, "times").ravel()
        if self.times is not None:
            raise InputError("the file has a t column, so leave out times")
        count(len(times) * len(self.sensors), "the number of readings", MOST_READINGS)
        self.times = np.repeat(times, len(self.sensors))
        self.sensors = np.tile(self.sensors, (len(times), 1))
        self.ids = self.ids and self.ids * len(times)


def _condition(entry: dict[str, Any]) -> Condition:
    if "transfer" in entry:
        return Robin(**entry)
    return Neumann(**entry) if "flux" in entry else Dirichlet(**entry)
