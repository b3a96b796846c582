"""lam="auto" against the best λ, on the benchmark's problems."""

import accuracy
import numpy as np


def test_the_error_is_near_the_best():
    errors, best = accuracy.rules_against_best(("auto",), (0, *accuracy.LEVELS))["auto"]
    assert len(errors) == 112
    assert np.median(errors / best) <= 1.1
    assert np.max(errors - best) <= 0.2
