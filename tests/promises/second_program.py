"""A user's program, written against the release eb87929: all that it added to 32c0db2.

Everything in recorded/eb87929/ came from running this file with that release, and is never
regenerated. Nor do the calls here ever change: if one fails, a promise is broken.
"""

import io
import json
import math
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from promises.program import SENSORS, in_order, members, run, square, table, write_rows

import fxpod

RECORDED = Path(__file__).parent / "recorded" / "eb87929"
CALLABLES = """Parameter Signal Problem Problem.solve Problem.observe build read_field Model.invert
    Model.invert_many Model.track Model.follow Model.simulate Model.locate Model.place
    Model.detectable Model.calibrate Result.total_in Result.save History.source History.state
    History.at History.summary History.plot History.save Location.plot Location.save Plan.plot
    Plan.save sources.boundary_flux"""
PLACES, IDS = np.array([0.15, 0.4, 0.6, 0.8]), list("ABCD")
WAVES = {"one": lambda x: np.sin(np.pi * x[0]), "two": lambda x: np.sin(2 * np.pi * x[0])}
TIMES, MOMENTS, SIGMA = np.arange(0, 2, 0.02), np.geomspace(0.01, 0.6, 10), 2e-3
KNOWN = {"one": 10 * np.cos(3 * TIMES), "two": 20 * np.cos(3 * TIMES)}
STUDY = """
[mesh]
box = [[0], [1]]
cells = [8]
[equation]
signals = ["air"]
c = "loss"
ambient = "air"
initial = 20
[parameters]
loss = [0.001, 0.1]
[[boundary]]
where = "all"
flux = 0
[sensors]
file = "sensors.csv"
[log]
file = "run.csv"
columns = { air = "T amb" }
time_unit = "s"
missing = [-9999]
[sources]
heater = 1
[model]
varying = true
"""


def noisy(values, sigma=SIGMA, seed=0):
    return values + sigma * np.random.default_rng(seed).standard_normal(values.shape)


def rod_log(times=TIMES, frequency=3.0):
    """u_t = 0.6 u_xx − 5 u + (10 sin πx + 20 sin 2πx) cos(frequency · t), at PLACES."""
    waves, t = np.pi * np.arange(1, 3), times[:, None]
    rates = 0.6 * waves**2 + 5
    modes = ((np.exp(1j * frequency * t) - np.exp(-rates * t)) / (rates + 1j * frequency)).real
    return modes * [10, 20] @ np.sin(waves[:, None] * PLACES)


def built(name):
    if name == "square":
        return fxpod.build(fxpod.Problem(square(16), T=math.inf, c=4), SENSORS[::2])
    line = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 32)
    c = fxpod.Parameter("c", 3, 8) if name in ("uncertain", "constant") else 5
    problem = fxpod.Problem(line, degree=2, a=0.6, c=c)
    if name == "constant":
        places, times = np.tile(PLACES, len(MOMENTS)), np.repeat(MOMENTS, len(PLACES))
        return fxpod.build(problem, places[:, None], WAVES, times=times, ids=IDS * len(MOMENTS))
    sources = None if name == "field" else WAVES
    return fxpod.build(problem, PLACES[:, None], sources, ids=IDS, varying=True)


def saved(name):
    return fxpod.load(RECORDED / f"{name}.npz")


def facts(history):
    order = in_order(history.points)
    return {
        **members(history, "times strengths total total_std predicted noise misfit lam"),
        **members(history, "adequate warnings parameters"),
        "f": history.source(1.01)[order],
        "u": history.state(1.01)[order],
        "at": history.at([[0.5]]),
    }


def given():
    model, log, tuning = saved("rod"), noisy(rod_log()), {"lam": 1e-3, "noise": SIGMA}
    gaps, uneven = log.copy(), TIMES + 0.005 * np.sin(TIMES * 1e3) ** 2
    gaps[20:23, 1] = np.nan
    live = model.follow(**tuning)
    rows = [live.update(t, row) for t, row in zip(TIMES, gaps, strict=True)]
    return {
        "plain": facts(model.track(log, TIMES, **tuning)),
        "gaps": facts(model.track(gaps, TIMES, lam={"one": 1e-3, "two": 1e-4}, noise=[SIGMA] * 4)),
        "uneven": facts(model.track(noisy(rod_log(uneven)), uneven, **tuning)),
        "known": facts(model.track(log, TIMES, known={"two": KNOWN["two"]}, bias=0.01, **tuning)),
        "field": facts(saved("field").track(log, TIMES, lam=[1e-4, 1e-3, None], noise=SIGMA)),
        "simulated": model.simulate(TIMES, KNOWN),
        "live": [members(row, "t strengths total total_std") for row in rows[5::10]],
    }


def followed():
    live, log = saved("rod").follow(lam=1e-6, noise=SIGMA * np.arange(1, 5)), noisy(rod_log())
    log[20:23, 1] = np.nan
    rows = [live.update(t, row) for t, row in zip(TIMES, log, strict=True)]
    return {"rows": [members(row, "t strengths total total_std") for row in rows[5::10]]}


