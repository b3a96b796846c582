"""The end of a log, which a delay hides from the sensors."""

import numpy as np
from scipy.special import erfc, erfcx

import fxpod
from fxpod.meshes import box_mesh


def test_the_bars_open_where_a_steady_inflow_may_have_changed_unseen():
    x, times = np.array([0.3, 0.6]), np.linspace(0, 0.5, 120)[1:]

    def front(start):
        """Ogata and Banks, for a speed of 3 and a dispersion of 0.06."""
        t = np.maximum(times[:, None] - start, 1e-12)
        ahead, behind = ((x + sign * 3 * t) / np.sqrt(0.24 * t) for sign in (-1, 1))
        return (erfc(ahead) + np.exp(50 * x - behind**2) * erfcx(behind)) / 2

    problem = fxpod.Problem(
        box_mesh([0, 1.5], 150), a=0.06, velocity=[3], boundary=[fxpod.Dirichlet("left")]
    )
    model = fxpod.build(problem, x, {"in": fxpod.sources.boundary_value("left")}, varying=True)
    readings = front(0) + front(0.47) + np.random.default_rng(0).normal(0, 0.005, (119, 2))
    found = model.track(readings, times).strengths["in"]
    assert (np.abs(found["value"] - 1 - (times > 0.47)) < 4 * found["std"]).all()
    assert found["std"][times < 0.35].max() < 0.02
