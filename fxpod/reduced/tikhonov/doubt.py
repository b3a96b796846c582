"""Errors that the noise and the prior do not account for."""

from typing import NamedTuple

from fxpod.arrays import Array


class Doubt(NamedTuple):
    """Independent errors of one standard deviation each, one per row.

    Where both are given, row k of `weights` and row k of `readings` are one error, and add up.

    Attributes:
        label: Completes "the error bars include …".
        weights: Deviations of w, (errors, modes).
        readings: Deviations of all the model's readings, unweighted, (errors, readings).
            They are passed through the estimator.
    """

    label: str
    weights: Array | None = None
    readings: Array | None = None
