"""Sources that vary in time, as users hold them."""

import os
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fxpod.arrays import Array
from fxpod.errors import InputError, listing
from fxpod.reduced.calibration.tracking import uncertain_track
from fxpod.reduced.dynamics import fields, log, tracking
from fxpod.reduced.dynamics.following import Follower
from fxpod.reduced.model import stepping
from fxpod.reduced.model.data import ModelData, read_only
from fxpod.reports import history_exports, history_summary
from fxpod.reports.html import answers, page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class History:
    """Recovered histories, and how far to trust them. `print(history)` gives a short report."""

    def __init__(self, track: tracking.Track) -> None:
        self._track = track

    @property
    def times(self) -> Array:
        return read_only(self._track.log.times)

    @property
    def strengths(self) -> dict[str, dict[str, Array]]:
        """Each recovered source's "value", "std" and "total" at `times`; empty for a field."""
        return history_summary.strengths(self._track)

    @property
    def total(self) -> Array:
        """∫f at `times`, known sources included."""
        return read_only(self._track.values[:, -1])

    @property
    def total_std(self) -> Array:
        return np.sqrt(self._track.variances[:, -1])

    @property
    def predicted(self) -> Array:
        """The (times, sensors) readings that this history gives, missing ones included."""
        return read_only(self._track.fit.predicted)

    @property
    def lam(self) -> float:
        """The smoothing, as one number. Passed on as it is, it keeps each source's own weights."""
        return self._track.lam

    @property
    def noise(self) -> float:
        """σ as given, or else as estimated."""
        return self._track.prior.noise

    @property
    def misfit(self) -> float:
        """The root mean square of the residuals."""
        return self._track.misfit

    @property
    def adequate(self) -> bool | None:
        """Whether the model explains the readings; None if unchecked, or too few to tell."""
        return self._track.verdict.adequate

    @property
    def warnings(self) -> list[str]:
        return list(self._track.warnings)

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """Each uncertain parameter's "value" and "std"; empty for a model with none."""
        return {name: dict(entry) for name, entry in self._track.parameters.items()}

    @property
    def points(self) -> Array:
        """The (N, d) nodes."""
        return self._track.data.layout.nodal.points

    def source(self, t: float) -> Array:
        """f at `points`, at any time of the log's span."""
        return fields.source(self._track, t)

    def state(self, t: float) -> Array:
        """u at `points`, at any time of the log's span."""
        return fields.state(self._track, t)

    def at(self, points: ArrayLike) -> Array:
        """u at any points of the domain, as (times, points): virtual sensors."""
        return fields.at(self._track, points)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json, with the peak of u."""
        return history_summary.facts(self._track, self._peak)

    def plot(self, path: str | os.PathLike[str] | None = None, *, truth: Any = None) -> "Figure":
        """Draw the histories, the readings, the residuals, and u at its peak.

        Args:
            path: A picture file to write. Without it, the figure joins pyplot's if you have
                imported pyplot, so that `plt.show()` shows it.
            truth: Maps sources' names, or "total", to values at `times`, to draw beside them.
        """
        from fxpod.reports import history_pictures

        target = None if path is None else Path(path)
        return history_pictures.draw(self._track, self._peak, target, truth)

    def save(self, folder: str | os.PathLike[str], only: Collection[str] | None = None) -> None:
        """Write history.csv, history.png, residuals.csv, summary.json, report.html and fields.pvd.

        ParaView plays f and u from the last. `only` names some of these files.
        """
        history_exports.save(self._track, lambda: self._peak, Path(folder), only)

    @cached_property
    def _peak(self) -> fields.Peak:
        return fields.peak(self._track)

    def _repr_html_(self) -> str:
        return page.notebook(answers.of_history(self._track, self._peak, self.summary()))

    def __str__(self) -> str:
        return history_summary.text(self.summary())

    def __repr__(self) -> str:
        return (
            f"<fxpod.History: {len(self.times)} times, λ {self.lam:.3g}, misfit {self.misfit:.3g}>"
        )


def track(
    data: ModelData,
    readings: ArrayLike,
    times: ArrayLike,
    *,
    known: Any = None,
    lam: Any = "auto",
    noise: ArrayLike | None = None,
    bounds: Any = None,
    sharp: bool = False,
    initial: str | None = None,
    step: float | None = None,
    bias: ArrayLike | None = None,
    check: bool = True,
) -> History:
    """`Model.track`."""
    checked = log.checked_log(
        data, readings, times, known, initial=initial, bias=bias, noise=noise, step=step
    )
    options = tracking.Options(lam, bounds, bool(sharp), check)
    return History(uncertain_track(data, checked, options))


def simulate(data: ModelData, times: ArrayLike, known: Any) -> Array:
    """`Model.simulate`."""
    equation, times = log.equation_of(data), log.checked_times(times)
    inputs, unknown = log.checked_inputs(data, known, len(times))
    if names := tracking.recovered_names(data, unknown):
        raise InputError(f"simulate needs every source in known, which lacks {listing(names)}")
    return stepping.simulate(equation.at(_central_values(data), data.dt), times, inputs)


def follow(
    data: ModelData, *, noise: ArrayLike, lam: Any, initial: Any = None, bias: Any = None
) -> Follower:
    """`Model.follow`."""
    return Follower(data, noise, lam, initial, bias)


def _central_values(data: ModelData) -> Array:
    return log.equation_of(data).values(data.posterior.shares if data.posterior else np.empty(0))
