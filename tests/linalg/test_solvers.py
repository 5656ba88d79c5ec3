import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu, spsolve

import sr3nb
from sr3nb._kernels import triangular
from sr3nb._linalg import factors, fill
from sr3nb._runtime import limits

from ..helpers import regression


@pytest.fixture(params=["superlu", "cholmod"])
def backend(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    else:
        monkeypatch.setattr(factors, "cholmod", lambda: None)
    return request.param


def grid(side):
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    eye = sp.eye_array(side)
    return sp.vstack([sp.kron(step, eye), sp.kron(eye, step)], format="csr")


def random_rows(m, d, width, seed=0):
    rng = np.random.default_rng(seed)
    parts = (
        rng.standard_normal(m * width),
        rng.integers(d, size=m * width),
        np.arange(m + 1) * width,
    )
    return sp.csr_array(parts, shape=(m, d))


def assert_solves_h(problem, A, b, C):
    w = np.cos(np.arange(C.shape[0]))
    H = sp.csc_array(A.conj().T @ A + problem.kappa * C.T @ C)
    rhs = A.conj().T @ b + problem.kappa * C.T @ w
    expected = spsolve(H, rhs)
    assert_allclose(problem.x_of(w), expected, atol=1e-9)
    # Refinement would hide a wrong factor, so look at the factor itself too.
    assert_allclose(
        problem._task.system.solver.inverse_of_h.apply(rhs[None])[0], expected, atol=1e-7
    )


@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_sparse_cholesky_solves_a_grid(backend, phase):
    A = sp.csr_array(random_rows(900, 2500, 1) * phase)
    A = sp.vstack(
        [A, sp.eye_array(2499, 2500) + phase * sp.eye_array(2499, 2500, k=1)], format="csr"
    )
    b = np.sin(np.arange(A.shape[0]))
    problem = sr3nb.Problem(A, b, C=grid(50), linear_solver="cholesky")
    assert_solves_h(problem, A, b, grid(50))
    assert problem.solve(lam=0.3).factorization == backend


def test_sparse_cholesky_copes_with_a_singular_h(backend):
    C = grid(40)
    b = np.sin(np.arange(C.shape[0]))
    factored, plain = (sr3nb.solve(C, b, C=C, lam=0.1, linear_solver=s) for s in ("cholesky", "cg"))
    assert factored.factorization == backend
    assert factored.objective == pytest.approx(plain.objective)


@pytest.mark.parametrize("kind", ["dense", "complex", "sparse", "very sparse"])
def test_woodbury_solves_a_wide_problem(kind):
    A = {
        "dense": lambda: regression(20, 700)[0],
        "complex": lambda: regression(20, 700, complex_=True)[0],
        "sparse": lambda: random_rows(30, 3000, 300),
        "very sparse": lambda: random_rows(2100, 60_000, 6),
    }[kind]()
    b, C = np.sin(np.arange(A.shape[0])), sp.diags_array(np.linspace(1, 2, A.shape[1]))
    problem = sr3nb.Problem(A, b, C=C, kappa=2, linear_solver="cholesky")
    assert_solves_h(problem, sp.csr_array(A), b, C)
    result = problem.solve(lam=problem.lam_max() / 2)
    assert result.factorization == "woodbury"
    assert 0 <= result.gap < 1e-3 * result.objective


def test_counts_of_fill_are_exact_when_every_row_is_sampled():
    H = sp.csr_array(grid(12).T @ grid(12) + sp.eye_array(144))
    order = np.random.default_rng(0).permutation(144)
    L = splu(sp.csc_array(H[order][:, order]), "NATURAL", 0, options={"SymmetricMode": True}).L
    assert triangular.column_counts(H.indptr, H.indices, order, 1).sum() == L.nnz
    predicted = fill._estimate_for_order(grid(12), sp.csr_array(grid(12).T), order)
    assert predicted.memory == fill._SPARSE_BYTES * L.nnz


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["dense row", "no separators", "dense"])
def test_a_factor_that_cannot_fit_is_refused(cause, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e6 if cause == "dense" else 4e9)
    A = {
        "dense row": lambda: sp.vstack([sp.eye_array(200_000), np.ones((1, 200_000))]),
        "no separators": lambda: random_rows(150_000, 100_000, 4),
        "dense": lambda: np.ones((600, 500)),
    }[cause]()
    with pytest.raises(ValueError, match=r"GB.*\d x \d.*linear_solver='cg'"):
        sr3nb.Problem(A, np.ones(A.shape[0]), linear_solver="cholesky")


@pytest.mark.slow
def test_auto_does_not_factor_past_a_dense_row():
    d = 100_000
    A = sp.vstack([sp.eye_array(d), np.ones((1, d))], format="csr")
    result = sr3nb.solve(A, np.sin(np.arange(d + 1)), lam=0.4, kappa=1)
    assert result.linear_solver == "cg"
    assert result.gap < 1e-3 * result.objective


@pytest.mark.slow
def test_auto_turns_to_a_factor_when_cg_drags():
    d = 5000
    C = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(d - 2, d))
    result = sr3nb.solve(sp.eye_array(d), np.sin(np.arange(d) / 300), C=C, lam=1e6, kappa=1e8)
    assert result.linear_solver == "cholesky"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one-hot", "ragged ones", "values"])
def test_threaded_kernels_reach_a_stationary_point(kind):
    rng, m = np.random.default_rng(0), 150_000
    codes = np.c_[
        rng.integers(4, size=m), 4 + rng.integers(30, size=m), 34 + rng.integers(9000, size=m)
    ]
    data = rng.random(3 * m) if kind == "values" else np.ones(3 * m)
    A = sp.csr_array((data, codes.ravel(), 3 * np.arange(m + 1)))
    if kind == "ragged ones":
        A = sp.vstack([A, sp.eye_array(3, 9034)], format="csr")
    b = A @ rng.standard_normal((9034, 2)) + rng.standard_normal((A.shape[0], 2))
    for threads in 1, 2:
        result = sr3nb.solve(A, b, lam=5, kappa=10, n_threads=threads, tol=1e-9, linear_solver="cg")
        assert_allclose(A.T @ (b - A @ result.x), np.clip(10 * result.x, -5, 5), atol=1e-3)
        assert result.n_iter < 150


def test_one_solve_on_nearly_orthogonal_dense_columns_needs_no_factor():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6000, 300)) * np.geomspace(1, 3, 300)
    b = A[:, :5].sum(axis=1) + rng.standard_normal(6000)
    problem = sr3nb.Problem(A, b)
    first, second = problem.solve(lam=500, tol=1e-8), problem.solve(lam=500, tol=1e-8)
    assert (first.linear_solver, second.linear_solver) == ("cg", "cholesky")
    assert_allclose(first.x, second.x, atol=1e-7)
    assert sr3nb.Problem(A, b).path(lams=[500])[0].linear_solver == "cholesky"
    assert sr3nb.solve(A + np.roll(A, 1, axis=1), b, lam=500).linear_solver == "cholesky"
