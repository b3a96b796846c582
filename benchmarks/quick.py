"""The quick benchmarks. Each row is a ratio within this run, on one thread per process."""

import offline
import online
import scaling

if __name__ == "__main__":
    offline.against_peers(128, 32, plain="≥ 4", pymor=None)
    offline.against_peers(256, 32, plain="≥ 5", pymor="≥ 12")
    offline.pymor_methods(64)
    offline.against_steps(256)
    offline.time_series(96)
    online.against_full_order(256)
    online.sharp(32, "")
    online.sharp(128, "≥ 1")
    online.whole_command()
    scaling.many_sensors()
