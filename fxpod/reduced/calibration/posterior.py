"""From experiments to the posterior of the parameters θ, which are uniform in their ranges:

    −2 log p(θ | readings) = Σ_experiments ‖residuals(θ)‖² + constant

Its minima come from Levenberg and Marquardt's method. Draws from the Gaussian about each are then
corrected by randomised maximum likelihood, so that they follow a curved ridge.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.calibration.descent import PRIOR_PRECISION, Optimum, descend, differences
from fxpod.reduced.calibration.experiment import Experiment, informed
from fxpod.reduced.model.draws import DRAWS, truncated_normal
from fxpod.reduced.model.equation import ReducedEquation
from fxpod.reduced.model.parameters import ParameterPosterior
from fxpod.reduced.statistics.chance import chi_square_limit

# A pull to the middle of the ranges, too weak to matter unless the readings say nothing.
CENTRING = 0.1
# In χ²: where a descent stops, where a draw needs no correction, and the worst rival minimum.
_SETTLED, _FAITHFUL, _PLAUSIBLE = 0.01, 1.0, 9.0
# Up to this relative standard deviation, answers are linear in the parameters.
_LINEAR = 0.03
_MOST_STARTS = 7
_MOST_ROUNDS = 8


class Fit(NamedTuple):
    """The new posterior, and its best minimum. The rows of that are those of `Objective`.

    Attributes:
        rivals: Other minima that fit about as well.
        discord: The factor on all variances, where experiments disagree; else 1.
        is_summed: Whether the sum now holds the experiments, so that they can be dropped.
    """

    posterior: ParameterPosterior
    best: Optimum
    rivals: list[Optimum]
    discord: float
    is_summed: bool


class Objective:
    """The residuals of each experiment, of the earlier ones' sum, and of the centring."""

    def __init__(self, posterior: ParameterPosterior, experiments: Sequence[Experiment]) -> None:
        self._posterior, self.experiments, self.discord = posterior, experiments, 1.0
        self.spares_last = False
        self._ends = np.cumsum([*(each.count for each in experiments), len(posterior.shares)])

    def __call__(self, shares: Array) -> Array:
        parts = [experiment.residuals(shares) for experiment in self.experiments]
        parts.append(self._posterior.root @ shares - self._posterior.target)
        spared = len(parts) - 2 if self.spares_last else None
        parts = [part / self.discord ** (0.5 * (k != spared)) for k, part in enumerate(parts)]
        return np.concatenate([*parts, math.sqrt(CENTRING) * (shares - 0.5)])

    def parts(self, rows: Array) -> list[Array]:
        """One for each experiment, and one for the sum."""
        return np.split(rows, self._ends)[:-1]

    def linearised(self, shares: Array) -> Optimum:
        return Optimum(shares, self(shares), differences(self, shares))


def update(
    equation: ReducedEquation,
    posterior: ParameterPosterior,
    experiments: Sequence[Experiment],
    newest: bool = False,
) -> Fit:
    """Add experiments to the sum that `posterior` holds. They must include those that it keeps.

    Args:
        newest: Whether the values during the last experiment are wanted. Where it disagrees with
            the earlier ones, only theirs are then widened.
    """
    objective = Objective(posterior, experiments)
    best, rivals = _search(objective, posterior)
    has_earlier = len(experiments) + posterior.root.any() > 1
    if has_earlier and (experiments[-1].is_poor or _discord(objective, best) > 1):
        # Held to the earlier values, an experiment that contradicts them would pass for noisy.
        bare = ParameterPosterior.prior(len(posterior.shares))
        alone = _search(Objective(bare, experiments[-1:]), bare)[0]
        ends = (_descended(objective, each.shares, _SETTLED) for each in (best, alone))
        best = min(map(objective.linearised, ends), key=lambda each: each.cost)
    for _ in range(_MOST_ROUNDS):
        if (discord := _discord(objective, best)) == 1:
            break
        objective.discord, objective.spares_last = objective.discord * discord, newest
        best = objective.linearised(_descended(objective, best.shares, _SETTLED))
    rivals = _distinct(objective, best, rivals)

    proposals = _proposals(equation, best, rivals)
    points = np.array([_corrected(objective, *proposal) for proposal in proposals])
    updated = replace(posterior, shares=points[0], draws=points[1:], experiments=[])
    if rivals or not np.array_equal(points, [shares for _, shares in proposals]):
        return Fit(updated, best, rivals, objective.discord, is_summed=False)
    jacobian, residuals = (rows[: -len(best.shares)] for rows in (best.jacobian, best.residuals))
    columns, root = np.linalg.qr(jacobian)
    updated = replace(updated, root=root, target=root @ best.shares - residuals @ columns)
    return Fit(updated, best, rivals, objective.discord, is_summed=True)


