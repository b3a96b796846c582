"""Orthogonal factorisations, on either side of the limit of Cholesky-QR."""

import numpy as np
import pytest

from fxpod.parallel.blocks import orthonormal_rows, triangular_factor

CONDITIONS = [1e2, 1e5, 1e7, 1e12]


def rows_of(condition):
    random, values = np.random.default_rng(0), np.geomspace(1, 1 / condition, 20)
    left, right = (np.linalg.qr(random.normal(size=(n, 20)))[0] for n in (20, 1500))
    return values, (left * values) @ right.T


@pytest.mark.parallel
@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_triangular_factor_keeps_the_singular_values(comm, condition):
    values, rows = rows_of(condition)
    mine = np.array_split(rows, comm.size, axis=1)[comm.rank]
    upper = triangular_factor(comm, mine, np.full(mine.shape[1], 4.0))
    assert np.linalg.svd(upper)[1] == pytest.approx(2 * values, rel=1e-3, abs=0)


@pytest.mark.parametrize("condition", CONDITIONS)
def test_orthonormal_rows_span_the_given_ones(condition):
    rows = rows_of(condition)[1]
    basis = orthonormal_rows(rows)
    assert basis @ basis.T == pytest.approx(np.eye(20), abs=1e-13)
    assert rows @ basis.T @ basis == pytest.approx(rows, abs=1e-11)
