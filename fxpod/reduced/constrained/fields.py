"""Sharp and bounded answers, on the nodal field with a model's low-rank forward map."""

import math

import numpy as np

from fxpod.reduced.constrained import admm
from fxpod.reduced.estimate import Estimate, FieldEstimate, ModalEstimate
from fxpod.reduced.options import Request, checked_bounds
from fxpod.reduced.tikhonov import iteration

# Bounds that bind regularise too, so lam="auto" damps this much less beside them.
_BOUNDED_SHARE = 0.2


def constrained_estimate(smooth: ModalEstimate, request: Request) -> Estimate:
    """The answer with `request`'s bounds or total variation, given the one without."""
    operator, nodal, start = smooth.operator, smooth.layout.nodal, smooth.source
    lower, upper = checked_bounds(
        (None, None) if request.bounds is None else request.bounds, len(start), "node"
    )
    if not request.sharp and ((lower <= start) & (start <= upper)).all():
        return smooth

    # For any nodal f, the readings are those of its projection Φᵀ R f on the adjoint modes.
    general, calculus = operator.general_modes, nodal.derived(admm.Calculus)
    task = admm.Task(
        nodal=nodal,
        coupling=operator.coupling[:, :general],
        data=operator.patterns @ operator.select(smooth.signal),
        lower=lower,
        upper=upper,
        start=start,
        contrast=float(np.clip(operator.spectra[0].squares[0] / smooth.damping, 1e2, 1e10)),
        tol=request.tol or admm.TOLERANCE,
        most=request.max_iterations or admm.MOST_STEPS,
    )
    is_automatic = request.lam == "auto"
    if request.sharp:
        damping = (
            _matching_damping(smooth, calculus) if is_automatic else request.lam * operator.count
        )
        found = admm.minimise_variation(task, damping)
    else:
        damping = smooth.damping * (_BOUNDED_SHARE if is_automatic else 1)
        family = nodal.modes[:, general:] @ smooth.weights[general:]
        found = admm.minimise_quadratic(task, damping, family)

    reduction = operator.data.reduction
    weighted = nodal.penalty @ found.solution
    response = (
        reduction.coupling[:, :general] @ (weighted @ nodal.modes)[:general] @ reduction.patterns
    )
    residuals = operator.select(smooth.signal - response)
    unfinished = [] if found.converged else [iteration.out_of_iterations(found.iterations)]
    estimate = FieldEstimate(
        layout=smooth.layout,
        kind=smooth.kind,
        modes=smooth.modes,
        readings=smooth.readings,
        source=found.solution,
        predicted=operator.data.offset + response,
        lam=damping / operator.count,
        noise=smooth.noise,
        misfit=math.sqrt(residuals @ residuals / operator.count),
        # R maps the constant 1 to the integrals of the basis functions.
        total=float(weighted.sum()),
        warnings=[*smooth.warnings, *unfinished],
        history=smooth.history,
        iterations=found.iterations,
        converged=found.converged,
        sharp=bool(request.sharp),
        bounded=request.bounds is not None,
    )
    estimate.operator, estimate.parameters = operator, smooth.parameters
    return estimate


def _matching_damping(smooth: ModalEstimate, calculus: admm.Calculus) -> float:
    """The weight at which the total variation resists a scaling of `smooth` as its penalty does."""
    f = smooth.source
    nearly_flat = 1e-3 * (calculus.node_volumes @ np.abs(f)) / calculus.width
    variation = max(calculus.variation(f), nearly_flat)
    if not variation:
        return smooth.damping
    return 2 * smooth.damping * float(f @ (smooth.layout.nodal.penalty @ f)) / variation