def likeliest(posterior: ParameterPosterior, experiments: Sequence[Experiment]) -> Array:
    """Only the shares at the best minimum."""
    return _search(Objective(posterior, experiments), posterior)[0].shares


def narrowed(
    equation: ReducedEquation,
    posterior: ParameterPosterior,
    kept: Sequence[Experiment],
    latest: Experiment,
) -> tuple[ParameterPosterior, Fit | None]:
    """The posterior for one inversion, whose own readings may have something to add."""
    if latest.digest in posterior.digests:
        return posterior, None
    latest.expected_scatter = posterior.scatter
    latest.tune(posterior.shares)
    if not latest.can_inform(len(posterior.shares)):
        return posterior, None
    if (kept or posterior.root.any()) and latest.adds_little(posterior.shares, posterior.draws):
        return posterior, None
    fit = update(equation, posterior, [*kept, latest], newest=True)
    return fit.posterior, fit


def _search(objective: Objective, posterior: ParameterPosterior) -> tuple[Optimum, list[Optimum]]:
    """Scan what the posterior allows, and descend from the most promising places."""
    starts, valleys = _starts(objective, posterior)
    best = _settle(objective, starts[0])
    rivals: list[Optimum] = []
    for tried, start in enumerate(starts[1:], 1):
        # A good fit to few readings is no proof that there is no other.
        is_poor = any(
            each.is_poor or each.count - each.spent < 4 * len(start)
            for each in objective.experiments
        )
        is_ridge = np.linalg.eigvalsh(best.jacobian.T @ best.jacobian)[0] < PRIOR_PRECISION
        if tried >= valleys and not (is_poor or is_ridge or rivals):
            break
        found = descend(objective, start, 10 * _SETTLED, rivals=[best, *rivals])
        if found and found.cost < best.cost - _FAITHFUL:
            others, best = [best, *rivals], _settle(objective, found.shares)
            rivals = _distinct(objective, best, others)
        elif found:
            rivals += _distinct(objective, best, [found])
    return best, rivals


def _starts(objective: Objective, posterior: ParameterPosterior) -> tuple[Array, int]:
    """Points to start from, and how many of the first fit better than all their neighbours."""
    count = len(posterior.shares)
    if not objective.experiments or len(posterior.draws) < DRAWS:
        return posterior.shares[None], 1
    # A smoothing costs far more than a constant model's readings, so a log gets fewer.
    is_costly = any(each.times is not None and each.is_blind for each in objective.experiments)
    points = np.vstack([posterior.shares, posterior.draws[: 4 * count if is_costly else None]])
    costs = np.nan_to_num([(objective(point) ** 2).sum() for point in points], nan=math.inf)
    nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, 1 : count + 2]
    beaten = (costs[nearest] < costs[:, None]).sum(axis=1)
    order = np.lexsort((costs, beaten))
    return points[order[np.isfinite(costs[order])][:_MOST_STARTS]], int((beaten == 0).sum())


def _settle(objective: Objective, shares: Array) -> Optimum:
    """Descend and estimate the noise in turns. Correlation is judged last, at the minimum."""
    experiments = objective.experiments
    for rounds in range(_MOST_ROUNDS):
        before = np.array([(each.noise, each.spent + 10) for each in experiments])
        for experiment in experiments:
            experiment.tune(shares)
            experiment.estimate_noise(shares)
        after = np.array([(each.noise, each.spent + 10) for each in experiments])
        if rounds and np.allclose(before, after, 0.1, 0):
            break
        shares = _descended(objective, shares, _SETTLED)
    jacobian = objective.parts(differences(objective, shares, objective(shares)))
    for experiment, own in zip(experiments, jacobian, strict=False):
        experiment.estimate_noise(shares, own)
    return objective.linearised(_descended(objective, shares, _SETTLED))


