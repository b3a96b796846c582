"""Where and when: the search for point sources with histories, and its error bars.

A scan of the region ranks places by their evidence, and Gauss–Newton refines the best. The error
bars come from one linearised posterior of all places, histories and errors of the model.
"""

import math
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fxpod import arrays
from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.dynamics.log import checked_log
from fxpod.reduced.location.convolution import Convolution
from fxpod.reduced.location.histories import Fit, Task, least_gain
from fxpod.reduced.location.locate import Located, Releases, check_sign
from fxpod.reduced.location.scatter import CHARGE
from fxpod.reduced.model.data import ModelData
from fxpod.reduced.model.reciprocity import MOST_SENSORS
from fxpod.reduced.static.options import Request
from fxpod.reduced.statistics import correlation
from fxpod.reduced.statistics.budget import Budget, Cause, ErrorTerm, changes_of, error_budget
from fxpod.reduced.statistics.diagnostics import Diagnosis, Residuals, diagnose
from fxpod.reduced.statistics.findings import Finding, Reading
from fxpod.reduced.statistics.model_error import LARGE, MESH_TOLERANCE
from fxpod.reduced.statistics.observations import Observations, reweighted

MOST_SOURCES = 3
# The scan's table has this many numbers for each reading, so a log has a limit.
_SCANNED, _SCAN_COLUMNS, _MOST_READINGS, _MOST_ROWS = 1024, 16, 5000, 1000
_STARTS, _MOST_STEPS = 4, 25
# Another place is named from this probability on, if it is so many standard deviations away.
_RIVAL, _APART = 0.03, 4
# A source is in doubt if all sensors but one have less than this share of its readings' energy.
_ELSEWHERE = 0.03
# It is also in doubt below this share of the readings, as few coefficients are known better.
_FAINT = 0.07
# With fewer sensors, leaving one out leaves the place open.
_FEWEST_TO_SPARE = 8
# The share of the readings from which the mesh's error is worth a warning.
_COARSE = 0.15
_DRAWS = 2000

_score = attrgetter("score")


def require_point_responses(data: ModelData) -> None:
    data.require_linear("locate")
    if data.reduction.names:
        raise InputError(
            "locate needs the readings of a source at any place, and this model knows only those "
            "of its named sources; build it with varying=True and without sources"
        )
    if data.point_responses is None:
        raise InputError(
            "this model does not hold the responses to a point: build it again, with at most "
            f"{MOST_SENSORS} sensors, none of which has a lag"
        )


def locate_releases(
    data: ModelData, readings: Any, times: Any, count: Any, sign: Any, request: Request, hold: Any
) -> Located:
    """Of `request`, it takes the noise, the bias and the known signals."""
    if times is None:
        raise InputError(
            "this model is varying, so give times with the log; for sources of constant strength, "
            "build it without `varying`"
        )
    require_point_responses(data)
    errors = {"noise": request.noise, "bias": request.bias}
    log = checked_log(data, readings, times, request.known, hold=hold, **errors)
    check_sign(sign)
    count = None if count is None else arrays.count(count, "count", MOST_SOURCES)
    if not 1 < len(log.times) <= _MOST_ROWS or log.readings.size > _MOST_READINGS:
        raise InputError(
            f"locate takes a log of 2 to {_MOST_ROWS:,} rows and up to {_MOST_READINGS:,} "
            f"readings, not {len(log.times):,} and {log.readings.size:,}; average a longer one"
        )
    convolution, latest = Convolution(data, log.times), None

    def fitted(observations: Observations) -> Linearised:
        """Only the first weights need a search."""
        nonlocal latest
        task = Task(data, log, convolution, observations)
        latest = _moved(task, latest) if latest else Search(task, sign).best(count)[0]
        return Linearised(latest)

    observations = reweighted(log.observations, fitted)
    if observations.bias is not None and not observations.level:
        # The offsets are weighed against the noise, which they must not first inflate.
        faint = replace(observations, guess=1e-3 * float(observations.bias.max()))
        observations = replace(observations, guess=fitted(faint).fit.variance ** 0.5)
    search = Search(Task(data, log, convolution, observations), sign)
    fits = search.best(count)
    if (linear := Linearised(fits[0])).diagnosis().is_correlated:
        # Slow errors mislead as much as a larger white noise does, so search again with that.
        search.task.least = linear.slow_noise()
        fits = search.best(count)
    return _located(search, fits)


