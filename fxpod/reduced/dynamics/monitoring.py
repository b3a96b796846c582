"""Each live row against its prediction: a faulty reading, a source's jump, or a model gone wrong.

A row costs only a cheap screen: χ² = νᵀ S⁻¹ ν of its innovation, and of running means of them. If
that is large, the explanations are compared. A fault of one sensor has the χ² of its innovation
given the others; `changes` has that of a jump.
"""

import math
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array, Mask
from fxpod.reduced.dynamics import changes
from fxpod.reduced.dynamics.filtering import WIDEST, Filter
from fxpod.reduced.dynamics.smoothing import BROAD
from fxpod.reduced.statistics.chance import chi_square_limit
from fxpod.reduced.statistics.diagnostics import Residuals, diagnose
from fxpod.reduced.statistics.findings import Finding
from fxpod.reduced.statistics.model_error import MESH_TOLERANCE
from fxpod.reduced.statistics.outliers import GROSS
from fxpod.reduced.statistics.sampling import Sampling

# The rows that are remembered. The model is judged each time that all of them are new.
MEMORY = 48
# How much of each running mean is kept from one row to the next.
_FORGETTING = np.array([0, 0.75, 0.95])
# The screen's limits lie this far beyond the false-alarm level, as an alarm costs many rows.
_RARER = 1.2
# A stated smoothing often lags behind its sources, so χ² must be this much larger to overrule it.
_STATED = 10.0
# A sensor is stuck once its repeats are this unlikely: less than once in years of rows.
_NEVER = 1e-9
# Endless rows would fail any test at last, so a misfit must also reach this share of the noise.
_NOTABLE = 0.7
# No change of a source is ruled out that would move the readings by this many noise levels.
_ALWAYS_PLAUSIBLE = 100


class Verdict(NamedTuple):
    """What to make of a row.

    Attributes:
        kept: The readings to use; None if no explanation fits.
        change, chosen: The jumps to allow for, if any.
        is_held_back: Whether they are one explanation of a reading that is left out for now.
    """

    kept: Mask | None
    change: changes.Change | None = None
    chosen: Mask | None = None
    is_held_back: bool = False


