"""Numbers as a reader wants them."""

import math


def with_std(value: float, std: float | None) -> str:
    """A value to as many digits as its error bar makes worthwhile."""
    if std is None or math.isnan(std):
        return f"{value:.4g}"
    if not 1e-12 * abs(value) < std < math.inf:
        return f"{value:.5g} ± {std:.2g}"
    if abs(value) < std / 10:
        return f"{float(f'{value:.2g}'):g} ± {float(f'{std:.2g}'):g}"
    decimals = 1 - int(f"{std:.1e}".partition("e")[2])
    value, std = round(value, decimals) + 0.0, round(std, decimals)
    if abs(decimals) > 6:
        return f"{value:.12g} ± {std:.2g}"
    return " ± ".join(f"{each:.{max(decimals, 0)}f}" for each in (value, std))
