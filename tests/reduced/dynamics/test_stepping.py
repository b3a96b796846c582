"""Time stepping of the reduced equation, against SciPy's integrator and a plain loop."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fxpod.reduced.model.stepping import interpolated, march, transitions
from rods import rod

KINDS = [{}, {"loss": 0.0}, {"velocity": 8.0}]


def case(uneven, rows=60, **options):
    random = np.random.default_rng(0)
    space = replace(rod(8, (0.3, 0.7), **options), start=random.normal(size=8))
    times = np.cumsum(random.uniform(0.002, 0.03, rows) if uneven else np.full(rows, 0.02))
    return space, times, random.normal(size=(rows, 3))


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("options", KINDS)
def test_exact_steps_agree_with_an_integrator(options, uneven):
    space, times, inputs = case(uneven, **options)

    def rate(t, y):
        return space.A @ y + space.B @ [np.interp(t, times, x) for x in inputs.T]

    expected = [space.start]
    for span in zip([0, *times], times, strict=False):
        expected.append(solve_ivp(rate, span, expected[-1], rtol=1e-9, atol=1e-11).y[:, -1])
    assert march(space, times, inputs) == pytest.approx(np.array(expected[1:]), abs=1e-7)


@pytest.mark.parametrize("dt", [0.001, 0.02, 0.07])
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("options", KINDS)
def test_backward_euler_agrees_with_a_plain_loop(options, uneven, dt):
    space, times, inputs = case(uneven, dt=dt, **options)

    def step(y, length, t):
        push = space.B @ interpolated(times, inputs, np.array([t]))[0]
        return np.linalg.solve(np.eye(8) - length * space.A, y + length * push)

    y, done, expected = space.start, 0, []
    for t in times:
        while (done + 1) * dt <= t + 1e-12:
            done += 1
            y = step(y, dt, done * dt)
        expected.append(step(y, t - done * dt, t))
    assert march(space, times, inputs) == pytest.approx(np.array(expected), abs=1e-8)


@pytest.mark.parametrize("dt", [None, 0.005])
@pytest.mark.parametrize("options", KINDS)
def test_transitions_repeat_a_long_march(options, dt):
    space, times, inputs = case(False, rows=2100, dt=dt, **options)
    (decay,), (hold,), (ramp,) = transitions(space, np.array([0.02]))
    states = march(space, times, inputs)
    stepped = states[:-1] @ decay.T + inputs[:-1] @ hold.T + np.diff(inputs, axis=0) @ ramp.T
    assert np.abs(stepped - states[1:]).max() < 1e-9