def _descended(residuals: Objective, shares: Array, settled: float) -> Array:
    found = descend(residuals, shares, settled)
    return shares if found is None else found.shares


def _distinct(objective: Objective, best: Optimum, others: list[Optimum]) -> list[Optimum]:
    """Those minima that fit about as well as the best, and that its Gaussian does not reach."""
    return [
        objective.linearised(other.shares)
        for other in others
        if ((best.jacobian @ (other.shares - best.shares)) ** 2).sum() > _PLAUSIBLE
        and (objective(other.shares) ** 2).sum() < best.cost + _PLAUSIBLE
    ]


def _discord(objective: Objective, best: Optimum) -> float:
    """Birge's ratio, squared: by how much each experiment alone would move the minimum."""
    parts = list(zip(objective.parts(best.jacobian), objective.parts(best.residuals), strict=True))
    joint = tuple(map(np.concatenate, zip(*parts, strict=True)))
    squares = freedom = 0.0
    for sign, (jacobian, residuals) in [*((1, part) for part in parts), (-1, joint)]:
        directions = informed(jacobian)
        squares += sign * ((residuals @ directions) ** 2).sum()
        freedom += sign * (directions**2).sum()
    is_significant = freedom > 0.5 and squares > chi_square_limit(max(freedom, 1))
    return squares / max(freedom, 1) if is_significant else 1.0


def _proposals(
    equation: ReducedEquation, best: Optimum, rivals: list[Optimum]
) -> list[tuple[Optimum, Array]]:
    """The centre and then the draws of the linearised problem, each with its minimum."""
    precision = best.jacobian.T @ best.jacobian
    curvatures, axes = np.linalg.eigh(precision)
    offsets = (axes * np.sqrt(len(axes) / np.maximum(curvatures, CENTRING))).T
    spreads, (lower, upper) = np.sqrt((offsets**2).mean(axis=0)), equation.ranges.T
    spans = np.log(np.divide(upper, lower, out=np.full(len(lower), math.e), where=lower > 0))
    room = np.minimum(best.shares, 1 - best.shares)
    if not rivals and (spreads * spans < _LINEAR).all() and (3.2 * spreads < room).all():
        return [(best, shares) for shares in (best.shares, *(best.shares + offsets))]

    minima = [best, *rivals]
    odds = np.exp([(best.cost - each.cost) / 2 for each in minima])
    counts = np.diff(np.round(DRAWS * np.cumsum([0, *odds]) / odds.sum())).astype(int)
    draws = [truncated_normal(each.shares, each.jacobian.T @ each.jacobian) for each in minima]
    rows = zip(minima, draws, counts, strict=True)
    chosen = [(minimum, shares) for minimum, own, count in rows for shares in own[:count]]
    # Where the readings leave a direction open, the minimum lies anywhere along it.
    open_axes = axes[:, curvatures < PRIOR_PRECISION]
    centre = best.shares + open_axes @ ((draws[0].mean(axis=0) - best.shares) @ open_axes)
    return [(best, centre.clip(0, 1)), *chosen]


def _corrected(objective: Objective, minimum: Optimum, draw: Array) -> Array:
    """Randomised maximum likelihood: the point nearby that fits as the linearised draw does."""
    if minimum.error(draw, objective(draw)) < _FAITHFUL:
        return draw
    shift, anchor = minimum.jacobian @ (draw - minimum.shares), math.sqrt(PRIOR_PRECISION)

    def residuals(shares: Array) -> Array:
        return np.append(objective(shares) - shift, anchor * (shares - draw))

    jacobian = np.vstack([minimum.jacobian, anchor * np.eye(len(draw))])
    found = descend(residuals, draw, _FAITHFUL / 2, jacobian)
    return found.shares if found and math.isfinite(found.cost) else minimum.shares