def automatic():
    model, log = saved("rod"), noisy(rod_log())
    history = model.track(log, TIMES)
    history.save("out")
    live = model.follow(noise=history.noise, lam=history.lam, initial="unknown", bias=1e-4)
    rows = [live.update(t, row) for t, row in zip(TIMES[30:], log[30:], strict=True)]
    return {
        "auto": facts(history),
        "again": facts(model.track(noisy(rod_log(), seed=1), TIMES, lam=history.lam)),
        "bounded": facts(model.track(log, TIMES, bounds=(-30, 30), step=0.04, check=False)),
        "started": members(
            model.track(log[30:], TIMES[30:], initial="unknown"), "strengths adequate"
        ),
        "sharp": members(model.track(noisy(rod_log(frequency=0)), TIMES, sharp=True), "strengths"),
        "live": rows[-1].summary(),
        "files": {path.name: True for path in Path("out").iterdir()},
        "history.csv": table("out/history.csv"),
        "residuals.csv": table("out/residuals.csv")["columns"],
        "summary": dict.fromkeys(history.summary(), True),
    }


def parameters():
    model, constant = saved("uncertain"), saved("constant")
    tuned = model.calibrate(noisy(rod_log()), TIMES, known=KNOWN, noise=SIGMA)
    tuned.save("tuned.npz")
    readings = noisy(rod_log(MOMENTS, 0)).ravel()
    steady = constant.calibrate(readings, known={"one": 10, "two": 20})
    later = noisy(rod_log(), seed=1)
    return {
        "tuned": members(fxpod.load("tuned.npz"), "parameters correlations warnings"),
        "tracked": members(tuned.track(later, TIMES), "strengths parameters adequate"),
        "blind": members(model.track(later, TIMES), "strengths parameters adequate"),
        "fixed": members(model.fixed(c=5).track(later, TIMES), "strengths parameters"),
        "steady": members(steady, "parameters warnings"),
        "inverted": members(
            steady.invert(noisy(rod_log(MOMENTS, 0), seed=1).ravel(), bias=1e-3),
            "strengths parameters total total_std adequate",
        ),
        "uncalibrated": members(constant.invert(readings), "strengths parameters adequate"),
    }


def wells():
    """The sine series of 4 u − Δu = 3 δ(0.37, 0.58), at every second sensor."""
    waves, (x, y) = np.pi * np.arange(1, 300), SENSORS[::2].T
    terms = np.outer(np.sin(0.37 * waves), np.sin(0.58 * waves))
    terms *= 12 / (4 + np.add.outer(waves**2, waves**2))
    return noisy(
        (np.sin(np.outer(x, waves)) @ terms * np.sin(np.outer(y, waves))).sum(axis=1), 0.01
    )


def places():
    model = saved("square")
    found, plan = model.locate(wells(), sign=1), model.place(5, noise=0.01, keep=[3])
    found.save("found")
    plan.save("plan")
    spreads = np.sqrt(np.diagonal(found.covariances, axis1=1, axis2=2))
    return {
        "positions": {"value": found.positions, "std": spreads},
        "strengths": {"value": found.strengths, "std": found.strength_std},
        "found": members(found, "adequate warnings noise misfit predicted"),
        "counted": len(model.locate(wells(), count=1, noise=0.01).positions),
        "plan": members(plan, "rows positions errors warnings"),
        "detectable": model.detectable(0.01)[in_order(model.points)][20:30],
        "part": model.invert(wells()).total_in(fxpod.sources.box([[0, 0], [0.5, 1]])),
        "files": {path.name: True for path in [*Path("found").iterdir(), *Path("plan").iterdir()]},
        "sources.csv": table("found/sources.csv")["columns"],
    }


def commands():
    times = np.arange(0, 300, 2.0)
    log = noisy(np.outer(20 + 15 * (1 - np.exp(-0.01 * times)), [1, 1]), 0.01)
    log[7, 0] = -9999
    rows = ((t, *row, 25, 0.1) for t, row in zip(times, log, strict=True))
    write_rows("run.csv", "t,A,B,T amb,Power", rows)
    Path("sensors.csv").write_text("probe,x\nA,0.25\nB,0.75\n")
    Path("rod.toml").write_text(STUDY)
    run("solve rod.toml --fix loss=0.01 --outputs summary.json -o out")
    flags = ["--missing", "-9999", "--time-unit", "s", "--start", "first", "--column", "air=T amb"]
    known = "--known heater --column heater=Power --noise 0.01 --json"
    tuned = run(f"calibrate out/model.npz run.csv {known} -o tuned.npz", *flags)
    run("invert tuned.npz run.csv --bias 0.001 --step 4 --outputs json,csv -o tracked", *flags)
    keyboard, sys.stdin = sys.stdin, io.TextIOWrapper(io.BytesIO(Path("run.csv").read_bytes()))
    try:
        lines = run("follow out/model.npz --fix loss=0.01 --like out", *flags).splitlines()
    finally:
        sys.stdin = keyboard
    run("simulate rod.toml --inputs run.csv --fix loss=0.01 --known heater=0.1 -o log.csv")
    write_rows("wells.csv", "x,y,value", np.c_[SENSORS[::2], wells()])
    model = RECORDED / "square.npz"
    found = run("locate --count 1 --noise 0.01 --sign 1 --json -o found", model, "wells.csv")
    run("place --count 3 --noise 0.01 -o best.csv", model)
    return {
        "tuned": json.loads(tuned),
        "tracked": table("tracked/history.csv"),
        "live": json.loads(lines[-1]),
        "lines": len(lines),
        "log": table("log.csv"),
        "found": dict.fromkeys(json.loads(found), True),
        "best": table("best.csv"),
    }


def builds():
    return members(built("rod").track(noisy(rod_log()), TIMES), "strengths adequate warnings")


MODELS = ("rod", "field", "uncertain", "constant", "square")
CASES = {case.__name__: case for case in (given, followed, automatic, parameters, places)}
CASES |= {case.__name__: case for case in (commands, builds)}
