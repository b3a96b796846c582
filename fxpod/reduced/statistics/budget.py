"""The error budget: the posterior of a stated model, plus independent errors, which add.

For a linear functional q of the unknowns, and an estimator G from the readings to them,

    Var q = (the posterior's variance) + Σ_terms Σ_k (qᵀ G e_k)²

where each e_k is an error of the readings, one standard deviation large.
"""

import math
from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

from fxpod.arrays import Array
from fxpod.reduced.model.parameters import ParameterPosterior


class Cause(StrEnum):
    """The values are the keys of the public `error_budget`."""

    NOISE = "noise"
    REGULARISATION = "regularisation"
    OFFSETS = "offsets"
    START = "start"
    OUTAGE = "outage"
    LATE_CHANGE = "late change"
    EDGES = "edges"
    CORRELATION = "correlation"
    BASIS = "basis"
    REDUCTION = "reduction"
    MESH = "mesh"
    STEP = "time step"
    PARAMETERS = "parameters"
    DISCREPANCY = "discrepancy"
    AMBIGUITY = "ambiguity"


Budget = dict[Cause, Any]


class ErrorTerm(NamedTuple):
    """Independent errors from one cause, of one standard deviation each. One form is given.

    Attributes:
        readings: Each is an error of all readings, unweighted, which the estimator passes on.
        changes: Gives each error's change of any functionals directly.
    """

    cause: Cause
    readings: Any = None
    changes: Any = None


class LinearFit(Protocol):
    """Tikhonov's answer, the smoother's, or a linearised fit. Each has its own functionals."""

    def response(self, perturbations: Any, functionals: Any) -> Iterable[Array]:
        """What each change of the readings does to the functionals."""

    def variance(self, functionals: Any) -> Budget:
        """Their variance under the posterior alone."""


def changes_of(fit: LinearFit, term: ErrorTerm, functionals: Any) -> Any:
    return term.changes(functionals) if term.changes else fit.response(term.readings, functionals)


def error_budget(fit: LinearFit, terms: Iterable[ErrorTerm], functionals: Any) -> Budget:
    """The variance of the functionals from each cause."""
    budget = dict(fit.variance(functionals))
    for term in terms:
        squares = sum(change**2 for change in changes_of(fit, term, functionals))
        budget[term.cause] = budget.get(term.cause, 0) + squares
    return budget


def over_draws(posterior: ParameterPosterior, answer: Callable[[Array], Any]) -> Iterable[Any]:
    """The independent errors of answer(shares) that the parameters' posterior causes."""
    centre, root = answer(posterior.shares), math.sqrt(len(posterior.draws))
    return ((answer(draw) - centre) / root for draw in posterior.draws)
