"""Located sources as data, as text and as files."""

from pathlib import Path
from typing import Any

import numpy as np

from fxpod.arrays import Array
from fxpod.reduced.location.locate import Located
from fxpod.reduced.location.region import Region
from fxpod.reports import exports, summary
from fxpod.reports.html.wording import with_std
from fxpod.storage.writing import atomically, require_writable

NAMES = ("location.png", "sources.csv", "probability.vtu", "residuals.csv", "summary.json")


def columns(found: Located) -> dict[str, Array]:
    """One row per source."""
    spreads = np.sqrt(np.abs(np.einsum("kii->ik", found.covariances)))
    return (
        dict(zip("xyz", found.positions.T, strict=False))
        | dict(zip(("x_std", "y_std", "z_std"), spreads, strict=False))
        | {"strength": found.strengths, "strength_std": found.strength_std}
    )


def density(found: Located) -> Array:
    """The probability per volume, as a share of its peak."""
    volumes = found.data.layout.nodal.derived(Region).node_volumes
    values = found.probability / np.where(volumes > 0, volumes, 1)
    return values / (values.max() or 1)


def facts(found: Located) -> dict[str, Any]:
    """The content of summary.json."""
    arrays = ("positions", "covariances", "strengths", "strength_std")
    others = ("noise", "misfit", "error_bars_include", "adequate", "warnings")
    return (
        {"count": len(found.positions)}
        | {name: getattr(found, name).tolist() for name in arrays}
        | {name: getattr(found, name) for name in others}
    )


def text(found: Located) -> str:
    lines = [
        f"sources   {len(found.positions) or 'none stands out from the noise'}",
        f"noise     {found.noise:.3g}",
        f"misfit    {found.misfit:.3g}",
        f"adequate  {summary.VERDICTS[found.adequate]}",
    ]
    if len(found.positions):
        lines += [f"the error bars include {', '.join(found.error_bars_include)}", ""]
        table = columns(found)
        for row in range(len(found.positions)):
            entries = (
                f"{name} = {with_std(table[name][row], table[f'{name}_std'][row])}"
                for name in table
                if not name.endswith("_std")
            )
            lines.append(f"{row + 1}  {'   '.join(entries)}")
    return "\n".join(lines)


def save(found: Located, folder: Path) -> None:
    from fxpod.reports import location_pictures

    for name in NAMES:
        require_writable(folder / name)
    layout = found.data.layout
    location_pictures.draw(found, folder / "location.png")
    exports.write_csv(folder / "sources.csv", columns(found))
    exports.write_vtu(folder / "probability.vtu", layout.nodal, {"probability": found.probability})
    exports.write_residuals(folder / "residuals.csv", layout, found.readings, found.predicted)
    with atomically(folder / "summary.json") as stream:
        stream.write(f"{summary.as_json(facts(found))}\n".encode())