class Search:
    """The scan's nodes, spread evenly among the region's, and their designs for a few histories."""

    def __init__(self, task: Task, sign: int | None) -> None:
        from scipy.spatial import cKDTree

        self.task, self.sign, region = task, sign, task.region
        self.group_of = correlation.groups_of(region.points[region.nodes], _SCANNED)
        order = np.argsort(self.group_of, kind="stable")
        _, self.group_of, sizes = np.unique(self.group_of, False, True, True)
        nodes = region.nodes[order[np.cumsum(sizes) - 1 - sizes // 2]]
        self.points, basis = region.points[nodes], task.convolution.roots[0][:, :_SCAN_COLUMNS]
        self._designs = [
            task.designs(task.loads[part], basis)
            for part in np.array_split(nodes, 1 + len(nodes) // 128)
        ]
        near = np.arange(min(3**region.dim, len(nodes))) + 1
        self._neighbours = cKDTree(self.points).query(self.points, near)[1]

    def scan(self, others: Fit) -> Array:
        """The score with a further source at each node, while the others may move a little."""
        solved = others.mobile
        scores = np.concatenate([solved.scores(part)[0] for part in self._designs])
        return scores - solved.log_determinant + others.solved.log_determinant

    def best(self, count: int | None) -> list[Fit]:
        """Fits with `count` sources, or the fewest that no larger number beats; best first."""
        found, chosen = [[Fit(self.task).tuned()]], 0
        # A history can explain all that one sensor reads, so a count needs sensors to spare.
        sensors = len(np.unique(self.task.observations.sampling.sensor_of))
        while len(found) <= (count or min(chosen + 1, MOST_SOURCES, max(sensors // 2, 1))):
            if chosen and not count and Linearised(found[-1][0]).diagnosis().outliers:
                break  # a further source would only stand for them
            trials = self._added(found[-1][0])
            for _ in range(len(found) - 1 if trials else 0):
                if not count and trials[0].score > found[-1][0].score - CHARGE / 2:
                    break
                # The earlier sources made up for the missing one, so each may now jump.
                trials = sorted(trials + self._added(trials[0].without(0)), key=_score)
            if not trials:
                if count:
                    raise InputError(
                        f"no {count} source(s) of this sign fit; leave out count or sign"
                    )
                break
            found.append(trials)
            is_better = trials[0].score < found[-2][0].score - CHARGE
            chosen += is_better and (not chosen or _all_stand_out(trials[0]))
        return found[count or chosen]

    def _added(self, others: Fit) -> list[Fit]:
        """From each of the scan's best local minima; best first."""
        scores = self.scan(others)
        minima = np.flatnonzero(scores <= scores[self._neighbours].min(axis=1))
        minima, gains = minima[np.argsort(scores[minima])][:_STARTS], others.score - scores
        # Refining costs more than the scan, so only serious rivals of the best get it.
        is_serious = gains[minima[1:]] > max(gains[minima[0]] / 3, CHARGE / 2)
        starts = self.points[minima[np.append(True, is_serious)]]
        trials = [_settled(others.with_source(self.task.source(start))) for start in starts]
        return sorted(filter(self._has_sign, trials), key=_score)

    def _has_sign(self, fit: Fit) -> bool:
        """Whether each source's history has the sign, as far as the sensors see it."""
        pairs = zip(fit.sources, fit.histories, strict=True)
        return all((self.sign or 0) * (s.design.sum(axis=1) @ s.design @ w) >= 0 for s, w in pairs)


def _all_stand_out(fit: Fit) -> bool:
    """Whether, at some sensor, each source gives more than the model's own error could."""
    sensor_of = fit.task.observations.sampling.sensor_of
    signals = [s.design @ history for s, history in zip(fit.sources, fit.histories, strict=True)]
    *sizes, whole = (np.sqrt(np.bincount(sensor_of, x**2)) for x in (*signals, fit.task.y))
    return all((size > LARGE * whole + 2 * fit.variance**0.5).any() for size in sizes)


def _moved(task: Task, fit: Fit) -> Fit:
    """The same sources under other weights."""
    moved = Fit(task)
    for place in fit.positions:
        moved = moved.with_source(task.source(place))
    return _settled(moved)


def _settled(fit: Fit) -> Fit:
    fit = fit.tuned()
    for _ in range(4):
        before, fit = fit.score, _refined(fit).tuned()
        if abs(before - fit.score) < 1:
            break
    return fit


def _refined(fit: Fit) -> Fit:
    """Gauss–Newton on the places, with the histories eliminated and the steps halved as needed."""
    task, length = fit.task, 1.0
    for _ in range(_MOST_STEPS if fit.slopes.size else 0):
        if length * (fit.solved.energy - fit.mobile.energy) < 0.05 * fit.variance:
            break
        moves = fit.mobile.z[-fit.slopes.shape[1] :] * task.region.extent / fit.variance**0.5
        # The responses bend, so no step goes further than a tenth of the region.
        moves *= length / max(10 * np.abs(moves).max() / task.region.extent, 1)
        steps = zip(fit.sources, moves.reshape(len(fit.sources), -1), strict=True)
        sources = [
            task.source(s.position + move @ s.tangents, s.kernel, s.size) for s, move in steps
        ]
        trial = replace(fit, sources=sources)
        fit, length = (trial, min(2 * length, 1)) if trial.score < fit.score else (fit, length / 3)
        if length < 0.02:
            break
    return fit


class Linearised:
    """A `LinearFit`. Its unknowns are those of `Fit.mobile`, and a functional is a column."""

    def __init__(self, fit: Fit) -> None:
        self.fit, solved = fit, fit.mobile
        self.gain, self.inverse = solved.solve(solved.X.T), solved.solve(np.eye(len(solved.z)))
        self.ends = np.cumsum([0, *(block.shape[1] for block in fit.blocks), fit.slopes.shape[1]])
        self.leverages = (self.gain.T * solved.X).sum(axis=1)
        self.freedom = len(fit.task.y) - float(self.leverages.sum())
        self.predicted = fit.task.offset + fit.signal()

    def response(self, perturbations: Array, functionals: Array) -> Array:
        return self.fit.task.observations.whiten(perturbations) @ self.gain.T @ functionals

    def variance(self, functionals: Array) -> Budget:
        """H⁻¹ = H⁻¹ (XᵀX + I) H⁻¹, in which each block of I is one prior's part."""
        parts = np.split((self.inverse @ functionals) ** 2, self.ends[[-4, -3, -2]])
        histories, gains, parameters, places = (part.sum(axis=0) for part in parts)
        budget = {
            Cause.NOISE: ((self.gain.T @ functionals) ** 2).sum(axis=0),
            Cause.REGULARISATION: histories + places,
            Cause.MESH: gains,
        } | ({Cause.PARAMETERS: parameters} if len(parts[2]) else {})
        return {cause: self.fit.variance * part for cause, part in budget.items()}

    def diagnosis(self) -> Diagnosis:
        task, variances = self.fit.task, np.maximum(1 - self.leverages, 1e-6)
        left = self.fit.solved.residual, self.freedom, float(np.mean(task.y**2))
        residuals = Residuals(*left, task.observations.level, MESH_TOLERANCE, variances)
        return diagnose(task.observations.sampling, residuals)

    def slow_noise(self) -> float:
        """The white noise whose long sums vary as the residuals' do, if those are AR(1) in time."""
        table = self.fit.task.observations.sampling.spread(self.fit.solved.residual, 0)
        alike = np.clip((table[1:] * table[:-1]).sum() / (table**2).sum(), 0, 1 - 2 / len(table))
        return math.sqrt(self.fit.variance * (1 + alike) / (1 - alike))

    def of_history(self, index: int, weights: Array) -> Array:
        """The functionals for rows of weights on one source's knots."""
        functionals = np.zeros((len(self.inverse), len(weights)))
        root = self.fit.task.root(self.fit.sources[index])
        functionals[self.ends[index] : self.ends[index + 1]] = (weights @ root).T
        return functionals

    def covariance(self, index: int, terms: list[ErrorTerm]) -> Array:
        """Of one source's position."""
        fit, tangents = self.fit, self.fit.sources[index].tangents
        functionals = np.zeros((len(self.inverse), tangents.shape[1]))
        first = self.ends[-2] + index * len(tangents)
        functionals[first : first + len(tangents)] = tangents * fit.task.region.extent
        changes = [changes_of(self, term, functionals / fit.variance**0.5) for term in terms]
        return functionals.T @ self.inverse @ functionals + sum(each.T @ each for each in changes)


def _located(search: Search, fits: list[Fit]) -> Located:
    task, fit = search.task, fits[0]
    log, observations, knots = task.log, task.observations, task.convolution.knots
    areas = np.convolve(np.diff(knots), [0.5, 0.5])
    order = np.argsort([-abs(areas @ history) for history in fit.histories])
    fit = replace(fit, sources=[fit.sources[index] for index in order])
    linear, sensor_of = Linearised(fit), observations.sampling.sensor_of
    diagnosis, findings = _verdict(linear)
    # The gain that all sensors share.
    shared = least_gain(task.data) * (linear.predicted - task.offset)
    terms = [ErrorTerm(Cause.MESH, shared[None])]
    if fit.sources and diagnosis.is_correlated and len(np.unique(sensor_of)) >= _FEWEST_TO_SPARE:
        groups = np.unique(sensor_of, return_inverse=True)[1]
        moves = correlation.jackknife(linear.gain, fit.mobile.X.T, fit.solved.residual, groups)
        terms.append(ErrorTerm(Cause.CORRELATION, changes=moves.__matmul__))

    # A release may have come and gone before the first row.
    early = knots[knots < log.times[0]]
    times = np.append(early if len(early) > 2 else [], log.times)
    weights = np.vstack([task.convolution.hats(times), areas])
    histories = _signed(fit, search.sign) if search.sign and fit.sources else fit.histories
    budgets = [
        error_budget(linear, terms, linear.of_history(k, weights)) for k in range(len(order))
    ]
    values = np.reshape(histories, (-1, len(knots))) @ weights.T
    stds = np.sqrt([sum(budget.values()) for budget in budgets]).reshape(values.shape)
    for std, source, history in zip(stds, fit.sources, histories, strict=True):
        edges = weights[:-1] @ task.convolution.edge_errors(source.kernel, history)
        std[:-1] = np.hypot(std[:-1], edges)
    covariances, probability, rivals = _places(search, linear, fits[1:], terms)
    residual = observations.whiten(observations.values - linear.predicted)
    return Located(
        data=task.data,
        positions=fit.positions,
        strengths=values[:, -1],
        strength_std=stds[:, -1],
        covariances=covariances,
        probability=probability,
        readings=log.readings,
        predicted=linear.predicted,
        noise=observations.level
        or float(np.linalg.norm(fit.solved.residual)) / max(linear.freedom, 1) ** 0.5,
        misfit=math.sqrt(np.mean(residual**2)),
        budget={cause: part[-1] for budget in budgets[:1] for cause, part in budget.items()},
        has_offsets=observations.bias is not None,
        diagnosis=diagnosis,
        findings=findings + rivals,
        releases=Releases(log.times, times, values[:, :-1], stds[:, :-1]),
    )


def _signed(fit: Fit, sign: int) -> list[Array]:
    """The likeliest histories that keep to the sign."""
    from scipy.linalg import block_diag, solve_triangular
    from scipy.optimize import nnls

    # With w = root (z + L⁻ᵀ v), the least |v| under w ≥ 0 has a dual of non-negative least squares.
    roots = block_diag(*map(fit.task.root, fit.sources))
    roots = np.pad(roots, ((0, 0), (0, len(fit.solved.z) - roots.shape[1])))
    spread = solve_triangular(fit.solved.factor, roots.T, lower=True) * fit.variance**0.5
    free = sign * np.concatenate(fit.histories)
    matrix = np.vstack([spread, -free]) / np.linalg.norm(spread, axis=0)
    target = np.eye(len(matrix))[-1]
    rest = matrix @ nnls(matrix, target, maxiter=50 * len(free))[0] - target
    bounded = np.maximum(free - rest[:-1] @ spread / min(rest[-1], -1e-12), 0)
    return np.split(sign * bounded, len(fit.sources))


def _verdict(linear: Linearised) -> tuple[Diagnosis, list[Finding]]:
    fit, task = linear.fit, linear.fit.task
    sampling, level = task.observations.sampling, task.observations.level
    diagnosis, findings = linear.diagnosis(), []
    # The gains and lags can hide a wrong model from the residuals. The mesh's bends follow them.
    first, size = 2 * len(sampling.positions), np.linalg.norm(task.y) + 1e-300
    share = float(np.linalg.norm(fit.blocks[-2][:, :first] @ fit.parts[-2][:first]) / size)
    bends = np.linalg.norm(fit.blocks[-2][:, first:], axis=1) * fit.variance**0.5
    if (blur := np.linalg.norm(bends) / size) > _COARSE:
        worst = [sampling.reading(int(bends.argmax()))]
        findings.append(Finding("coarse mesh at a point", share=blur, readings=worst))
    if not diagnosis.misfit and share > max(LARGE, 2 * least_gain(task.data), blur):
        diagnosis = diagnosis._replace(misfit=Finding("misfit", is_structured=True, share=share))
    if diagnosis.misfit:
        facts = diagnosis.misfit.facts | {"count": len(fit.sources), "is_free": False}
        findings.append(Finding("misfit of releases", **facts))
    if diagnosis.outliers:
        findings.append(Finding("outliers", readings=[*map(sampling.reading, diagnosis.outliers)]))
    for index, (source, history) in enumerate(zip(fit.sources, fit.histories, strict=True)):
        energies = np.bincount(sampling.sensor_of, (source.design @ history) ** 2)
        if fit.without(index).score - fit.score <= CHARGE:
            findings.append(Finding("mere noise", place=source.position, noise=level))
        elif np.sort(energies)[:-1].sum() < min(CHARGE * fit.variance, _ELSEWHERE * energies.sum()):
            readings = [Reading(int(energies.argmax()))]
            findings.append(Finding("one sensor", place=source.position, readings=readings))
        elif energies.sum() < _FAINT**2 * (task.y @ task.y):
            share = math.sqrt(energies.sum() / (task.y @ task.y))
            findings.append(Finding("mimic", place=source.position, share=share))
    return diagnosis, findings


class _Places(NamedTuple):
    covariances: Array
    probability: Array
    findings: list[Finding]


def _places(
    search: Search, linear: Linearised, others: list[Fit], terms: list[ErrorTerm]
) -> _Places:
    """Each source's Gaussian, joined by those of rival fits and by what the scan finds likely."""
    fit, region = linear.fit, search.task.region
    (count, dim), volumes = fit.positions.shape, region.node_volumes[region.nodes]
    found = _Places(np.zeros((count, dim, dim)), np.zeros(len(region.points)), [])
    normals = np.random.default_rng(0).standard_normal((_DRAWS, dim))
    rivals = [Linearised(other) for other in others if other.score < fit.score + CHARGE]
    for index, place in enumerate(fit.positions):
        peaks = [(place, linear.covariance(index, terms), 0.0)]
        for rival in rivals:
            near = int(np.linalg.norm(rival.fit.positions - place, axis=1).argmin())
            at = rival.fit.positions[near]
            if all(_distance(at - centre, spread) > _APART for centre, spread, _ in peaks):
                peaks.append((at, rival.covariance(near, []), rival.fit.score - fit.score))
        # The scan may only fill in where these Gaussians do not reach.
        is_far = np.all([_distance(search.points - at, of) > _APART for at, of, _ in peaks], axis=0)
        excess = np.maximum(search.scan(fit.without(index)) - fit.score, 0)
        wide, masses = volumes * (is_far * np.exp(-excess / 2))[search.group_of], []
        shares = wide.copy()
        for centre, spread, score in peaks:
            variances, axes = np.linalg.eigh(spread)
            widths = np.sqrt(np.maximum(variances, 0))
            size = np.prod((2 * math.pi) ** 0.5 * widths[dim - region.dim :])
            masses.append(math.exp(-score / 2) * min(size, volumes.sum()))
            nodes = region.tree.query(centre + normals * widths @ axes.T)[1]
            shares += masses[-1] / _DRAWS * np.bincount(nodes, minlength=len(shares))
        gaps, whole = region.points[region.nodes] - place, shares.sum()
        found.probability[region.nodes] += shares / whole / count
        found.covariances[index] = peaks[0][1] + gaps.T * (wide / whole) @ gaps
        named = [(mass / whole, at) for mass, (at, *_) in zip(masses, peaks, strict=True)][1:]
        if named := [each for each in named if each[0] >= _RIVAL]:
            found.findings.append(Finding("rival places", place=place, rivals=named))
    return found


def _distance(gaps: Array, covariance: Array) -> Array:
    """Mahalanobis's."""
    return np.sqrt(np.abs((gaps @ np.linalg.pinv(covariance) * gaps).sum(axis=-1)))
