"""The large benchmarks: all rows, or those named. They need two idle cores and 24 GB."""

from pathlib import Path

from harness import run

import builds

import offline
import scaling

ROWS = {
    "adjoint-3d": builds.adjoint_in_3d,
    "estimate-2d": lambda: builds.error_estimate(512, 2),
    "estimate-3d": lambda: builds.error_estimate(40, 3),
    "ranks-2d": lambda: (scaling.two_ranks(512, 2, 15, repeats=2), scaling.two_ranks(512, 2, 64)),
    "ranks-3d": lambda: scaling.two_ranks(64, 3, 15),
    "tenfold": lambda: scaling.tenfold(Path("results/scaling.png")),
    "varying": lambda: scaling.tenfold_equation("varying"),
    "parametric": lambda: scaling.tenfold_equation("parametric"),
    "million": lambda: scaling.millions_of_unknowns(99, 8),
    "largest": lambda: scaling.millions_of_unknowns(116, 14),
    "pymor": lambda: offline.against_peers(256, 256, plain=None, pymor="≥ 60"),
}

if __name__ == "__main__":
    run(ROWS)
