"""The rate of a pump, from the drawdown measured in two field tests.

The data come with TTim (github.com/mbakker7/ttim, commit e757590, docs/03pumpingtests/data).
The aquifers' values were fitted with the known rate, so this checks the solver; it is not blind.
"""

from pathlib import Path

import numpy as np

import fxpod
from common import panels, save, say, start

GEOMETRY = Path(__file__).parents[1] / "meshes" / "aquifer.geo"
# Metres and days: the aquifer, the true rate, and each file's distance from the pump.
TESTS = {
    "Dalem": (
        {"a": 1677, "capacity": 1.76e-3, "c": 3.02e-3},
        761,
        {f"dalem_p{distance}.txt": distance for distance in (30, 60, 90, 120)},
    ),
    "Sioux Flats": (
        {"a": 4310, "capacity": 0.064},
        6605.75,
        {f"sioux{feet}.txt": 0.3048 * feet for feet in (100, 200, 400)},
    ),
}


def main(data: Path, folder: Path) -> dict:
    aquifer = fxpod.read_mesh(GEOMETRY)
    figure, axes = panels(1, 2, 4.2)
    ratios = {}
    for (name, (values, rate, wells)), panel in zip(TESTS.items(), axes, strict=True):
        rows = [(r, t, head) for file, r in wells.items() for t, head in np.loadtxt(data / file)]
        distances, times, heads = np.transpose(rows)
        sensors = np.column_stack([distances, 0 * distances])
        pump = {"pump": fxpod.sources.point([0, 0], -1)}
        problem = fxpod.Problem(aquifer, degree=2, **values)
        result = fxpod.build(problem, sensors, pump, times=times, basis="sources").invert(heads)

        found = result.strengths["pump"]
        ratios[name] = found["value"] / rate
        title = f"{name}: {found['value']:.0f} ± {found['std']:.0f} m³/d (true: {rate:.0f})"
        say(title, *result.warnings)
        for colour, distance in enumerate(wells.values()):
            well = distances == distance
            panel.semilogx(times[well], heads[well], f"C{colour}.", label=f"{distance:.0f} m")
            panel.semilogx(times[well], result.predicted[well], f"C{colour}")
        panel.set(xlim=(2e-3, 2), title=title, xlabel="time (d)", ylabel="change of head (m)")
        panel.tick_params(which="minor", labelbottom=False)
        panel.legend(title="dots: measured; lines: model", ncols=2, loc="lower left")
        panel.margins(y=0.25)
    save(figure, folder / "pumping.png")
    return ratios


if __name__ == "__main__":
    start(main, data="a folder with dalem_p30.txt … and sioux100.txt …")
