"""Errors that the noise and the prior do not account for."""

from typing import NamedTuple

from fxpod.arrays import Array

# The labels of the errors that a report names as left out, unless a doubt carries them.
BASIS = "the basis's own error"
MESH = "the mesh's error"
STEP = "the time step's error"
CORRELATION = "correlated residuals"


class Doubt(NamedTuple):
    """Independent errors of one standard deviation each, one per row.

    Row k of each part that is given belongs to error k, and the parts add up.

    Attributes:
        label: Completes "the error bars include …".
        weights: Deviations of w, (errors, modes).
        readings: Deviations of all the model's readings, unweighted, (errors, readings).
            They are passed through the estimator.
        training: Deviations of f along the model's training sources, (errors, sources).
        strengths: Deviations of the named sources' values, where they are not those of w.
    """

    label: str
    weights: Array | None = None
    readings: Array | None = None
    training: Array | None = None
    strengths: Array | None = None
