"""What a live filter does about the monitor's verdict: reject, reopen, or begin again."""

from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.reduced.dynamics import changes
from fxpod.reduced.dynamics.filtering import Filter
from fxpod.reduced.dynamics.monitoring import Monitor, Verdict
from fxpod.reduced.statistics.budget import Budget, Cause
from fxpod.reduced.statistics.findings import Finding, Reading

# A misfit within the first rows is the start's. Later, so many rows in a row must fit nothing.
_FIRST_ROWS, _LOST = 6, 3


class Outcome(NamedTuple):
    """Of one row.

    Attributes:
        found: As from `Filter.correct`, with the readings whose `precisions` are not 0.
        budget: Further variances of the probes.
        changed: Indices among the unknown sources.
    """

    found: Array
    precisions: Array
    budget: Budget
    findings: tuple[Finding, ...] = ()
    rejected: tuple[int, ...] = ()
    changed: tuple[int, ...] = ()


class Guard:
    """Takes the first of the `filters` through each row, and reopens or restarts all of them."""

    SAVED = ("unexplained", "held_back", "is_alert")

    def __init__(self, filters: list[Filter], monitor: Monitor, has_start: bool) -> None:
        self._filters, self._monitor, self._has_start = filters, monitor, has_start
        self.unexplained, self.held_back, self.is_alert = 0, False, False

    def correct(
        self, readings: Array, precisions: Array, inputs: Array, stuck: Mask | None
    ) -> Outcome:
        centre, monitor = self._filters[0], self._monitor
        innovation = readings - centre.expected
        found = centre.correct(innovation, precisions)
        is_surprised = monitor.is_surprised(innovation, centre.residual(innovation), precisions)
        if not (is_surprised or self.is_alert or monitor.misfit) and stuck is None:
            return Outcome(found, precisions, {})

        present = precisions > 0
        verdict = (
            monitor.verdict(centre, innovation, precisions) if is_surprised else Verdict(present)
        )
        restart = self._restart(verdict, present)
        if restart:
            verdict = Verdict(present)
            for each in self._filters:
                each.begin(0.0, np.where(present, readings, np.nan), inputs, "unknown")
        faulty = present if verdict.kept is None else present & ~verdict.kept
        changed, budget = self._reopened(verdict, precisions)

        precisions = precisions * ~faulty if faulty.any() else precisions
        innovation = (readings - centre.expected) * ~faulty
        found = centre.correct(innovation, precisions)
        if is_surprised:
            is_reopened = bool(changed or restart)
            monitor.settle(centre.residual(innovation), precisions, is_reopened, bool(faulty.any()))
        findings = restart + self._faults(verdict, faulty, stuck, bool(changed))
        if monitor.misfit:
            findings.append(Finding("misfit of live rows", **monitor.misfit.facts))
            budget[Cause.DISCREPANCY] = (monitor.misfit.facts["share"] * found[0]) ** 2
        rejected = tuple(np.flatnonzero(monitor.rejected).tolist())
        self.is_alert = bool(rejected)
        return Outcome(found, precisions, budget, tuple(findings), rejected, changed)

    def _restart(self, verdict: Verdict, present: Mask) -> list[Finding]:
        """The finding, if the state itself must be wrong."""
        faulty = present if verdict.kept is None else present & ~verdict.kept
        self.unexplained = self.unexplained + 1 if verdict.kept is None else 0
        is_early = self._has_start and self._monitor.count <= _FIRST_ROWS
        is_start = is_early and (faulty.sum() > 1 or (faulty & self._monitor.rejected).any())
        if not is_start and self.unexplained < _LOST:
            return []
        self.unexplained = 0
        return [Finding("start does not fit" if is_start else "lost track")]

    def _reopened(self, verdict: Verdict, precisions: Array) -> tuple[tuple[int, ...], Budget]:
        """The sources that have changed. A jump that is only held back widens this row's bars."""
        change, chosen = verdict.change, verdict.chosen
        if change is None or chosen is None:
            return (), {}
        for each in self._filters:
            root = changes.reopening(each, each.gain_for(each.ahead, precisions)[0], change, chosen)
            if verdict.is_held_back:
                return (), {
                    Cause.LATE_CHANGE: ((root @ each.report[: root.shape[1]]) ** 2).sum(axis=0)
                }
            each.reopen(root)
        if np.array_equal(chosen, change.rivals):
            return (change.best[1],), {}
        return tuple(np.flatnonzero(chosen.any(axis=0)).tolist()), {}

    def _faults(
        self, verdict: Verdict, faulty: Mask, stuck: Mask | None, has_changed: bool
    ) -> list[Finding]:
        """The findings on this row's sensors, which the monitor then remembers as rejected."""
        stuck = np.zeros_like(faulty) if stuck is None else stuck
        spikes = np.zeros_like(faulty) if verdict.is_held_back else faulty
        if self.held_back and not has_changed:  # no jump has followed, so it was a spike after all
            spikes = spikes | self._monitor.rejected
        self._monitor.rejected, self.held_back = faulty | stuck, verdict.is_held_back
        kinds = {"rejected": np.flatnonzero(spikes & ~stuck), "stuck": np.flatnonzero(stuck)}
        return [
            Finding(kind, readings=[*map(Reading, sensors.tolist())])
            for kind, sensors in kinds.items()
            if len(sensors)
        ]
