"""Sharp and bounded answers, on the nodal field with a model's low-rank forward map."""

import math

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError
from fxpod.reduced.model.data import Nodal
from fxpod.reduced.model.region import Region
from fxpod.reduced.static import admm
from fxpod.reduced.static.estimate import Estimate, ModalEstimate
from fxpod.reduced.static.options import Request, checked_bounds

# Bounds that bind regularise too, so lam="auto" damps this much less beside them.
_BOUNDED_SHARE = 0.2
_NEARLY_ALL = 0.99


def constrained_estimate(smooth: ModalEstimate, request: Request) -> Estimate:
    """The answer with `request`'s bounds or total variation, given the one without."""
    operator, whole = smooth.operator, smooth.layout.nodal
    limits = (None, None) if request.bounds is None else request.bounds
    sought = slice(None) if whole.support is None else whole.support
    lower, upper = (end[sought] for end in checked_bounds(limits, len(smooth.source), "node"))
    start = smooth.source[sought]
    if not request.sharp and ((lower <= start) & (start <= upper)).all():
        return smooth
    source = np.zeros_like(smooth.source)
    nodal = whole if whole.support is None else whole.derived(_within_support)
    if np.abs(start).sum() < _NEARLY_ALL * np.abs(smooth.source).sum():
        raise InputError(
            "this answer uses sources outside the support, which bounds and sharp cannot keep; "
            "widen the support to hold them, or leave out bounds and sharp"
        )

    # For any nodal f, the readings are those of its projection Φᵀ R f on the adjoint modes.
    general = operator.general_modes
    task = admm.Task(
        nodal=nodal,
        coupling=operator.coupling[:, :general],
        data=operator.patterns @ operator.whiten(smooth.signal),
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
            _matching_damping(smooth.damping, start, nodal)
            if is_automatic
            else request.lam * operator.count
        )
        found = admm.minimise_variation(task, damping)
    else:
        damping = smooth.damping * (_BOUNDED_SHARE if is_automatic else 1)
        family = nodal.modes[:, general:] @ smooth.weights[general:]
        found = admm.minimise_quadratic(task, damping, family)

    reduction, source[sought] = operator.data.reduction, found.solution
    weighted = nodal.penalty @ found.solution
    response = (
        reduction.coupling[:, :general] @ (weighted @ nodal.modes)[:general] @ reduction.patterns
    )
    residuals = operator.whiten(smooth.signal - response)
    return Estimate(
        operator=operator,
        parameters=smooth.parameters,
        layout=smooth.layout,
        kind=smooth.kind,
        modes=smooth.modes,
        readings=smooth.readings,
        source=source,
        predicted=operator.data.offset + response,
        lam=damping / operator.count,
        noise=smooth.noise,
        misfit=math.sqrt(residuals @ residuals / operator.count),
        # R maps the constant 1 to the integrals of the basis functions.
        total=float(weighted.sum()),
        findings=[*smooth.findings, *found.findings],
        history=smooth.history,
        iterations=found.iterations,
        converged=found.converged,
        sharp=bool(request.sharp),
        bounded=request.bounds is not None,
    )


def _within_support(nodal: Nodal) -> Nodal:
    """The support as a mesh of its own: of cells, or of faces for a flux."""
    cells, inside = nodal.derived(Region).cells, np.flatnonzero(np.asarray(nodal.support))
    if cells.shape[1] == 1:
        raise InputError(
            "a flux at an end of an interval is one number, so it needs no field: give it as a "
            "boundary_flux source, with basis 'sources', whose bounds limit that number"
        )
    penalty = nodal.penalty[inside][:, inside]
    rows = {"values": penalty.data, "columns": penalty.indices, "starts": penalty.indptr}
    arrays = {"points": nodal.points[inside], "modes": nodal.modes[inside]}
    arrays |= {f"penalty_{part}": array for part, array in rows.items()}
    return Nodal(arrays | {"cells": np.searchsorted(inside, cells)})


def _matching_damping(damping: float, f: Array, nodal: Nodal) -> float:
    """The weight at which the total variation resists a scaling of `f` as its penalty does."""
    calculus = nodal.derived(admm.Calculus)
    nearly_flat = 1e-3 * (calculus.node_volumes @ np.abs(f)) / calculus.width
    variation = max(calculus.variation(f), nearly_flat)
    return 2 * damping * float(f @ (nodal.penalty @ f)) / variation if variation else damping
