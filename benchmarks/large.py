"""The large benchmarks. They need two idle cores and 16 GB."""

from pathlib import Path

import offline
import scaling

if __name__ == "__main__":
    scaling.two_ranks(64, 3, 15)
    scaling.two_ranks(512, 2, 15, repeats=2)
    scaling.two_ranks(512, 2, 64)
    scaling.tenfold(Path("results/scaling.png"))
    scaling.million_unknowns()
    offline.against_peers(256, 256, plain=None, pymor="≥ 60")
