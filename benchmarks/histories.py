"""Histories: against statsmodels' Kalman smoother, against full order, and live."""

import tracemalloc
from collections.abc import Callable
from functools import cache
from time import process_time

from harness import row, run

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator, cg, splu

import fxpod
from fxpod.meshes import box_mesh
from fxpod.reduced.dynamics.augmented import AugmentedSpace
from fxpod.reduced.model.stepping import transitions

SOURCES, SENSORS, GAP = 30, 40, 0.01


def clocked(work: Callable) -> tuple[float, object]:
    began = process_time()
    result = work()
    return process_time() - began, result


def logged(model: fxpod.Model, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Times, wandering strengths, their readings, and a noise of 0.1% of the largest."""
    random, times = np.random.default_rng(0), GAP * np.arange(1, rows + 1)
    knots = np.arange(0, times[-1] + 1, 0.5)
    truth = np.array([np.interp(times, knots, random.random(len(knots))) for _ in range(SOURCES)])
    readings = model.simulate(times, dict(zip(model.info()["sources"], truth, strict=True)))
    noise = 1e-3 * readings.max()
    return times, truth.T, readings + noise * random.normal(size=readings.shape), noise


def strengths(history: fxpod.History, key: str = "value") -> np.ndarray:
    return np.column_stack([entry[key] for entry in history.strengths.values()])


@cache
def rod(errors: bool) -> fxpod.Model:
    """100 states, 30 sources and 40 sensors."""
    problem = fxpod.Problem(box_mesh([0, 1], 101), a=0.01, c=1)
    ends = np.linspace(0.02, 0.98, SOURCES + 1)
    parts = [fxpod.sources.box(ends[k : k + 2, None]) for k in range(SOURCES)]
    places = np.linspace(0.02, 0.98, SENSORS)[:, None]
    model = fxpod.build(problem, places, parts, varying=True, tol=1e-9, estimate_errors=errors)
    assert model._data.equation.states == 100
    return model


def against_statsmodels(rows: int = 2500, long: int = 100_000) -> None:
    """It keeps several covariances per row, so it cannot take the long log."""
    from statsmodels.tsa.statespace import kalman_smoother as theirs

    model, lam = rod(False), 1e-3
    times, _, readings, noise = logged(model, long)
    fixed = {"lam": lam, "noise": noise, "check": False}
    model.track(readings[:9], times[:9], **fixed)
    ours, history = clocked(lambda: model.track(readings[:rows], times[:rows], **fixed))

    track = history._track
    augmented = AugmentedSpace(
        track.fit.space, track.log.unknown, track.log.horizon, None, False, False
    )
    (advance,), rise = augmented.steps(np.array([GAP]))
    first = augmented.start(track.prior, GAP, None, 0)
    peer = theirs.KalmanSmoother(SENSORS, augmented.size, SOURCES)
    peer.bind(readings[:rows].copy())
    peer["design"], peer["obs_cov"] = augmented.output, noise**2 * np.eye(SENSORS)
    peer["transition"], peer["state_cov"] = advance, np.eye(SOURCES)
    peer["selection"], peer.tolerance = (
        augmented.process_noise(np.array([GAP]), rise, *track.prior.variances[1:])[0],
        1e-30,
    )
    peer.initialize_known(np.zeros(augmented.size), first @ first.T)
    peer.smoother_output = theirs.SMOOTHER_STATE | theirs.SMOOTHER_STATE_COV
    time, found = clocked(peer.smooth)
    means = found.smoothed_state[augmented.w].T / augmented.gains
    stds = np.sqrt(np.abs(np.diagonal(found.smoothed_state_cov)[:, augmented.w])) / augmented.gains
    del peer, found
    off = np.abs((strengths(history) - means) / stds).max()
    bars = np.abs(strengths(history, "std") / stds - 1)[1:].max()
    detail = f"{ours:.2f} s against {time:.1f} s; means within {off:.1g} std, bars {bars:.0%}"
    row(f"track against statsmodels, {rows:,} rows", time / ours, "≥ 10", detail)

    for name, options in (("given", fixed), ("automatic", {})):
        tracemalloc.start()
        whole = clocked(lambda options=options: model.track(readings, times, **options))[0]
        memory = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        ratio, detail = time / rows * long / whole, f"{whole:.1f} s, {memory:.2f} GB"
        row(f"  per row, {long:,} rows, λ and noise {name}", ratio, "≥ 10" * bool(options), detail)


def live(rows: int = 1_000_000) -> None:
    model, lam = rod(True), 1e-3
    # The rows repeat, so they are those of sources that have long been periodic.
    times, names = GAP * np.arange(1, 4001), model.info()["sources"]
    known = {name: 1 + 0.1 * np.sin(2 * np.pi * times / 10 + k) for k, name in enumerate(names)}
    readings = model.simulate(times, known)[-1000:]
    noise = 1e-3 * readings.max()
    readings += noise * np.random.default_rng(0).normal(size=readings.shape)
    old, young = (model.follow(noise=noise, lam=lam, initial="unknown") for _ in range(2))

    def thousand(follower: object, first: int) -> float:
        """Microseconds a row."""
        began = process_time()
        for k, values in enumerate(readings, first + 1):
            follower.update(k * GAP, values)
        return 1e3 * (process_time() - began)

    costs = [thousand(old, first) for first in range(0, rows, 1000)]
    turns = [(thousand(old, rows + k), thousand(young, k)) for k in range(0, 30_000, 1000)]
    late, early = np.median(turns, axis=0)

    space = model._data.equation.at(np.empty(0), None)
    augmented = AugmentedSpace(space, np.arange(SOURCES), 1.0, None, False, False)
    advance, gain = augmented.steps(np.array([GAP]))[0][0] / 2, 1e-6 * augmented.output.T.copy()

    def recurrence() -> None:
        state = np.zeros(augmented.size)
        for values in np.tile(readings, (20, 1)):
            state = advance @ state
            state += gain @ (values - augmented.output @ state)

    bare = 1e6 * clocked(recurrence)[0] / 20_000
    detail = f"{np.mean(costs):.0f} µs a row against {bare:.0f}; the first 1,000: {costs[0]:.0f}"
    row("follow against the bare recurrence", np.mean(costs) / bare, "≤ 7", detail)
    row(f"  after {rows:,} rows against at the start", late / early, "≤ 1.2", "")


def against_full_order(cells: int = 128, rows: int = 5000) -> None:
    """Conjugate gradients on the same functional, until their error is within 5% of ours.

    That takes many minutes. So the iterations are counted on the reduced equation, which gives the
    same iterates, and one full-order iteration is timed.
    """
    random = np.random.default_rng(1)
    centres = [[(i + 0.5) / 6, (j + 0.5) / 5] for i in range(6) for j in range(5)]
    places = np.vstack([centres, random.uniform(0.05, 0.95, (SENSORS - SOURCES, 2))])
    places = np.round(places * cells) / cells
    bumps = [
        lambda x, c=c: np.exp(-((x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2) / 0.005) for c in centres
    ]
    domain, edges = box_mesh([[0, 0], [1, 1]], cells), [fxpod.Neumann("all")]
    problem = fxpod.Problem(domain, a=0.01, c=1, dt=GAP, boundary=edges)
    model = fxpod.build(problem, places, bumps, varying=True, tol=1e-3, estimate_errors=False)
    times, truth, readings, noise = logged(model, rows)
    lam = float(model.track(readings[:300], times[:300]).lam)
    ours, history = clocked(lambda: model.track(readings, times, lam=lam, noise=noise, check=False))
    goal, track = 1.05 * np.linalg.norm(strengths(history) - truth), history._track
    space = track.fit.space
    gains = AugmentedSpace(space, track.log.unknown, track.log.horizon, None, False, False).gains

    def normal(solve: Callable, mass: Callable, loads: np.ndarray, probes: object) -> Callable:
        """v → Sᵀ (S v − data) + the penalty's gradient, for v = g w."""

        def apply(flat: np.ndarray, data: object = 0) -> np.ndarray:
            v, state = flat.reshape(rows, -1), np.zeros(len(loads))
            misfits, pulled = np.empty(readings.shape), np.empty(v.shape)
            for k, w in enumerate(v / gains):
                state = solve(mass(state) + GAP * (loads @ w))
                misfits[k] = probes @ state
            misfits, state = misfits - data, 0 * state
            for k in reversed(range(rows)):
                state = solve(mass(state) + probes.T @ misfits[k])
                pulled[k] = GAP * (state @ loads)
            bent = np.diff(v, 2, axis=0, prepend=v[:1], append=v[-1:])
            return (pulled / gains - lam / GAP * bent).ravel()

        return apply

    decay = np.diag(transitions(space, np.array([GAP]))[0][0])
    reduced = normal(decay.__mul__, np.asarray, space.B[:, :SOURCES], space.output)
    right, errors = -reduced(np.zeros(truth.size), readings), []
    operator = LinearOperator((truth.size,) * 2, reduced, dtype=float)

    def note(flat: np.ndarray) -> None:
        errors.append(np.linalg.norm(flat.reshape(rows, -1) / gains - truth))

    cg(operator, right, rtol=1e-7, maxiter=100, callback=note)
    iterations = 1 + int(np.flatnonzero(np.array(errors) <= goal)[0])

    V = problem.space
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()
    M, K = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy()
        for form in (u * v, 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v)
    )
    factor = splu((M + GAP * K).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    nodes = [np.linalg.norm(x[:, :2] - place, axis=1).argmin() for place in places]
    probes = scipy.sparse.identity(len(x), format="csr")[nodes]
    full = normal(factor.solve, M.dot, M @ np.transpose([bump(x.T) for bump in bumps]), probes)
    each, product = clocked(lambda: full(right))
    assert np.linalg.norm(product - reduced(right)) < 0.02 * np.linalg.norm(product)
    detail = f"{ours:.2f} s against {iterations} iterations of {each:.1f} s"
    row(
        f"track against full-order CG, {cells}², {rows:,} rows",
        iterations * each / ours,
        "≥ 1000",
        detail,
    )


ROWS = {"statsmodels": against_statsmodels, "live": live, "full-order": against_full_order}

if __name__ == "__main__":
    run(ROWS)
