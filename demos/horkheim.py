"""Where was the pump? Four field pumping tests, each located blind from the other wells.

A uniform aquifer is calibrated on three tests, and the fourth test's pump is then sought.
Schad (1997) measured the data. They come with github.com/GeoStat-Examples/
welltestpy-field-site-analysis (commit 47c2694), and are read here as CSV: wells.csv (well, x, y),
tests.csv (test, pumping well, rate) and test_NAME.csv (well, seconds, drawdown).
"""

from pathlib import Path

import numpy as np
from matplotlib.patches import Ellipse

import fxpod
from common import panels, save, say, start

GEOMETRY = Path(__file__).parents[1] / "meshes" / "well_field.geo"


def table(path: Path) -> list[list[str]]:
    return [line.split(",") for line in path.read_text().split()[1:]]


def main(data: Path, folder: Path) -> dict:
    wells = {name: np.array([float(x), float(y)]) for name, x, y, *_ in table(data / "wells.csv")}
    rates = {well: float(rate) for _, well, rate, *_ in table(data / "tests.csv")}
    # The level in a pumped well says more about the well than about the aquifer.
    rows = [(p, *row) for p in rates for row in table(data / f"test_{p}.csv") if row[0] != p]
    pumps, names, times, drawdowns = map(np.array, zip(*rows, strict=True))
    readings = {pump: np.where(pumps == pump, drawdowns.astype(float), np.nan) for pump in rates}

    problem = fxpod.Problem(
        fxpod.read_mesh(GEOMETRY),
        a=fxpod.Parameter("a", 0.01, 0.15),
        capacity=fxpod.Parameter("capacity", 0.003, 0.1),
    )
    sources = {pump: fxpod.sources.point(wells[pump]) for pump in rates}
    sensors = [wells[name] for name in names]
    model = fxpod.build(problem, sensors, sources, times=times.astype(float), basis="hybrid")

    figure, axes = panels(2, 2, 4.2)
    outcomes = {}
    for pump, panel in zip(rates, axes.flat, strict=True):
        tuned = model
        for other in rates:
            if other != pump:
                known = dict.fromkeys(rates, 0.0) | {other: rates[other]}
                tuned = tuned.calibrate(readings[other], known=known)
        found = tuned.locate(readings[pump])
        gap, spread = wells[pump] - found.positions[0], found.covariances[0]
        outcomes[pump] = {
            "count": len(found.positions),
            "miss": np.linalg.norm(gap),
            "stds": np.sqrt(gap @ np.linalg.solve(spread, gap)),
            "rate": found.strengths[0] / rates[pump],
            "rate_std": found.strength_std[0] / rates[pump],
        }
        title = (
            "{miss:.1f} m or {stds:.1f} std off, {rate:.2f} ± {rate_std:.2f} × its rate"
        ).format(**outcomes[pump])
        say(f"{pump}: {title}")
        draw(panel, found, wells, pump, f"{pump}: {title}")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, folder / "horkheim.png")
    return outcomes


def draw(panel, found, wells: dict, pump: str, title: str) -> None:
    panel.plot(*np.transpose([wells[w] for w in wells if w != pump]), "k^", label="wells read")
    panel.plot(*wells[pump], "gx", markersize=9, markeredgewidth=2, label="true pump")
    panel.plot(*found.positions.T, "C0+", markersize=9, label="found")
    values, vectors = np.linalg.eigh(found.covariances[0])
    size, angle = 2 * 2.448 * np.sqrt(values), np.degrees(np.arctan2(*vectors[::-1, 0]))
    panel.add_patch(Ellipse(found.positions[0], *size, angle=angle, alpha=0.2, label="95% ellipse"))
    panel.set(xlim=(-27, 27), ylim=(-27, 27), xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.set_title(title, fontsize="medium")


if __name__ == "__main__":
    start(main, data="a folder with wells.csv, tests.csv and test_p05.csv …")
