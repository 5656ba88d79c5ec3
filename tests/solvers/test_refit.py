import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

import sr3nb
from sr3nb._runtime import costs
from sr3nb._solvers import separated_refit

from ..helpers import dense, differences, name_of, regression


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("iterative", [False, True])
def test_refit_is_the_least_norm_fit_on_the_support(form, order, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(costs, "DENSE_COPY_UP_TO_ENTRIES", 0)
    A, b, _ = regression(k=2)
    A[:, 1] = A[:, 0]
    C = np.diff(np.eye(12), order, axis=0)
    problem = sr3nb.Problem(form(A), b, C=form(C) if order else None, kappa=5)
    result = problem.solve(lam=problem.lam_max() / 4)
    fit = problem.refit(result)
    for target in range(2):
        N = scipy.linalg.null_space(C[~result.support[:, target]])
        expected = N @ np.linalg.pinv(A @ N, 1e-12) @ b[:, target]
        assert_allclose(fit[:, target], expected, atol=1e-8)
    if order == 0:
        assert not fit[~result.support].any()


@pytest.mark.parametrize("R", [sr3nb.Box(-1, 0.05), sr3nb.L1(positive=True)], ids=name_of)
def test_refit_keeps_to_bounds(R):
    A, b, _ = regression(14, seed=4)
    problem = sr3nb.Problem(A, b, kappa=1)
    result = problem.solve(R, lam=0.001)
    bounds = (-1, 0.05) if isinstance(R, sr3nb.Box) else (0, np.inf)
    expected = lsq_linear(A[:, result.support], b, bounds, method="bvls").x
    fit = problem.refit(result)
    assert_allclose(fit[result.support], expected, atol=1e-7)
    assert R.value(fit) < np.inf


def test_refit_of_complex_data_keeps_to_real_bounds():
    A, b, _ = regression(complex_=True)
    problem = sr3nb.Problem(A, b)
    result = problem.solve(sr3nb.Box(-1, 1))
    expected = lsq_linear(np.r_[A.real, A.imag], np.r_[b.real, b.imag], (-1, 1), method="bvls").x
    assert_allclose(problem.refit(result), expected, atol=1e-7)


def test_refit_keeps_a_signal_rising():
    import cvxpy as cp

    A, b, _ = regression()
    C = differences(12)
    problem = sr3nb.Problem(A, b, C=C, kappa=1)
    result = problem.solve(sr3nb.NonNegative())
    x = cp.Variable(12)
    rules = [C @ x >= 0, dense(C)[~result.support] @ x == 0]
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), rules).solve(solver="CLARABEL")
    assert_allclose(problem.refit(result), x.value, atol=1e-5)


def test_refit_stays_in_a_ball():
    A, b, _ = regression()
    problem = sr3nb.Problem(A, b)
    fit = problem.refit(problem.solve(sr3nb.Ball(1.0)))
    descent = A.T @ (b - A @ fit)
    assert_allclose(fit, descent / np.linalg.norm(descent), atol=1e-8)


def test_refit_raises_where_it_means_nothing():
    A, b, _ = regression()
    problem = sr3nb.Problem(A, b)
    for R in sr3nb.Spectral((3, 4)), sr3nb.FiniteSet([-1, 1]):
        with pytest.raises(ValueError, match="means nothing"):
            problem.refit(problem.solve(R, lam=1))
    framed = sr3nb.Problem(A, b, C=np.linalg.qr(regression(40, seed=1)[0])[0])
    with pytest.raises(ValueError, match="only x = 0"):
        framed.refit(framed.solve(lam=framed.lam_max() / 2))


def fit_on_columns(A, b, chosen, **options):
    task = sr3nb.Problem(A, b, loss="poisson", fit_intercept=True, **options)._task
    x, intercept = separated_refit.on_columns(task, np.array(chosen), np.zeros((1, A.shape[1])))
    return x[0], intercept[0]


def test_a_chosen_column_is_fitted_even_if_it_starts_at_zero():
    A = np.column_stack([np.repeat([0.0, 1.0], 3), np.arange(6.0)])
    x, intercept = fit_on_columns(A, np.array([1, 2, 3, 4, 6, 8]), [0])
    assert_allclose([*x, intercept], np.log([3, 1, 2]), atol=1e-5)


@pytest.mark.parametrize("mean_exposure", [0.1, 3.0, 40.0])
def test_a_group_without_events_is_expected_to_have_half_of_one(mean_exposure):
    # That is Firth's estimate, whatever the unit in which the exposure is measured.
    rng = np.random.default_rng(0)
    exposure = mean_exposure * rng.uniform(0.5, 1.5, 200)
    group = np.arange(200) < 20
    counts = rng.poisson(4 * exposure / mean_exposure) * ~group
    x, intercept = fit_on_columns(
        1.0 * group[:, None], counts / exposure, [0], sample_weight=exposure
    )
    assert_allclose(np.exp(x[0] + intercept) * exposure[group].sum(), 0.5, rtol=0.02)
