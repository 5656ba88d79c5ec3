"""The interruptible routines: their long route gives NumPy's answers, in another thread."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sr3nb._runtime import lapack, threads


@pytest.fixture(params=[float, complex])
def A(request, monkeypatch):
    """A tall matrix, with which every call counts as long."""
    for module in lapack, threads:
        monkeypatch.setattr(module, "LONG_CALL_COST", 0)
    real, imaginary = np.random.default_rng(0).standard_normal((2, 9, 4))
    return real + 1j * imaginary if request.param is complex else real


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_triangle_and_the_singular_values_are_numpys(A, is_wide):
    A = A.T if is_wide else A
    given = A.copy()
    assert_allclose(lapack.triangle(A), np.linalg.qr(A, "r"), atol=1e-12)
    assert_allclose(lapack.singular_values(A), np.linalg.svd(A, compute_uv=False))
    assert (given == A).all()


def test_the_pivoted_factor_has_a_row_for_each_independent_column(A):
    gram = A @ A.conj().T
    R, order = lapack.pivoted_cholesky(gram, 1e-12)
    assert R.shape == (4, 9) and not np.tril(R, -1).any()
    assert_allclose(R.conj().T @ R, gram[order][:, order], atol=1e-12)


def test_a_long_call_raises_and_ignores_what_the_caller_would(A):
    with pytest.raises(np.linalg.LinAlgError):
        lapack.cholesky(-A.conj().T @ A)
    with np.errstate(over="raise", invalid="ignore"), pytest.raises(FloatingPointError):
        lapack.product(1e200 * A.T, 1e200 * A)


def test_only_a_long_call_leaves_the_callers_thread(monkeypatch):
    monkeypatch.setattr(np.linalg, "inv", lambda _: threading.current_thread())
    assert lapack.inv(np.empty((100, 100))) is threading.current_thread()
    assert lapack.inv(np.empty((1500, 1500))) is not threading.current_thread()
