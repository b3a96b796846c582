"""Numbers as a reader wants them."""

import math


def with_std(value: float, std: float | None) -> str:
    """A value to as many digits as its error bar makes worthwhile."""
    if std is None or math.isnan(std):
        return f"{value:.4g}"
    ratio = abs(value) / std if std else math.inf
    digits = (
        math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2
        if 1 < ratio < 1e9
        else 2
        if ratio <= 1
        else 6
    )
    return f"{float(f'{value:.{digits}g}'):.12g} ± {float(f'{std:.2g}'):g}"
