"""Snapshots and POD against the peers."""

from importlib.util import find_spec

from harness import box_problem, letters, loads_of, our_pod, row, timed

import numpy as np

import peers

TOL = 1e-8


def require_equal(ours: np.ndarray, theirs: np.ndarray) -> None:
    if len(ours) != len(theirs) or np.abs(ours / theirs - 1).max() > 1e-5:
        raise RuntimeError(f"the eigenvalues differ:\n{ours}\n{theirs}")


def against_peers(cells: int, steps: int, plain: str | None, pymor: str | None) -> None:
    """`plain` and `pymor` are the targets, or None to leave that peer out."""
    problem, label = box_problem(cells, steps=steps), f"POD, {cells}², {steps} steps"
    loads = loads_of(problem, letters())
    ours, values = timed(lambda: our_pod(problem, loads, TOL, False), 3)
    if plain is not None:
        theirs, expected = timed(lambda: peers.plain_pod(problem, loads[0], TOL))
        require_equal(values, expected)
        row(f"{label}: plain loop / fxpod", theirs / ours, plain, f"{theirs:.2f} s / {ours:.2f} s")
    if pymor is not None and not find_spec("pymor"):
        print(f"{label}: pyMOR is missing; run: ./run python -m pip install pymor")
    elif pymor is not None:
        # Its other method, "qr_svd", is the slower one: see pymor_methods.
        theirs, expected = timed(
            lambda: peers.pymor_pod(problem, loads[0], len(values), "method_of_snapshots")
        )
        require_equal(values, expected)
        row(f"{label}: pyMOR / fxpod", theirs / ours, pymor, f"{theirs:.1f} s / {ours:.2f} s")


def pymor_methods(cells: int) -> None:
    if find_spec("pymor"):
        problem = box_problem(cells)
        (loads,) = loads_of(problem, letters())
        slow, fast = (
            timed(lambda method=method: peers.pymor_pod(problem, loads, 20, method))[0]
            for method in ("qr_svd", "method_of_snapshots")
        )
        row(
            f"pyMOR, {cells}²: qr_svd / method_of_snapshots",
            slow / fast,
            "",
            f"{slow:.1f} s / {fast:.1f} s",
        )


def against_steps(cells: int) -> None:
    few, many = (box_problem(cells, steps=steps) for steps in (32, 256))
    loads = loads_of(few, letters())
    for quotients, tol, label in ((False, TOL, "states, ε = 1e-8"), (True, 1e-4, "the defaults")):
        short, long = (
            timed(lambda p=p, q=quotients, t=tol: our_pod(p, loads, t, q), 2)[0]
            for p in (few, many)
        )
        row(
            f"POD, {cells}², {label}: 256 steps / 32 steps",
            long / short,
            "≤ 2",
            f"{long:.2f} s / {short:.2f} s",
        )
