"""Live tracking, a row at a time: `filtering` gives the estimate, and `monitoring` guards it."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask, as_array, is_number
from fxpod.errors import InputError, listing, printable
from fxpod.reduced.dynamics import changes, log
from fxpod.reduced.dynamics.augmented import AugmentedSpace
from fxpod.reduced.dynamics.errors import Functionals
from fxpod.reduced.dynamics.filtering import Filter
from fxpod.reduced.dynamics.monitoring import MEMORY, Monitor, Verdict
from fxpod.reduced.dynamics.prior import Prior, checked_weights
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.discretisation import gains_and_lags
from fxpod.reduced.statistics import model_error
from fxpod.reduced.statistics.budget import Budget, Cause
from fxpod.reduced.statistics.findings import Finding, Reading
from fxpod.reduced.statistics.noise import Noise, as_gaussian
from fxpod.reduced.statistics.observations import observations_of
from fxpod.reduced.statistics.sampling import Sampling

# Before the first row a source may move the readings by this many noise levels.
_DIFFUSE = 1e5
# A misfit within the first rows is the start's. Later, so many rows in a row must fit nothing.
_FIRST_ROWS, _LOST = 6, 3
# After this many usual gaps without a reading, the sources are unwatched.
_SILENCE = 6


class Settings(NamedTuple):
    """The arguments of `Model.follow`."""

    noise: Any = None
    lam: Any = None
    initial: Any = None
    bias: Any = None
    hold: Any = None

    def plain(self) -> dict[str, Any]:
        """As JSON can hold them."""
        noise = self.noise.plain() if isinstance(self.noise, Noise) else self.noise
        parts = self._replace(noise=noise, lam=getattr(self.lam, "weights", self.lam))._asdict()
        return json.loads(
            json.dumps(
                parts,
                default=lambda x: (
                    x.tolist()
                    if hasattr(x, "tolist")
                    else dict(x)
                    if isinstance(x, Mapping)
                    else [*x]
                ),
            )
        )


class Row(NamedTuple):
    """The answer at one row. Its quantities are each recovered source's strength, and the total.

    Attributes:
        found: The quantities, and then their errors from the mesh and from the time step.
        budget: Their variances from the other causes.
        rejected: Sensors. `changed` has indices of quantities.
    """

    t: float
    found: Array
    budget: Budget
    findings: tuple[Finding, ...] = ()
    rejected: tuple[int, ...] = ()
    changed: tuple[int, ...] = ()


class Follower:
    """One filter at the parameters' central values, and one for each of their draws.

    Attributes:
        names, totals: Of the recovered sources: the name, and ∫ of the shape.
        causes: Of the rows of `Row.found` after the first.
    """

    SAVED = ("t", "first_t", "watched_t", "usual_gap", "unexplained", "held_back")

    def __init__(self, data: ModelData, settings: Settings) -> None:
        self.data, self.settings, sensors = data, settings, data.layout.sensors
        log.equation_of(data)
        noise = settings.noise
        noise = data.posterior.noise if noise is None and data.posterior else noise
        sampling = Sampling(sensors, np.arange(len(sensors)), None)
        row = observations_of(data, sampling, np.zeros(len(sensors)), noise, settings.bias)
        self._noise, self._bias = row.noise, row.bias
        if (
            row.noise.sigma is None
            or isinstance(row.noise.relative, str)
            or isinstance(settings.lam, str | None)
        ):
            raise InputError(
                "follow cannot look ahead, so it needs numbers for noise and lam; take them from "
                "a history of an earlier log: follow(like=history)"
            )
        if not isinstance(settings.lam, Mapping) and not hasattr(settings.lam, "weights"):
            checked_weights(settings.lam, [], 1)
        log.checked_start(settings.initial)
        log.checked_hold(data, settings.hold, log.input_names(data))
        self._precisions = np.broadcast_to(row.noise.sigma, len(sensors)) ** -2.0
        self._level, self._is_gaussian = float(self._precisions.mean() ** -0.5), row.is_gaussian
        self.causes = list(model_error.discretisation_rows(data))
        self.filters: list[Filter] = []
        self.monitor = Monitor(sensors, self._precisions)
        self.t = self.first_t = self.watched_t = -math.inf
        self.usual_gap, self.unexplained, self.held_back = math.inf, 0, False

    def update(self, t: float, readings: Any, known: Any, limits: Any = None) -> Row:
        """A refused row changes nothing. `limits` are this row's own, beside those of the noise."""
        known, readings = known or {}, as_array(readings, "readings").reshape(-1)
        if (type(t) is not float and not is_number(t)) or not self.t < t < math.inf:
            raise InputError(f"t must be a number after {self.t:.12g}, not {printable(repr(t))}")
        if len(readings) != len(self._precisions):
            raise InputError(f"expected {len(self._precisions)} readings, not {len(readings)}")
        is_whole = math.isfinite(readings.dot(readings))
        if not is_whole and np.isinf(readings).any():
            raise InputError(f"the reading of sensor {np.isinf(readings).argmax()} is infinite")
        t = float(t)
        if self.filters:
            inputs = self._inputs(known)
            self._predict(t, inputs)
        else:
            log.checked_times([t], from_zero=self.settings.initial is None)
            (inputs,), _ = log.checked_inputs(self.data, known, 1)
            self.prepare(known)
            self.first_t = self.watched_t = t
            for each in self.filters:
                each.begin(t, readings, inputs, self.settings.initial)
        self.t, precisions, monitor = t, self._precisions, self.monitor

        stuck = monitor.stuck(
            readings
            if self._is_gaussian and limits is None
            else self._uncensored(readings, limits),
            precisions,
        )
        if not self._is_gaussian or limits is not None:
            readings, precisions = self._gaussian(readings, limits)
        if stuck is not None or not is_whole or precisions is not self._precisions:
            is_used = ~np.isnan(readings) & (True if stuck is None else ~stuck)
            readings, precisions = (
                np.where(is_used, readings, self.filters[0].expected),
                np.where(is_used, precisions, 0),
            )
            self.watched_t = t if is_used.any() else self.watched_t
        else:
            self.watched_t = t

        centre = self.filters[0]
        innovation = readings - centre.expected
        found = centre.correct(innovation, precisions)
        is_surprised = monitor.is_surprised(innovation, centre.residual(innovation), precisions)
        if (
            is_surprised
            or stuck is not None
            or self.unexplained
            or self.held_back
            or monitor.misfit
            or self._was_rejecting
        ):
            row = self._examined(readings, precisions, inputs, stuck, is_surprised)
        else:
            row = Row(t, found, self._budget(found[0], readings, precisions))
        if monitor.count % (MEMORY // 2) == 0:
            monitor.review(centre, precisions)
        return row

    def prepare(self, known: Any) -> None:
        """Make the filters, for these names of known inputs."""
        data, equation, posterior = self.data, log.equation_of(self.data), self.data.posterior
        columns, unknown = log.input_columns(data, known)
        held = log.checked_hold(data, self.settings.hold, known)
        self.names = log.recovered_names(data, unknown)
        weights = checked_weights(self.settings.lam, self.names, len(unknown))[0]
        shared, horizon = not data.reduction.names, float(equation.time_scales[1])
        assert weights is not None
        diffuse = weights[1] / horizon if shared else _DIFFUSE**-2
        weights[0] = np.where(np.isnan(weights[0]), diffuse, weights[0])
        prior = Prior(self._level, self._level**2 / weights, shared)
        self.columns = dict(zip(known, columns, strict=True))
        self._blank, self._was_rejecting = np.eye(len(log.input_names(data)))[-1], True

        errors = np.empty((2, 0, len(self._precisions)))
        if found := data.discretisation:
            errors = model_error.REACH * gains_and_lags(found, found.nearest(posterior))
        for shares in [data.shares, *(posterior.draws if posterior else ())]:
            space, slow = data.state_space(shares, held), log.discrepancy_of(data)
            augmented = AugmentedSpace(
                space, unknown, horizon, self._bias, prior.curved, shared, None, slow
            )
            probes = Functionals.of_sources(data, unknown).on_inputs(
                equation.gains(equation.values(shares))
            )
            if not self.filters:
                self.totals = probes[-1, unknown]
            own = errors[:, : 0 if self.filters else len(self.causes)]
            self.filters.append(Filter(augmented, prior, probes, own))

    def _inputs(self, known: Mapping[str, float]) -> Array:
        if not isinstance(known, Mapping) or known.keys() != self.columns.keys():
            wanted = listing(self.columns) or "nothing"
            raise InputError(f"known must hold what it held in the first row: {wanted}")
        inputs = self._blank.copy()
        for name, value in known.items():
            if not is_number(value) or not math.isfinite(value):
                raise InputError(f"known['{printable(name)}'] must be a finite number")
            inputs[self.columns[name]] = value
        return inputs

    def _predict(self, t: float, inputs: Array) -> None:
        gap, is_silent = t - self.t, t - self.watched_t > _SILENCE * self.usual_gap
        for each in self.filters:
            each.predict(gap, inputs)
            if is_silent:
                # Unwatched, a source may change by the whole signal in the time of the whole log.
                size = self.monitor.reach * math.sqrt(gap / (t - self.first_t) / 3)
                each.reopen(changes.jumps_now(each, np.full(len(each.augmented.sources), size)))
        self.usual_gap = min(gap, 2 * self.usual_gap)

    def _limits(self, limits: Any) -> Any:
        own = math.nan if self._noise.limit is None else self._noise.limit
        return np.broadcast_to(
            np.fmax(own, math.nan if limits is None else limits), len(self._precisions)
        )

    def _uncensored(self, readings: Array, limits: Any) -> Array:
        return np.where(readings <= self._limits(limits), np.nan, readings)

    def _gaussian(self, readings: Array, limits: Any) -> tuple[Array, Array]:
        """The row in Gaussian form, about a prediction that is itself uncertain."""
        centre, limits = self.filters[0], self._limits(limits)
        output, expected = centre.augmented.output, centre.expected
        spread = (output @ centre.ahead * output).sum(axis=1)
        variances = 1 / self._precisions + float(self._noise.relative) ** 2 * (expected**2 + spread)
        under, readings = readings <= limits, readings.copy()
        readings[under], stds = as_gaussian(
            limits[under], expected[under], np.sqrt(variances + spread)[under]
        )
        variances[under] = np.maximum(stds**2 - spread[under], variances[under])
        # A prediction far vaguer than the limit would be cut to a large negative value.
        vague = under & (limits > 0) & (spread > limits**2)
        readings[vague], variances[vague] = limits[vague] / 2, limits[vague] ** 2 / 4
        return readings, 1 / variances

    def _budget(self, values: Array, readings: Array, precisions: Array) -> Budget:
        """It takes the other filters through the row too."""
        budget, others = {Cause.NOISE: self.filters[0].variances}, self.filters[1:]
        if others:
            found = [each.correct(readings - each.expected, precisions)[0] for each in others]
            budget[Cause.PARAMETERS] = np.mean(np.square(found - values), axis=0)
        return budget

    def _examined(
        self,
        readings: Array,
        precisions: Array,
        inputs: Array,
        stuck: Mask | None,
        is_surprised: bool,
    ) -> Row:
        """The row again, after the monitor's verdict."""
        monitor, centre, present = self.monitor, self.filters[0], precisions > 0
        verdict, findings = Verdict(present), []
        if is_surprised:
            verdict = monitor.verdict(centre, readings - centre.expected, precisions)
        kept = np.zeros_like(present) if verdict.kept is None else verdict.kept
        faulty, earlier = present & ~kept, monitor.rejected
        self.unexplained = self.unexplained + 1 if verdict.kept is None else 0

        is_early = monitor.count <= _FIRST_ROWS and self.settings.initial != "unknown"
        is_start = is_early and (faulty.sum() > 1 or (faulty & earlier).any())
        if is_start or self.unexplained >= _LOST:
            findings.append(Finding("start does not fit" if is_start else "lost track"))
            verdict, kept, faulty, self.unexplained = Verdict(present), present, faulty & False, 0
            for each in self.filters:
                each.begin(self.t, np.where(present, readings, np.nan), inputs, "unknown")
        change, chosen, changed, late = verdict.change, verdict.chosen, [], None
        if change is not None and chosen is not None:
            for each in self.filters[: 1 if verdict.is_held_back else None]:
                root = changes.reopening(
                    each, each.gain_for(each.ahead, precisions)[0], change, chosen
                )
                if verdict.is_held_back:
                    late = ((root @ each.report[: root.shape[1]]) ** 2).sum(axis=0)
                else:
                    each.reopen(root)
                    is_single = np.array_equal(chosen, change.rivals)
                    changed = (
                        [change.best[1]]
                        if is_single
                        else np.flatnonzero(chosen.any(axis=0)).tolist()
                    )

        precisions = precisions * kept if faulty.any() else precisions
        innovation = (readings - centre.expected) * kept
        found = centre.correct(innovation, precisions)
        budget = self._budget(found[0], readings, precisions)
        if is_surprised:
            is_reopened = bool(changed or findings)
            monitor.settle(
                centre.residual(innovation),
                precisions,
                is_reopened,
                is_reopened or bool(faulty.any()),
            )
        if late is not None:
            budget[Cause.LATE_CHANGE] = late
        if monitor.misfit:
            findings.append(Finding("misfit of live rows", **monitor.misfit.facts))
            budget[Cause.DISCREPANCY] = (monitor.misfit.facts["share"] * found[0]) ** 2

        stuck = np.zeros_like(present) if stuck is None else stuck
        # A reading that was held back is a spike after all, if no jump has followed it.
        spikes = (faulty & (not verdict.is_held_back)) | (
            earlier & (self.held_back and not changed)
        )
        for kind, sensors in {"rejected": spikes & ~stuck, "stuck": stuck}.items():
            if sensors.any():
                findings.append(
                    Finding(kind, readings=[*map(Reading, np.flatnonzero(sensors).tolist())])
                )
        monitor.rejected, self.held_back = faulty | stuck, verdict.is_held_back
        self._was_rejecting = bool(monitor.rejected.any())
        rejected = tuple(np.flatnonzero(monitor.rejected).tolist())
        return Row(
            self.t, found, budget, tuple(findings), rejected, tuple(changed) * bool(self.names)
        )

    def snapshot(self) -> dict[str, Any]:
        """All that the rows so far have left behind, as arrays and numbers."""
        return {
            f"{k}.{name}": getattr(part, name)
            for k, part in enumerate(self._parts)
            for name in part.SAVED
        }

    def restore(self, known: list[str], arrays: Mapping[str, Array]) -> None:
        self.prepare(dict.fromkeys(known))
        for k, part in enumerate(self._parts):
            found = {name: arrays[f"{k}.{name}"] for name in part.SAVED}
            saved = {name: array if array.ndim else array.item() for name, array in found.items()}
            part.restore(saved) if isinstance(part, Filter) else vars(part).update(saved)

    @property
    def _parts(self) -> list[Any]:
        return [self, self.monitor, *self.filters]
