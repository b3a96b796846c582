"""The quick benchmarks: all rows, or those named. Each is a ratio within one run."""

from harness import run

import builds

import offline
import online
import scaling

ROWS = {
    "boxes": builds.boxes,
    "chip": builds.chip,
    "discs": builds.pod_of_discs,
    "adjoint": builds.adjoint_of_many_sensors,
    "series": builds.time_series,
    "plain": lambda: offline.against_peers(128, 32, plain="≥ 4", pymor=None),
    "pymor": lambda: offline.against_peers(256, 32, plain="≥ 5", pymor="≥ 12"),
    "pymor-methods": lambda: offline.pymor_methods(64),
    "steps": lambda: offline.against_steps(256),
    "online": lambda: online.against_full_order(256),
    "sharp": lambda: (online.sharp(32, ""), online.sharp(128, "≥ 3")),
    "command": online.whole_command,
    "sensors": scaling.many_sensors,
}

if __name__ == "__main__":
    run(ROWS)
