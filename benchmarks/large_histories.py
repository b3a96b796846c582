"""What gaps, offsets, many sources and parameters cost a history, against the plain call."""

import tracemalloc
from functools import cache

from harness import row, run

import numpy as np
from histories import clocked

import fxpod
from fxpod.meshes import box_mesh

GAP = 0.01


@cache
def rod(sensors: int, sources: int, uncertain: bool = False) -> fxpod.Model:
    a, c = (
        (fxpod.Parameter("a", 0.005, 0.02), fxpod.Parameter("c", 0.5, 2))
        if uncertain
        else (0.01, 1)
    )
    problem = fxpod.Problem(box_mesh([0, 1], max(100, 2 * sources)), a=a, c=c)
    ends = np.linspace(0.02, 0.98, sources + 1)
    parts = [fxpod.sources.box(ends[k : k + 2, None]) for k in range(sources)]
    return fxpod.build(problem, np.linspace(0.02, 0.98, sensors)[:, None], parts, varying=True)


def logged(model: fxpod.Model, rows: int, jitter: float = 0, gaps: float = 0) -> tuple:
    """Smooth strengths, read with a noise of 0.1% of the largest reading."""
    random, names = np.random.default_rng(0), model.info()["sources"]
    times = GAP * (np.arange(1, rows + 1) + jitter * random.uniform(-1, 1, rows))
    known = {
        name: 1 + 0.5 * np.sin(random.uniform(1, 5) * times + 7 * random.random()) for name in names
    }
    readings = model.simulate(times, known)
    readings += 1e-3 * readings.max() * random.normal(size=readings.shape)
    return np.where(random.random(readings.shape) < gaps, np.nan, readings), times


def compared(label: str, target: str, plain: object, other: object) -> None:
    first, second = clocked(plain)[0], clocked(other)[0]
    row(label, second / first, target, f"{second:.2f} s against {first:.2f} s")


def uneven() -> None:
    model = rod(40, 20)
    even, rough = logged(model, 500), logged(model, 500, 0.2, 0.02)
    model.track(even[0][:20], even[1][:20])
    label = "40 sensors, 20 sources, 500 rows: jitter and 2% gaps / even"
    compared(label, "≤ 3", lambda: model.track(*even), lambda: model.track(*rough))
    tracemalloc.start()
    model.track(*rough)
    row("  its peak memory, in MB", tracemalloc.get_traced_memory()[1] / 1e6, "≤ 400", "")
    tracemalloc.stop()


def many_sensors() -> None:
    model = rod(1000, 10)
    log, gapped = logged(model, 500), logged(model, 500, 0, 0.02)
    for name, other in {
        "bias": lambda: model.track(*log, bias=1e-3),
        "2% gaps": lambda: model.track(*gapped),
    }.items():
        compared(
            f"1,000 sensors, 500 rows: {name} / plain", "≤ 3", lambda: model.track(*log), other
        )


def many_sources() -> None:
    model = rod(400, 200)
    log, label = logged(model, 200), "400 sensors, 200 sources, 200 rows: automatic / λ given"
    compared(
        label, "≤ 10", lambda: model.track(*log, lam=1e-3, noise=1e-3), lambda: model.track(*log)
    )


def parameters() -> None:
    model = rod(12, 4, True)
    fixed = model.fixed(a=0.012, c=0.8)
    log, label = logged(fixed, 500), "12 sensors, 4 sources, 500 rows: two parameters / fixed"
    compared(label, "≤ 5", lambda: fixed.track(*log), lambda: model.track(*log))


def live() -> None:
    def follow(sensors: int) -> object:
        model = rod(sensors, 10)
        rows = [*zip(*logged(model, 100, 0, 0.02)[::-1], strict=True)]
        follower = model.follow(noise=1e-3, lam=1e-3)
        return lambda: [follower.update(*each) for each in rows]

    compared("follow with gaps in every row: 2,000 sensors / 500", "≤ 4", follow(500), follow(2000))


ROWS = {work.__name__: work for work in (uneven, many_sensors, many_sources, parameters, live)}

if __name__ == "__main__":
    run(ROWS)
