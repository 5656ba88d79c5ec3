"""The kernels with unsigned indices, on problems that are small enough to run without the JIT."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sr3nb._losses.glm import Derivatives
from sr3nb._operators.columns import DenseColumns, SparseColumns
from sr3nb._operators.sparse import SparseOperator
from sr3nb._runtime import costs
from sr3nb._solvers.prox_newton import _MatrixFreeModel


@pytest.mark.parametrize("prefetch_from", [0, 10**9])
@pytest.mark.parametrize("ones", [False, True])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_sparse_products_are_the_dense_ones(prefetch_from, ones, form, monkeypatch):
    monkeypatch.setattr(costs, "PREFETCH_FROM_COLUMNS", prefetch_from)
    monkeypatch.setattr(costs, "UNROLL_FROM_ENTRIES", 0)
    rng = np.random.default_rng(0)
    M = (rng.random((40, 30)).argsort(axis=1) < 5) * (1.0 if ones else rng.normal(size=(40, 30)))
    A, x, y = SparseOperator("A", form(M), 1), rng.normal(size=(1, 30)), rng.random((1, 40))
    assert_allclose(A.norms.squared, (M**2).sum(axis=0))
    assert_allclose(A.forward(x), x @ M.T)
    assert_allclose(A.adjoint(y), y @ M)
    assert_allclose(A.gram(x), x @ M.T @ M)
    many = rng.normal(size=(9, 30))  # enough targets to fill the SIMD lanes, and one more
    assert_allclose(A.gram(many), many @ M.T @ M)
    assert_allclose(A.gradient_and_rss(x, y)[0], (x @ M.T - y) @ M)
    assert_allclose(A.gram_diagonal(y[0]), y[0] @ M**2)
    assert_allclose(A.dense_gram(), M.T @ M, atol=1e-12)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("is_coupled", [False, True])
def test_coordinate_descent_takes_newtons_step(is_sparse, is_coupled):
    rng = np.random.default_rng(0)
    M = rng.normal(size=(30, 3)) * (rng.random((30, 3)) < 0.6)
    csc, slopes, curvatures = sp.csc_array(M), rng.normal(size=(1, 30)), 1 + rng.random((1, 30))
    A = SparseColumns(csc.indptr, csc.indices, csc.data, 30) if is_sparse else DenseColumns(M.T)
    derivatives = Derivatives(slopes, curvatures, rng.random((1, 30)) if is_coupled else None)
    model, zeros = _MatrixFreeModel(A, np.nonzero(np.ones((1, 3)))), np.zeros(3)
    x = model.step(derivatives, zeros, zeros, 1.0, 1e-12, True)[0]
    assert_allclose(x, np.linalg.solve(M.T * curvatures @ M, -slopes[0] @ M), atol=2e-3)