class Monitor:
    """What the last rows have shown.

    Attributes:
        reach: The largest change of a reading so far.
        rejected: The sensors that the last row left out.
        residuals, scores: Of each remembered row: what the filter left, and S⁻¹ ν.
        misfit: The finding while the model does not fit.
    """

    SAVED = (
        *("readings", "residuals", "scores", "means", "limits", "count", "fresh", "reach"),
        *("rejected", "repeats", "chances"),
    )

    def __init__(self, positions: Array, precisions: Array, is_stated: bool) -> None:
        """`is_stated` says that the prior is a user's number, and not fitted to any log."""
        self._lenience = _STATED if is_stated else 1.0
        sensors, self._precisions = len(positions), precisions
        self._noise = noise = float(precisions.mean() ** -0.5)
        self._sampling = Sampling.of_log(positions, np.arange(float(MEMORY)))
        self.readings, self.scores = np.full((MEMORY, sensors), np.nan), np.zeros((MEMORY, sensors))
        self.residuals, self._ones = np.zeros((MEMORY, sensors)), np.ones(sensors)
        self.means = np.zeros((2, len(_FORGETTING), sensors))
        self._kept = np.broadcast_to(_FORGETTING[:, None], self.means.shape).copy()
        self.limits = self._usual_limits = (
            self._lenience * _RARER * chi_square_limit(sensors) / (1 - _FORGETTING**2)
        )
        self.count = self.fresh = 0
        self.reach, self.rejected = _ALWAYS_PLAUSIBLE * noise, np.zeros(sensors, bool)
        self.repeats, self.chances = np.zeros(sensors, int), np.ones(sensors)
        self.misfit: Finding | None = None
        self._is_repeating = True

    def stuck(self, readings: Array, precisions: Array) -> Mask | None:
        """Remember a row, and give the sensors that repeat themselves as noisy ones cannot."""
        self.count += 1
        row = self.count % MEMORY
        same, self.readings[row] = readings == self.readings[row - 1], readings
        if not (self._is_repeating or np.count_nonzero(same)):
            return None
        self.repeats, self._is_repeating = (self.repeats + 1) * same, bool(same.any())
        for sensor in np.flatnonzero(self.repeats == 2):
            steps = np.abs(np.diff(np.roll(self.readings[:, sensor], -1 - row)[:-2]))
            steps = steps[steps >= 0] * math.sqrt(precisions[sensor])
            # Its resolution, against its noise, tells how often a sound sensor repeats.
            is_noisy = len(steps) > 4 and np.median(steps) > 0.1
            self.chances[sensor] = (
                max(steps[steps > 0].min() / 3, np.mean(steps == 0)) if is_noisy else 1
            )
        stuck = (self.repeats >= 2) & (self.chances.clip(max=1) ** self.repeats < _NEVER)
        stuck |= same & self.rejected
        return stuck if stuck.any() else None

    def is_surprised(self, innovation: Array, residual: Array, precisions: Array) -> bool:
        """The screen. `residual` is what the filter left of the innovation."""
        means, row = self.means, self.count % MEMORY
        scores, self.residuals[row] = np.multiply(precisions, residual, self.scores[row]), residual
        self.fresh += 1
        means *= self._kept
        means[0] += innovation
        means[1] += scores
        products = means[0] * means[1]
        # On one row, argmax and dot cost a fraction of max and sum.
        if products.item(products[0].argmax()) > self._lenience * GROSS**2:
            return True
        now, lately, long = products.dot(self._ones).tolist()
        limits = self.limits
        return now > limits[0] or lately > limits[1] or long > limits[2]

    def verdict(self, kalman: Filter, innovation: Array, precisions: Array) -> Verdict:
        """Leave out the worst readings, one by one, until the rest fit; perhaps with a jump."""
        signal = math.sqrt(np.mean((kalman.expected - kalman.at_rest) ** 2))
        kept, held_back = precisions > 0, Verdict(None)
        # The earlier rows' scores come from every sensor that was in use then.
        usual = np.where(kept, precisions, self._precisions * self.scores.any(axis=0))
        usual_gain = kalman.gain_for(kalman.ahead, usual)[0]
        for _ in range(1 + max(int(kept.sum()) // 2, 1)):
            gain, scores, faults, alone = self._tested(
                kalman, kalman.ahead, innovation, precisions * kept, signal
            )
            worst, is_gross = int(faults.argmax()), faults.max() > GROSS**2
            change = self._change(kalman, usual_gain, usual, scores, signal)
            if change is None and not is_gross:
                return held_back._replace(
                    kept=kept
                    if kept.any() or held_back.is_held_back or not precisions.any()
                    else None
                )
            for chosen in () if change is None else (change.rivals, self._each_best(change)):
                assert change is not None
                root = changes.reopening(kalman, gain, change, chosen)
                P = kalman.ahead + root.T @ root
                if (
                    self._tested(kalman, P, innovation, precisions * kept, signal)[2].max()
                    > GROSS**2
                ):
                    continue
                # A spike and a jump that only one sensor has felt look alike, until the next row.
                is_lone = is_gross and alone[worst] > 0.9 * change.statistics.max()
                if change.statistics.max() < self._lenience * GROSS**2:
                    return Verdict(kept)
                if not is_lone or self.rejected[worst]:
                    return Verdict(kept, change, chosen)
                if abs(change.sizes[change.best]) < BROAD * self.reach:
                    held_back = Verdict(None, change, chosen, is_held_back=True)
                break
            kept = kept & (np.arange(len(kept)) != worst)
        return Verdict(None)

    def settle(
        self, residual: Array, precisions: Array, is_reopened: bool, is_rejecting: bool
    ) -> None:
        """After a verdict, with the residual and the precisions that then held."""
        row = self.count % MEMORY
        self.scores[row], self.residuals[row] = precisions * residual, residual
        if is_reopened:
            self.fresh = 0
        if is_reopened or is_rejecting:
            self.means[:] = 0
        else:  # the model's own small error, which need not be looked into at every row
            self.limits = np.maximum(self.limits, 1.5 * (self.means[0] * self.means[1]).sum(axis=1))

    def review(self, kalman: Filter, precisions: Array) -> None:
        """Judge the remembered rows, as `track` would."""
        caused = kalman.expected - kalman.at_rest
        self.reach = float(np.clip(np.abs(caused).max(), self.reach, WIDEST * self._noise))
        self.limits = np.maximum(self._usual_limits, 0.8 * self.limits)
        whitened = np.sign(self.scores) * np.sqrt(self.scores * self.residuals)
        whitened = np.roll(whitened, -1 - self.count, axis=0).ravel()
        signal = float(np.mean(caused**2 * precisions)) + 1e-100
        tolerance = max(MESH_TOLERANCE, _NOTABLE / math.sqrt(signal))
        residuals = Residuals(whitened, len(whitened), signal, 1.0, tolerance)
        self.misfit = diagnose(self._sampling, residuals).misfit

    def _tested(
        self, kalman: Filter, P: Array, innovation: Array, precisions: Array, signal: float
    ) -> tuple[Array, Array, Array, Array]:
        """The gain, S⁻¹ ν, and each sensor's χ², with and without the model's error."""
        gain, output = kalman.gain_for(P, precisions)[0], kalman.augmented.output
        scores = precisions * (innovation - innovation @ gain @ output.T)
        information = (precisions * (1 - (gain * output).sum(axis=1))).clip(
            1e-9 * precisions + 1e-300
        )
        variances = 1 / information + (MESH_TOLERANCE * signal) ** 2 / 5
        return gain, scores, (scores / information) ** 2 / variances, scores**2 / information

    def _change(
        self, kalman: Filter, gain: Array, precisions: Array, scores: Array, signal: float
    ) -> changes.Change | None:
        if self.count < 2 or not len(kalman.augmented.sources):
            return None
        recent = np.roll(self.scores, -1 - self.count, axis=0)[
            -min(self.fresh, self.count - 1, MEMORY) :
        ]
        change = changes.likeliest_change(
            kalman, gain, precisions, np.vstack([recent[:-1], scores]), WIDEST * self._noise
        )
        is_large = abs(change.sizes[change.best]) > MESH_TOLERANCE * signal
        return change if is_large and change.statistics.max() > GROSS**2 else None

    @staticmethod
    def _each_best(change: changes.Change) -> Mask:
        """Every source that could have jumped, at its likeliest lag."""
        return (change.statistics == change.statistics.max(axis=0)) & (change.statistics > GROSS**2)
