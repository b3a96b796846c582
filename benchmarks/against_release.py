"""Default builds against those of an earlier checkout, which FXPOD_RELEASE names.

The two take turns on this machine, each in its own environment, and processor times are compared.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from harness import row, run

HERE = Path(__file__).resolve().parent


def measured(checkout: Path, **case: object) -> dict:
    # Inside one environment, `run` would carry on in it.
    ours = str(Path(sys.prefix))
    env = {
        key: os.pathsep.join(part for part in value.split(os.pathsep) if ours not in part)
        for key, value in os.environ.items()
    }
    command = [checkout / "run", "python", "-P", HERE / "default_builds.py", json.dumps(case)]
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True, timeout=3000)
    return json.loads(done.stdout)


def compare(what: str, faster: str, smaller: str = "", rounds: int = 2, **case: object) -> None:
    checkouts = Path(os.environ["FXPOD_RELEASE"]).resolve(), HERE.parent
    runs = [[measured(checkout, **case) for checkout in checkouts] for _ in range(rounds)]
    old, new = (min(each, key=lambda run: run["build"]) for each in zip(*runs, strict=True))
    detail = f"{old['build']:.3g} s / {new['build']:.3g} s; " + ", ".join(
        f"{key} {old[key]:.3g} / {new[key]:.3g}"
        for key in ("setup", "modes", "states", "error", "mesh_error")
        if old[key]
    )
    row(f"{what}: time", old["build"] / new["build"], faster, detail)
    if smaller:
        detail = f"{old['peak'] / 1e9:.2f} GB / {new['peak'] / 1e9:.2f} GB"
        row(f"{what}: memory", old["peak"] / new["peak"], smaller, detail)


ROWS = {
    "demo": partial(compare, "the demo", "≥ 2", kind="demo", cells=32, repeats=3),
    "starter": partial(compare, "the starter", "≥ 2", kind="starter", cells=32, repeats=3),
    "discs": partial(compare, "POD, 160²", "", kind="pod", cells=160, dim=2, steps=128, repeats=3),
    "callables": partial(
        compare, "POD of callables", "", kind="pod", cells=160, dim=2, plain=True, repeats=3
    ),
    "adjoint": partial(compare, "adjoint, 128²", "", kind="adjoint", cells=128),
    "varying": partial(compare, "two parameters", "≥ 3.5", rounds=2, kind="varying", cells=201),
    "pod-3d": partial(compare, "POD, 64³", "≥ 3", "≥ 2.5", rounds=1, kind="pod", cells=64, dim=3),
}

if __name__ == "__main__":
    if "FXPOD_RELEASE" not in os.environ:
        sys.exit("set FXPOD_RELEASE to a checkout of the release to compare with")
    run(ROWS)
