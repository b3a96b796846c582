"""Small state spaces by finite volumes, for tests that need no finite elements."""

import numpy as np

from fxpod.reduced.model.state_space import StateSpace


def rod(cells=20, sources=(0.3,), sensors=(0.1, 0.9), *, loss=1.0, velocity=0.0, dt=None):
    """u' + velocity u_x = u_xx − loss u + bumps at `sources`, on an insulated unit rod."""
    x = (np.arange(cells) + 0.5) / cells
    steps = np.diff(np.eye(cells), axis=0)
    drift = -(cells**2) * steps.T @ steps - loss * np.eye(cells)
    drift -= velocity * cells * (np.eye(cells) - np.eye(cells, k=-1))
    drive = np.column_stack([*(np.exp(-(((x - at) / 0.08) ** 2)) for at in sources), 0 * x])
    rates, shapes = np.linalg.eigh(-drift) if not velocity else (None, np.eye(cells))
    rates = None if velocity else np.maximum(rates, 0)
    return StateSpace(
        A=drift if velocity else np.diag(-rates),
        rates=rates,
        B=shapes.T @ drive,
        start=np.zeros(cells),
        expansion=shapes,
        bypass=np.zeros(drive.shape),
        sensors=np.array([[np.interp(at, x, hat) for hat in np.eye(cells)] for at in sensors]),
        dt=dt,
    )
